"""A server's privacy budget: its plan, what it has spent, and the norm for the next round."""

from logging import INFO, WARNING

from flwr.common import log

from nfsa import _checks
from nfsa._core.tensor import Tensor
from nfsa._errors import Error
from nfsa._privacy import Privacy
from nfsa.flower import _native
from nfsa.flower._plan import Plan, Spent, least_survivors

EPSILON = "epsilon"  # among a round's metrics
_MOST_FAILURES = 5


class Budget:
    """The budget of one run. A charter comes with its plan, and any other gets one in `begin`."""

    def __init__(
        self, privacy: Privacy | Plan, corrupt_clients: int | None, evaluate_every: int | None
    ) -> None:
        if not isinstance(privacy, Privacy | Plan):
            raise TypeError(f"privacy is {privacy!r}: give a budget, such as nfsa.Privacy(8)")
        self._privacy = privacy
        self._plan = privacy if isinstance(privacy, Plan) else None
        self._corrupt, self._every = 1, 0
        if corrupt_clients is not None:
            self._corrupt = _checks.count("corrupt_clients", corrupt_clients, least=0)
        if evaluate_every is not None:
            self._every = _checks.count("evaluate_every", evaluate_every, least=1)
            if not privacy.metrics:
                raise ValueError(
                    "evaluate_every has no effect, since nodes do not evaluate under a budget that "
                    'declares no metric: leave it out, or add metrics={"accuracy": (0, 1)}'
                )
        self.spent = Spent()  # with what the run had spent before it
        self.played = 0  # the last of the plan's rounds
        self._reviewed: set[tuple[bool, int]] = set()
        self.norm: object = None  # the core's, from the last round of training
        self.failures = 0  # rounds in a row that the nodes paid for in vain

    @property
    def plan(self) -> Plan:
        if self._plan is None:
            raise ValueError(
                "the noise follows from the number of rounds, so a run with privacy= must begin "
                "with SecureStrategy.start or DefaultWorkflow: put any wrapper or loop of your own "
                "inside SecureStrategy, and drop Flower's differential privacy wrappers"
            )
        return self._plan

    def least_survivors(self, cohort: int) -> int:
        """Return the default for a cohort, and for 0 the least of any."""
        return least_survivors(cohort, self._corrupt)

    def check_survivors(self, least: int) -> None:
        """Refuse a minimum that the corrupt clients alone could make up."""
        if least <= self._corrupt:
            raise ValueError(
                f"min_survivors is {least} and corrupt_clients is {self._corrupt}, which leaves "
                "nobody to add noise: raise the first, or lower the second"
            )

    def check_unspent(self) -> None:
        """Refuse a second run. Under a charter that takes the study up, so it spends no more."""
        if isinstance(self._privacy, Privacy) and self.played:
            raise Error(
                f"an earlier run has spent epsilon {self.spent.epsilon:.3g} of this budget, and "
                "another would spend it all again: play every round in one run, or use a charter, "
                "under which a study can be taken up"
            )

    def check_worthwhile(self) -> None:
        """Refuse to spend more on a run whose rounds keep failing."""
        if self.failures >= _MOST_FAILURES:
            raise Error(f"{self.failures} rounds in a row have failed, so no more privacy is spent")

    def is_like(self, other: "Budget") -> bool:
        """Report whether two budgets without a charter would give a query's sum the same noise."""
        ours, theirs = self._privacy, other._privacy
        assert isinstance(ours, Privacy)
        assert isinstance(theirs, Privacy)
        same = (ours.epsilon, ours.delta, ours.unit) == (theirs.epsilon, theirs.delta, theirs.unit)
        return same and self._corrupt == other._corrupt

    def spread(self, rounds: int, before: Spent) -> None:
        """Find the noise with which so many rounds take what the run has left of the budget."""
        assert isinstance(self._privacy, Privacy)
        try:
            self._plan = Plan.of(self._privacy, rounds, self._every, self._corrupt, before)
        except ValueError as error:
            if not before.account:
                raise
            remedy = "A budget is for the whole run: raise this one, or give the earlier sums less"
            raise Error(f"{error}. {remedy}") from None
        self.spent = before

    def begin(self, rounds: int, weight: str, before: Spent) -> None:
        """Find the noise for a run, and log it. `weight` is the strategy's key of num-examples."""
        self.check_unspent()
        if isinstance(self._privacy, Privacy):
            self.spread(_checks.count("num_rounds", rounds, least=1), before)
        plan = self.plan
        if taken := sorted({EPSILON, weight}.intersection(plan.metrics)):
            raise ValueError(f"the budget declares {taken[0]!r}, which nfsa sets itself: rename it")
        text = "nfsa: privacy: %s, over %d round(s) with the noise multiplier %g"
        log(INFO, text, plan.words, plan.rounds, plan.multiplier)
        if isinstance(self._privacy, Privacy):  # a charter has its own sentence
            log(INFO, "nfsa: %s Without a charter, that needs an honest server.", plan.guarantee)
        if plan.metrics:
            text = "nfsa: only declared metrics leave nodes, which evaluate every %d round(s)"
            log(INFO, text, plan.evaluate_every)
        else:
            log(INFO, "nfsa: the budget declares no metric, so nodes send none, nor evaluate")

    def skip(self, rounds: int) -> None:
        """Count a study's earlier rounds."""
        self.spent = self.plan.skip(rounds)

    def review(
        self,
        model: list[Tensor],
        evaluate: bool,
        cohort: int,
        settings: _native.Settings,
        capped: bool = False,
    ) -> None:
        """Warn of what will spoil a sum, unless one of its kind and size has gone before.

        It is `capped` if `cohort` is the server's `enough`.
        """
        if (evaluate, cohort) not in self._reviewed:
            for warning in (warnings := self.plan.review(model, evaluate, cohort, settings)):
                log(WARNING, "nfsa: %s", warning)
            if warnings and not evaluate:
                knob = "enough" if capped else "min_train_nodes (min_fit_clients in the legacy API)"
                log(WARNING, "nfsa: that is for %d nodes. To wait for more, raise %s", cohort, knob)
            self._reviewed.add((evaluate, cohort))

    def spend(self, number: int, evaluate: bool) -> None:
        """Count a sum whose tasks are about to go out, whatever becomes of it."""
        self.spent = self.plan.spend(self.spent, number, evaluate)
        self.played = max(self.played, number)
        text = "nfsa: with this sum, epsilon %.4g of %g is spent"
        log(INFO, text, self.spent.epsilon, self.plan.epsilon)

    def metrics(self) -> dict[str, float]:
        """Return what a round's metrics say of the budget."""
        return {EPSILON: self.spent.epsilon}
