"""What one run of Flower has spent, so that its training and its sums of queries can share it."""

from collections import defaultdict
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from flwr.serverapp import Grid

from nfsa.flower._plan import Spent
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.budget import Budget
from nfsa.flower._server.view import real_grid


@dataclass
class History:
    """The server's own account. The nodes keep theirs, and refuse what goes beyond it.

    Attributes:
        training: The latest under a charter or a budget, which may be under way.
        budget: The latest without a charter, which counts all that went before it.
        summed: A query has been summed under such a budget.
        rounds: Those that queries have taken, by the charter's fingerprint.
    """

    run_id: int
    training: Aggregator | None = None
    budget: Budget | None = None
    summed: bool = False
    rounds: dict[str, set[int]] = field(default_factory=lambda: defaultdict(set))

    @property
    def spent(self) -> Spent:
        return self.budget.spent if self.budget else Spent()


_histories: WeakKeyDictionary[Grid, History] = WeakKeyDictionary()


def history_of(grid: Grid) -> History:
    """Return that of the grid's run. The grid is all that the callers have in common."""
    grid = real_grid(grid)
    if grid not in _histories or _histories[grid].run_id != grid.run.run_id:
        _histories[grid] = History(grid.run.run_id)
    return _histories[grid]
