"""A run in groups: its settings, and the nodes that its deals have named."""

from logging import INFO, WARNING

from flwr.common import log

from nfsa import _checks
from nfsa._errors import Error
from nfsa.flower._groups import FAILED, PASSED, Deal, check_groups
from nfsa.flower._native import Settings

_MOST_LISTED = 20


class Grouping:
    """What a server with `groups` carries from round to round.

    Attributes:
        named: The round in which each node was named, by its id.
    """

    def __init__(
        self,
        groups: int,
        max_attackers: int | None,
        settings: Settings,
        private: bool,
        enough: int | None,
    ) -> None:
        self.count = _checks.count("groups", groups, least=2)
        most = 0 if max_attackers is None else _checks.count("max_attackers", max_attackers, 1)
        self.max_attackers = check_groups(
            settings, self.count, most, private=private, enough=enough is not None
        )
        self.named: dict[int, int] = {}
        self._least = settings.min_survivors
        self._tracer: object = None
        self._begun = False

    @property
    def wanted(self) -> int:
        """The nodes that a round needs. After the first, a smaller cohort gets fewer groups."""
        return self._least * (1 if self._begun else self.count)

    def lack(self, nodes: int) -> str:
        """Say why the run cannot begin with so many nodes, or return "" if it can."""
        if self._begun or nodes >= self.wanted:
            return ""
        return (
            f"{self.count} groups of at least {self._least} survivors need {self.wanted} nodes a "
            f"round, and there are {nodes}"
        )

    def begin(self, cohort: int) -> None:
        """Refuse a first cohort that is too small for the groups that were asked for."""
        if lack := self.lack(cohort):
            raise Error(
                f"{lack}: sample more (min_train_nodes or min_fit_clients), or use fewer groups, "
                "or a lower min_survivors"
            )
        self._begun = True

    def record(self, deal: Deal, number: int, evaluate: bool) -> None:
        """Log a deal's outcomes, and hold them against its nodes. Call it once for every deal."""
        groups = deal.groups()
        for group in groups:
            if group.verdict != PASSED:
                text = "nfsa: the group of nodes %s is left out: %s"
                log(WARNING, text, group.clients[:_MOST_LISTED], group.reason)
        verdicts = [group.verdict for group in groups]
        log(INFO, "nfsa: %d of %d groups have passed", verdicts.count(PASSED), len(groups))
        if verdicts.count(FAILED) > self.max_attackers:
            text = "nfsa: %d groups have failed, so an innocent node may be named: raise %s"
            log(WARNING, text, verdicts.count(FAILED), "max_attackers")
        self._tracer, named = deal.trace(self._tracer, number, evaluate, self.max_attackers)
        for node in named:
            self.named[node] = number
            text = "nfsa: node %d is named in round %d, and sampled no more: its groups keep %s"
            log(WARNING, text, node, number, "failing their checks")
