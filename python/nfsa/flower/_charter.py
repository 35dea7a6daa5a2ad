"""The Go core's calls for charters, with types. cmd/libnfsa/charter_*.go has the other side."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from nfsa import _core
from nfsa._core import environment
from nfsa._core.tensor import Tensor
from nfsa._privacy import Privacy, as_budget
from nfsa.flower import _native
from nfsa.flower._plan import Plan

Items = list[dict[str, Any]]


@dataclass(frozen=True)
class Task:
    """Go's flowerTask: all of a message that a ClientApp will see."""

    header: Items
    records: Items
    arrays: list[bytes] = field(repr=False)

    def arguments(self) -> dict[str, object]:
        arrays = [Tensor.of(str(i), np.frombuffer(a, np.uint8)) for i, a in enumerate(self.arrays)]
        return {"header": self.header, "records": self.records, "arrays": arrays}


@dataclass(frozen=True)
class Run:
    """Go's flowerRun: what a SuperLink has told one node of a run."""

    run_id: int
    run_config: Items


@dataclass(frozen=True)
class Introduction:
    """What a node says of itself in the key step."""

    seat: bytes  # empty unless it is a member
    site: bool
    last_round: int
    run: bytes  # the hash of its Run


class Charter:
    """Go's charter.Charter, for the server. What the user must mend is a ValueError."""

    def __init__(self, path: str) -> None:
        environment.share()
        out = _core.check("charter.load", path=path)
        self._handle: _core.Handle = out["charter"]
        self.fingerprint: str = out["fingerprint"]
        self.guarantee: str = out["guarantee"]
        self.rounds: int = out["rounds"]
        self.corrupt_clients: int = out["corrupt_clients"]
        self.decryptors: int = out["decryptors"]
        self.settings = _native.Settings(**out["settings"])
        floats = {key: float(value) for key, value in out["floats"].items()}
        self.config: dict[str, bool | int | float | str] = (out["config"] or {}) | floats
        self.strategy: str = out["strategy"]
        self.buffers: list[str] = out["buffers"] or []
        self.groups: int = out["groups"]
        self.max_attackers: int = out["max_attackers"]
        self.plan = Plan(out["privacy"]) if out["privacy"] else None

    def check_privacy(self, privacy: Privacy) -> None:
        """Refuse a budget that is not the charter's."""
        _core.check("charter.budget", charter=self._handle, budget=as_budget(privacy))

    def parse_seat(self, seat: bytes) -> tuple[str, bytes]:
        """Return the member that signed a seat, and its key as a decryptor."""
        out = _core.call("charter.seat", charter=self._handle, seat=seat)
        return out["member"], bytes(out["key"])

    def check_model(self, model: list[Tensor]) -> bool:
        """Refuse a model of other shapes, and report whether it is the first."""
        return bool(_core.check("charter.model", charter=self._handle, model=model)["first"])

    def check_task(self, task: Task, model: list[Tensor], number: int, evaluate: bool) -> None:
        about = {"model": model, "round": number, "evaluate": evaluate}
        _core.check("charter.check", charter=self._handle, **about, **task.arguments())

    def seating(self, task: Task, run: bytes, seats: Iterable[bytes]) -> dict[str, Any]:
        """Return the keywords that put a `_native.Attempt` under the charter."""
        own = {"charter": self._handle, "run_hash": run, "seats": [seat.hex() for seat in seats]}
        return {"call": "charter.begin", **own, **task.arguments()}


class Party:
    """Go's charter.Party, in each of a node's roles. Its ledgers stay locked until `close`."""

    def __init__(
        self, paths: Mapping[str, str], terms: _native.Terms, caps: Iterable[_native.Cap]
    ) -> None:
        out = _core.call("party.open", **paths, terms=asdict(terms), caps=[*map(asdict, caps)])
        self._handle: _core.Handle = out["party"]
        self.fingerprint: str = out["fingerprint"]
        self.private: bool = out["private"]  # the charter has a privacy budget

    def introduce(self, state: bytes, run: Run) -> tuple[bytes, Introduction]:
        """Return a member's decryptor, new unless `state` holds a usable one, and what to say."""
        out = _core.call("party.introduce", party=self._handle, state=state, **vars(run))
        said = Introduction(bytes(out["seat"]), out["site"], out["last_round"], bytes(out["run"]))
        return bytes(out["state"]), said

    def accept(self, offer: bytes, model: list[Tensor], task: Task, run: Run) -> _native.Offer:
        about = {"offer": offer, "model": model, **vars(run), **task.arguments()}
        return _native.Offer(_core.call("party.accept", party=self._handle, **about))

    def answer(self, state: bytes, request: bytes) -> tuple[bytes, bytes, bool]:
        """Return what `_native.answer` does, but with the answer locked to its request."""
        out = _core.call("party.answer", party=self._handle, state=state, request=request)
        return bytes(out["state"]), bytes(out["answer"]), out["spent"]

    def check_clear_reply(self, message_type: str) -> None:
        _core.call("party.clear", party=self._handle, type=message_type)

    def close(self) -> None:
        self._handle.close()
