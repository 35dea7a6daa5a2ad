"""The server's settings, and what it carries from round to round, for both of Flower's APIs."""

from collections.abc import Sequence
from dataclasses import replace
from logging import WARNING
from typing import Any

from flwr.common import log
from flwr.serverapp import Grid

from nfsa import _checks
from nfsa._privacy import Privacy
from nfsa.flower import _native
from nfsa.flower._charter import Task
from nfsa.flower._messages.envelope import (
    COMPACT,
    COMPACT_PRIVATE,
    GROUPED,
    PRIVATE,
    QUERIES,
    VERSION,
)
from nfsa.flower._messages.task import Fields
from nfsa.flower._plan import Plan
from nfsa.flower._server.budget import Budget
from nfsa.flower._server.buffers import Buffers
from nfsa.flower._server.committee import Committee
from nfsa.flower._server.grouping import Grouping
from nfsa.flower._server.lateness import Lateness
from nfsa.flower._server.momentum import Momentum
from nfsa.flower._server.options import Options, resolved
from nfsa.flower._server.post import Post
from nfsa.flower._server.roll import Roll
from nfsa.flower._server.study import Study

_MOST_NAMED = 64
_NO_BUDGET = "without a privacy budget"
_BUDGET = "under a privacy budget, whose clip and metrics say what is sent"
_COMPACT = "with compact=True, which finds its own widths and ranges"


