"""The Go core's calls for groups, with types. See cmd/libnfsa/aggregate_groups.go."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from nfsa import _core
from nfsa._core.tensor import Tensor
from nfsa.flower._native import Attempt, Settings

PASSED, UNANSWERED, FAILED = "passed", "unanswered", "failed"  # Go's stage.Verdict


def check_groups(
    settings: Settings, groups: int, max_attackers: int, *, private: bool, enough: bool
) -> int:
    """Return the most attackers, with the default for 0, or raise ValueError."""
    about = {"groups": groups, "max_attackers": max_attackers, "private": private, "enough": enough}
    return int(_core.check("groups.check", settings=asdict(settings), **about)["max_attackers"])


@dataclass(frozen=True)
class Group:
    """Go's stage.Outcome, by node id."""

    clients: list[int]
    survivors: list[int]
    verdict: str
    reason: str


class Deal(Attempt):
    """Go's stage.Groups: a sum for each group. `finish` merges those that pass."""

    def __init__(self, groups: int, cohort: Iterable[int], **attempt: Any) -> None:
        super().__init__(groups=groups, cohort=[*map(str, cohort)], **attempt)

    def offer_for(self, node: int) -> bytes:
        return bytes(_core.call("groups.offer", attempt=self._handle, client=str(node))["offer"])

    def add_from(self, node: int, upload: bytes) -> None:
        _core.call("groups.add", attempt=self._handle, client=str(node), upload=upload)

    def wants_answers(self) -> bool:
        return any(group.verdict == UNANSWERED for group in self.groups())

    def groups(self) -> list[Group]:
        """Return what has become of each group. Call it last, since it ends the attempt."""
        return [
            Group(_nodes(g["clients"]), _nodes(g["survivors"]), g["verdict"], g["reason"])
            for g in _core.call("groups.outcomes", attempt=self._handle)["groups"]
        ]

    def check_quorum(self, groups: int, named: int) -> None:
        """Raise Error if too few of a run's groups have passed for a robust strategy."""
        _core.call("groups.quorum", attempt=self._handle, groups=groups, named=named)

    def take_mean(self, group: int) -> list[Tensor]:
        """Return the whole model of a group that has passed, once."""
        return list(_core.call("groups.mean", attempt=self._handle, group=group)["tensors"])

    def trace(
        self, tracer: object, number: int, evaluate: bool, max_attackers: int
    ) -> tuple[object, list[int]]:
        """Return Go's stage.Tracer with this deal on record, and the nodes that it now names."""
        about = {"round": number, "evaluate": evaluate, "max_attackers": max_attackers}
        out = _core.call("groups.trace", attempt=self._handle, tracer=tracer, **about)
        return out["tracer"], _nodes(out["named"])


def _nodes(names: list[str] | None) -> list[int]:
    return [*map(int, names or ())]
