"""The Go core's aggregation calls, with types. cmd/libnfsa/aggregate*.go is the other side."""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

from nfsa import _core
from nfsa._core.tensor import Tensor
from nfsa._errors import Error

KEY_SIZE = 32


@dataclass(frozen=True)
class Settings:
    """Go's stage.Settings."""

    bits: int
    threshold: int
    min_survivors: int
    max_metrics: int
    fixed_range: float

    def check(self, decryptors: int) -> None:
        """Raise ValueError if no cohort could satisfy the settings."""
        try:
            _core.call("attempt.check", settings=asdict(self), decryptors=decryptors)
        except Error as error:
            raise ValueError(str(error)) from None


@dataclass(frozen=True)
class Mean:
    """Go's stage.Result."""

    tensors: list[Tensor]
    weight: float
    metrics: dict[str, float]
    omitted: list[str]
    limited: int
    coarse: list[str]
    ranges: object
    wrong: list[bytes]


class Attempt:
    """Go's stage.Server: the sum of one round's uploads."""

    def __init__(
        self,
        *,
        run: str,
        number: int,
        model: list[Tensor],
        evaluate: bool,
        clients: int,
        committee: Sequence[bytes],
        ranges: object,
        settings: Settings,
    ) -> None:
        out = _core.call(
            "attempt.begin",
            run=run,
            round=number,
            model=model,
            evaluate=evaluate,
            clients=clients,
            committee=b"".join(committee),
            ranges=ranges,
            settings=asdict(settings),
        )
        self._handle: _core.Handle = out["attempt"]
        self.offer = bytes(out["offer"])

    def add(self, upload: bytes) -> None:
        _core.call("attempt.add", attempt=self._handle, upload=upload)

    def request(self) -> bytes:
        return bytes(_core.call("attempt.request", attempt=self._handle)["request"])

    def add_answer(self, key: bytes, answer: bytes) -> None:
        _core.call("attempt.answer", attempt=self._handle, key=key, answer=answer)

    def finish(self) -> Mean:
        out = _core.call("attempt.finish", attempt=self._handle)
        return Mean(
            tensors=out["tensors"],
            weight=float(out["weight"]),
            metrics={name: float(value) for name, value in (out["metrics"] or {}).items()},
            omitted=out["omitted"] or [],
            limited=out["limited"],
            coarse=out["coarse"] or [],
            ranges=out["ranges"],
            wrong=[bytes.fromhex(key) for key in out["wrong"] or []],
        )

    def close(self) -> None:
        self._handle.close()


@dataclass(frozen=True)
class Terms:
    """The least that a node accepts."""

    min_threshold: int
    min_survivors: int


class Offer:
    """Go's stage.Offer: an invitation that matches the model and meets the node's terms."""

    def __init__(self, offer: bytes, model: list[Tensor], terms: Terms) -> None:
        out = _core.call("offer.parse", offer=offer, model=model, terms=asdict(terms))
        self._handle: _core.Handle = out["offer"]
        self.evaluate: bool = out["evaluate"]
        self._room: int = out["room"]

    def upload(self, tensors: list[Tensor], weight: float, metrics: Mapping[str, float]) -> bytes:
        if not math.isfinite(weight):
            raise Error("num-examples is NaN or Inf")
        # Flower takes only bytes, and a BytesIO gives up its own without copying them.
        upload = io.BytesIO(bytes(self._room))
        out = _core.call(
            "offer.upload",
            offer=self._handle,
            tensors=tensors,
            weight=weight,
            metrics=metrics,
            into=upload.getbuffer(),
        )
        upload.truncate(out["size"])
        return upload.getvalue()

    def close(self) -> None:
        self._handle.close()


def decryptor_key(state: bytes) -> tuple[bytes, bytes]:
    """Return a decryptor, new unless `state` holds a usable one, and its public key."""
    out = _core.call("decryptor.key", state=state)
    return bytes(out["state"]), bytes(out["key"])


def answer(state: bytes, request: bytes, terms: Terms) -> tuple[bytes, bytes, bool]:
    """Return the decryptor with this answer on record, the answer, and whether it is spent."""
    out = _core.call("decryptor.answer", state=state, request=request, terms=asdict(terms))
    return bytes(out["state"]), bytes(out["answer"]), out["spent"]
