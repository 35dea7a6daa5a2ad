"""The Go core's aggregation calls, with types. cmd/libnfsa has the other side."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from nfsa import _core
from nfsa._core.examples import Step, pack_examples, step_of
from nfsa._core.tensor import Tensor
from nfsa._errors import Error

KEY_SIZE = 32
MISFIT = "its reply does not have the names and shapes of the sum"  # Go's stage.ErrMisfit


@dataclass(frozen=True)
class Settings:
    """Go's stage.Settings."""

    bits: int
    threshold: int
    min_survivors: int
    max_metrics: int
    fixed_range: float
    compact: bool = False


def plan_committee(settings: Settings, decryptors: int) -> tuple[Settings, int]:
    """Fill in a threshold or size of 0, or raise ValueError if no cohort could satisfy them."""
    out = _core.check("committee.plan", settings=asdict(settings), decryptors=decryptors)
    return Settings(**out["settings"]), out["decryptors"]


class Strikes:
    """Go's stage.Strikes, by node id."""

    def __init__(self) -> None:
        self._counts: dict[str, int] = {}

    def __getitem__(self, node: int) -> int:
        return self._counts.get(str(node), 0)

    def record(self, node: int, answered: bool) -> None:
        outcome = {"answered" if answered else "failed": [str(node)]}
        self._counts = _core.call("committee.record", strikes=self._counts, **outcome)["strikes"]

    def rank(self, nodes: Sequence[int]) -> list[int]:
        out = _core.call("committee.rank", strikes=self._counts, nodes=list(map(str, nodes)))
        return list(map(int, out["nodes"] or []))


@dataclass(frozen=True)
class Noised:
    """What Go's privacy.Mean says beside the mean."""

    clip: float
    deviation: float
    norm: object
    warning: str
    variances: list[str] | None


@dataclass(frozen=True)
class Mean:
    """Go's stage.Result."""

    tensors: list[Tensor]
    partial_tensors: list[str]
    weight: float
    metrics: dict[str, float]
    partial_metrics: list[str]
    omitted: list[str]
    undefined: list[str]
    metric_room: int
    expected: list[str]
    thawed: list[str]
    wrapped: list[str]
    drowned: list[str]
    limited: int
    coarse: list[str]
    ranges: object
    peaks: object  # of a survey, for the sum after it
    wrong: list[bytes]
    noised: Noised | None
    noise: float  # the deviation in each of a query's totals


def check_query(like: list[Tensor]) -> None:
    """Raise an Error if no sum can have these shapes."""
    _core.call("query.check", like=like)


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
        ranges: object,
        settings: Settings,
        plan: object = None,
        norm: object = None,
        like: list[Tensor] | None = None,
        reply_norm: float = 0,
        freeze: bool = False,
        expected: Sequence[str] = (),
        only: Sequence[str] = (),
        first: bytes = b"",
        survey: bool = False,
        peaks: object = None,
        call: str = "attempt.begin",
        **seating: object,
    ) -> None:
        """Begin the sum. `seating` is the committee's keys, or what a charter has for them.

        With `like` it is the sum of a query, whose totals take the place of the mean's tensors.
        With `only` it is the second sum of a round, after the one whose offer was `first`.
        With `peaks` it follows the `survey` that has found those.
        """
        out = _core.call(
            call,
            run=run,
            round=number,
            model=model,
            evaluate=evaluate,
            clients=clients,
            ranges=ranges,
            settings=asdict(settings),
            plan=plan,
            norm=norm,
            like=like,
            reply_norm=reply_norm,
            freeze=freeze,
            expected=expected,
            only=only,
            first=first,
            survey=survey,
            peaks=peaks,
            **seating,
        )
        self._handle: _core.Handle = out["attempt"]
        self.offer = bytes(out["offer"])

    def add(self, upload: bytes) -> None:
        _core.call("attempt.add", attempt=self._handle, upload=upload)

    def offer_for(self, node: int) -> bytes:
        return self.offer

    def add_from(self, node: int, upload: bytes) -> None:
        self.add(upload)

    def wants_answers(self) -> bool:
        """Report whether more answers could add to the mean that `finish` has returned."""
        return False

    def request(self) -> bytes:
        return bytes(_core.call("attempt.request", attempt=self._handle)["request"])

    def add_answer(self, key: bytes, answer: bytes) -> None:
        _core.call("attempt.answer", attempt=self._handle, key=key, answer=answer)

    def finish(self) -> Mean:
        out = _core.call("attempt.finish", attempt=self._handle)
        return Mean(
            tensors=out["tensors"],
            partial_tensors=out["partial_tensors"] or [],
            weight=float(out["weight"]),
            metrics={name: float(value) for name, value in (out["metrics"] or {}).items()},
            partial_metrics=out["partial_metrics"] or [],
            omitted=out["omitted"] or [],
            undefined=out["undefined"] or [],
            metric_room=out["metric_room"],
            expected=out["expected"] or [],
            thawed=out["thawed"] or [],
            wrapped=out["wrapped"] or [],
            drowned=out["drowned"] or [],
            limited=out["limited"],
            coarse=out["coarse"] or [],
            ranges=out["ranges"],
            peaks=out["peaks"],
            wrong=[bytes.fromhex(key) for key in out["wrong"] or []],
            noised=Noised(**out["noised"]) if out["noised"] else None,
            noise=float(out["noise"]),
        )

    def close(self) -> None:
        self._handle.close()


