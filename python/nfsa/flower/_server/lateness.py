"""Who is left out of the rounds that close at `enough`, since that biases the model."""

from collections import Counter
from collections.abc import Collection, Iterable
from logging import WARNING

from flwr.common import log

from nfsa import _core

_MOST_NAMED = 20
_WHY = "The model learns less from their data, and may serve them worse: raise enough"


class Lateness:
    """Counts, by node, over the rounds of training."""

    def __init__(self) -> None:
        self._asked: Counter[int] = Counter()
        self._late: Counter[int] = Counter()
        self._busy: Counter[int] = Counter()  # and so not asked
        self._named: set[int] = set()

    @property
    def slow(self) -> set[int]:
        """The nodes that were late in at least half of the rounds that they were asked for."""
        return {node for node, late in self._late.items() if 2 * late >= self._asked[node]}

    def record(self, asked: Collection[int], late: Iterable[int], busy: set[int]) -> None:
        """Note a round, and warn of the nodes for which missing one has now become a habit."""
        self._asked.update(iter(asked))
        self._late.update(late)
        self._busy.update(busy.difference(asked))
        if news := [node for node in self._absentees() if node not in self._named]:
            self._named.update(news)
            log(WARNING, "nfsa: these nodes are habitually left out: %s", self._listed(news))

    def conclude(self) -> None:
        """Log the closing line of a run."""
        if self._late and (nodes := self._absentees()):
            log(WARNING, "nfsa: these nodes were habitually left out: %s", self._listed(nodes))

    def _absentees(self) -> list[int]:
        drawn, missed = self._asked + self._busy, self._late + self._busy
        roll = {str(node): (rounds, missed[node]) for node, rounds in drawn.items()}
        return list(map(int, _core.call("attendance.absentees", roll=roll)["names"] or ()))

    def _listed(self, nodes: list[int]) -> str:
        more = f" and {len(nodes) - _MOST_NAMED} more" if len(nodes) > _MOST_NAMED else ""
        return f"{', '.join(map(self._described, nodes[:_MOST_NAMED]))}{more}. {_WHY}"

    def _described(self, node: int) -> str:
        busy = f", and still busy in {self._busy[node]}" if self._busy[node] else ""
        return f"{node} (late in {self._late[node]} of its {self._asked[node]} rounds{busy})"