class Aggregator:
    """The state of secure aggregation in one run."""

    def __init__(
        self,
        *,
        privacy: Privacy | Plan | None = None,
        corrupt_clients: int | None = None,
        evaluate_every: int | None = None,
        decryptors: int | None = None,
        committee: Sequence[int] | None = None,
        threshold: int | None = None,
        min_survivors: int | None = None,
        compact: bool | None = None,
        bits: int | None = None,
        fixed_range: float | None = None,
        max_metrics: int | None = None,
        buffers: Sequence[str] | None = None,
        committee_timeout: float = 300,
        enough: int | None = None,
        groups: int | None = None,
        max_attackers: int | None = None,
    ) -> None:
        named = None if committee is None else _checks.node_ids("committee", committee)
        if decryptors is None and named is not None:
            decryptors = len(named)
        size = _count_or_0("decryptors", decryptors)
        if named is not None and len(named) < size:
            raise ValueError(f"decryptors is {size}, but committee names {len(named)} nodes")
        self.budget: Budget | None = None
        self._follows_cohort = privacy is not None and min_survivors is None
        if min_survivors is not None:
            min_survivors = _checks.count("min_survivors", min_survivors, least=2)
        if privacy is None:
            _unused(_NO_BUDGET, corrupt_clients=corrupt_clients, evaluate_every=evaluate_every)
        else:
            _unused(_BUDGET, fixed_range=fixed_range, max_metrics=max_metrics)
            self.budget = Budget(privacy, corrupt_clients, evaluate_every)
            min_survivors = min_survivors or self.budget.least_survivors(0)
            self.budget.check_survivors(min_survivors)
        if not isinstance(compact, bool | None):  # a run config's "false" would be true
            raise ValueError(f"compact is {compact!r}: it must be True or False")
        if compact:
            _unused(_COMPACT, fixed_range=fixed_range, bits=None if self.budget else bits)
        settings = _native.Settings(
            compact=bool(compact),
            bits=_count_or_0("bits", bits),
            threshold=_count_or_0("threshold", threshold),
            min_survivors=min_survivors or 3,
            max_metrics=_count_or_0("max_metrics", max_metrics),
            fixed_range=0 if fixed_range is None else _checks.positive("fixed_range", fixed_range),
        )
        self.settings, size = _native.plan_committee(settings, size)
        self.timeout = _checks.positive("committee_timeout", committee_timeout)
        grows = decryptors is None and threshold is None
        self.committee: Committee | Roll = Committee(size, self.settings.threshold, named, grows)
        self.grouping: Grouping | None = None
        if groups is None:
            _unused("without groups", max_attackers=max_attackers)
        else:
            private = self.budget is not None
            self.grouping = Grouping(groups, max_attackers, self.settings, private, enough)
        self.enough = None if enough is None else _checks.count("enough", enough, least=1)
        if self.enough and self.enough < self.settings.min_survivors:
            raise ValueError(
                f"enough is {enough} and min_survivors is {self.settings.min_survivors}, so no sum "
                "could be unmasked: raise enough, or lower min_survivors if no charter fixes it"
            )
        self.post, self.lateness = Post(), Lateness()
        self.study: Study | None = None
        self.query = ""  # its type, if this aggregator sums a query and does not train
        self.played = 0  # the last round of training, as a charter or a budget counts them
        self._lent = 0  # the rounds that the sums of queries have taken in between
        self.buffers = Buffers(buffers or ())
        self.ranges: object = None  # the core's, from the last round of training
        self.momentum = Momentum()
        self.freezers: set[int] = set()  # the nodes that have said that they read frozen arrays
        self.expected: dict[bool, list[str]] = {}  # names of metrics, by whether a sum evaluates
        self.proven = False  # a round has succeeded, so the run is set up correctly
        self._room_is_fixed = max_metrics is not None
        self._warned: set[tuple[str, str]] = set()

    @staticmethod
    def of(options: Options) -> "Aggregator":
        """Return the aggregator of a new run, under the options' charter if they have one."""
        given = resolved(options)
        if (path := given.pop("charter", None)) is None:
            return Aggregator(**given)
        study = Study(path)
        aggregator = Aggregator(**study.agree(given))
        aggregator.study, aggregator.committee = study, study.roll
        return aggregator

    @property
    def header(self) -> Fields:
        """The fields of every request."""
        query: Fields = {"query": self.query} if self.query else {}
        exact, noised = (COMPACT, COMPACT_PRIVATE) if self.settings.compact else (VERSION, PRIVATE)
        exact = GROUPED if self.grouping else exact
        version = QUERIES if self.query else noised if self.budget else exact
        return {**(self.study.header if self.study else {"version": version}), **query}

    @property
    def groups(self) -> int:
        """The number of groups, or 0 for one sum."""
        return self.grouping.count if self.grouping else 0

    @property
    def named(self) -> dict[int, int]:
        """The round in which each node was named for spoiling its groups."""
        return dict(self.grouping.named) if self.grouping else {}

    @property
    def masks_evaluation(self) -> bool:
        """Whether no evaluation may be in clear. In groups, it would show num-examples."""
        return bool(self.study or self.budget or self.grouping)

    def seating(self, task: Task | None) -> dict[str, Any]:
        """Return the keywords that give a `_native.Attempt` its committee. A charter has a task."""
        if (study := self.study) and task:
            return study.charter.seating(task, study.roll.run, study.roll.seats)
        return {"committee": b"".join(self.committee.keys.values())}

    def number_of(self, flowers: int) -> int:
        """Return the number that a charter or a budget has for one of Flower's rounds."""
        return flowers + (self.study.spent if self.study else 0) + self._lent

    def lend(self, number: int) -> None:
        """Note that the sum of a query has taken a round, so that training goes on after it."""
        self._lent += max(number - self.played, 0)
        self.played = max(number, self.played)

    def has_lent_away(self, number: int) -> bool:
        """Report whether such sums have pushed a round beyond a charter's or a budget's last."""
        if self._lent and self.study:
            return number > self.study.charter.rounds
        return bool(self._lent and self.budget and number > self.budget.plan.rounds)

    def most_survivors(self, cohort: int) -> int:
        """Return how many uploads of a cohort's a sum can hold."""
        return min(cohort, self.enough or cohort)

    def settings_for(self, cohort: int) -> _native.Settings:
        """Return the settings of one sum. A share of noise is sized for the fewest survivors."""
        if self.budget and self._follows_cohort:
            least = self.budget.least_survivors(self.most_survivors(cohort))
            return replace(self.settings, min_survivors=least)
        return self.settings

    def describe_survivors(self) -> str:
        least = self.settings.min_survivors
        whole = "those sampled or of enough" if self.enough else "those sampled"
        return f"90% of {whole}, and at least {least}" if self._follows_cohort else str(least)

    def evaluates(self, number: int) -> bool:
        """Report whether nodes may evaluate in this run's round. A budget pays only for some."""
        number = self.number_of(number)
        return self.budget.plan.evaluates(number) if self.budget else not self.has_lent_away(number)

    def conclude(self, grid: Grid) -> None:
        """End a run: drop the late replies that have come, and say who was left out."""
        self.post.busy(grid)
        self.lateness.conclude()
        self.lateness = Lateness()

    def make_room(self, mean: _native.Mean, evaluate: bool) -> None:
        """Give later sums the room for metrics that one has needed, unless the user has set it."""
        self.expected[evaluate] = mean.expected
        if mean.metric_room > self.settings.max_metrics and not self._room_is_fixed:
            self.settings = replace(self.settings, max_metrics=mean.metric_room)

    def warn(self, text: str, names: list[str]) -> None:
        """Warn of metrics or arrays, unless an earlier round has said the same of them all."""
        news = {(text, name) for name in names[:_MOST_NAMED]} - self._warned
        if news:
            self._warned |= news
            log(WARNING, "nfsa: %s: %s", text, names[:_MOST_NAMED])


def _unused(when: str, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            raise ValueError(f"{name} has no effect {when}: leave it out")


def _count_or_0(name: str, value: int | None) -> int:
    """Return 0, which the core takes for its default, in place of None."""
    return 0 if value is None else _checks.count(name, value, least=1)
