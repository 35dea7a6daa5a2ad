"""Who is left out of the rounds that close at `enough`, since that biases the model."""

from collections import Counter
from collections.abc import Collection, Iterable
from logging import WARNING

from flwr.common import log

_HABIT = 3  # fewer times may be chance
_MOST_NAMED = 20
_WHY = "The model learns less from their data, and may serve them worse: raise enough"


class Lateness:
    """Counts, by node, over the rounds of training."""

    def __init__(self) -> None:
        self._rounds = 0
        self._asked: Counter[int] = Counter()
        self._late: Counter[int] = Counter()
        self._missed: Counter[int] = Counter()  # late, or too busy to be asked
        self._named: set[int] = set()

    @property
    def slow(self) -> set[int]:
        """The nodes that were late in at least half of their rounds."""
        return {node for node, late in self._late.items() if 2 * late >= self._asked[node]}

    def record(self, asked: Iterable[int], late: Collection[int], busy: Iterable[int]) -> None:
        """Note a round, and warn of the nodes for which being late has now become a habit."""
        self._rounds += 1
        self._asked.update(iter(asked))
        self._late.update(late)
        self._missed.update({*late, *busy})
        if news := self._habitual() - self._named:
            self._named |= news
            log(WARNING, "nfsa: these nodes are habitually left out: %s", self._listed(news))

    def conclude(self) -> None:
        """Log the closing line of a run."""
        # The slowest nodes are seldom late, because they are seldom free to be asked.
        least = max(_HABIT, self._rounds / 2)
        absent = {node for node, missed in self._missed.items() if missed >= least}
        if nodes := self._habitual() | absent:
            text = "nfsa: over the run's %d rounds, these nodes were habitually left out: %s"
            log(WARNING, text, self._rounds, self._listed(nodes))

    def _habitual(self) -> set[int]:
        return {node for node in self.slow if self._late[node] >= _HABIT}

    def _listed(self, nodes: Collection[int]) -> str:
        worst = sorted(nodes, key=lambda node: (-self._missed[node], node))[:_MOST_NAMED]
        more = f" and {len(nodes) - len(worst)} more" if len(nodes) > len(worst) else ""
        return f"{', '.join(map(self._described, worst))}{more}. {_WHY}"

    def _described(self, node: int) -> str:
        late, asked = self._late[node], self._asked[node]
        busy = f", and still busy in {others}" if (others := self._missed[node] - late) else ""
        return f"{node} (late in {late} of its {asked} rounds{busy})"