def needs_survey(model: list[Tensor], ranges: object, settings: Settings) -> bool:
    """Report whether a round's training would upload far less after a survey of its ranges."""
    about = {"model": model, "ranges": ranges, "settings": asdict(settings)}
    return bool(_core.call("attempt.needs_survey", **about)["needed"])


@dataclass(frozen=True)
class Terms:
    """The least that a node accepts."""

    min_threshold: int
    min_survivors: int


@dataclass(frozen=True)
class Cap:
    """Go's privacy.Cap: the most that a node spends."""

    epsilon: float
    delta: float
    unit: str


@dataclass(frozen=True)
class PrivateSum:
    """What a node must know of Go's privacy.Layout. `budget` is in words."""

    by_example: bool
    step: Step
    budget: str


@dataclass(frozen=True, repr=False)
class Kept:
    """Go's keptUpdate: what a node needs for the second sum of a round."""

    notes: bytes
    values: bytes


class Offer:
    """Go's stage.Offer: an invitation that matches the model and meets the node's terms."""

    @staticmethod
    def parse(offer: bytes, model: list[Tensor], terms: Terms, compact: bool) -> "Offer":
        about = {"model": model, "terms": vars(terms), "compact": compact}
        return Offer(_core.call("offer.parse", offer=offer, **about))

    @staticmethod
    def parse_thaw(offer: bytes, kept: Kept, terms: Terms) -> "Offer":
        return Offer(_core.call("offer.parse_thaw", offer=offer, **vars(kept), terms=vars(terms)))

    @staticmethod
    def parse_query(offer: bytes, terms: Terms) -> "Offer":
        return Offer(_core.call("offer.parse_query", offer=offer, terms=asdict(terms)))

    def __init__(self, out: Mapping[str, Any]) -> None:
        self._handle: _core.Handle = out["offer"]
        self.evaluate: bool = out["evaluate"]
        self._room: int = out["room"]
        self.number: int = out["number"]
        self.frozen: bool = out["frozen"]  # a second sum may follow
        self.survey: bool = out["survey"]  # a second sum will
        self.grouped: bool = out["grouped"]
        self.private: PrivateSum | None = None
        if about := out["private"]:
            self.private = PrivateSum(about["by_example"], step_of(about["step"]), about["budget"])

    def spend(self) -> float:
        """Write the round into a charter's ledger, and return the epsilon that is spent there."""
        return float(_core.call("offer.spend", offer=self._handle)["epsilon"])

    def afford(self, caps: Iterable[Cap], ledger_dir: str, account: str) -> tuple[str, float]:
        """Count an upload without a charter: in a ledger if there are caps, or else in `account`.

        Return the account, and the epsilon that is spent. Caps refuse a sum without noise.
        """
        own = {"caps": [*map(asdict, caps)], "ledger_dir": ledger_dir, "account": account}
        out = _core.call("offer.afford", offer=self._handle, **own)
        return out["account"], float(out["epsilon"])

    def clip(self, tensors: list[Tensor], metrics: Mapping[str, float]) -> _core.Handle:
        """Return a client's contribution to a private sum. No Error is for the server."""
        return self._contribution("offer.clip", tensors=tensors, metrics=metrics)

    def clip_examples(self, examples: object, names: Mapping[str, str]) -> _core.Handle:
        """Return the same for a trainer's `Examples`. `names` maps its names to the model's."""
        parts = pack_examples(examples)
        parts["gradient"] = [replace(t, name=names.get(t.name, t.name)) for t in parts["gradient"]]
        return self._contribution("offer.clip_examples", **parts)

    def clip_reply(self, reply: list[Tensor]) -> _core.Handle:
        """Return the same for the reply to a query."""
        return self._contribution("offer.clip_reply", reply=reply)

    def _contribution(self, call: str, **parts: object) -> _core.Handle:
        contribution: _core.Handle = _core.call(call, offer=self._handle, **parts)["contribution"]
        return contribution

    def upload_private(self, contribution: _core.Handle | None) -> bytes:
        """Return the masked noise, with the contribution if there is one."""
        return self._masked("offer.upload_private", contribution=contribution)

    def upload(self, tensors: list[Tensor], weight: float, metrics: Mapping[str, float]) -> bytes:
        if not math.isfinite(weight):
            raise Error("num-examples is NaN or Inf")
        return self._masked("offer.upload", tensors=tensors, weight=weight, metrics=metrics)

    def keep(self, first: bytes, model: list[Tensor], tensors: list[Tensor], weight: float) -> Kept:
        """Return what the upload of an update has left out. `first` is this offer's bytes."""
        about = {"first": first, "model": model, "tensors": tensors, "weight": weight}
        out = _core.call("offer.keep", offer=self._handle, **about)
        return Kept(bytes(out["notes"]), bytes(out["values"]))

    def upload_thaw(self) -> bytes:
        return self._masked("offer.upload_thaw")

    def upload_reply(self, reply: list[Tensor]) -> bytes:
        return self._masked("offer.upload_reply", reply=reply)

    def _masked(self, call: str, **parts: object) -> bytes:
        # Flower takes only bytes, and a BytesIO gives up its own without copying them.
        upload = io.BytesIO(bytes(self._room))
        out = _core.call(call, offer=self._handle, into=upload.getbuffer(), **parts)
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
