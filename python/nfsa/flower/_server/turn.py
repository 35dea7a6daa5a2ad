"""The round that the sum of a query takes from a charter or a budget, and from the training."""

from flwr.serverapp import Grid

from nfsa._errors import Error
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.budget import Budget
from nfsa.flower._server.history import history_of
from nfsa.flower._server.study import Study


class Turn:
    """The next round. It may give the aggregator a budget that earlier sums or training have too.

    Under a charter the roll must have been called. `rounds` is the caller's num_rounds.
    """

    def __init__(self, aggregator: Aggregator, grid: Grid, rounds: int) -> None:
        self._aggregator, self._history = aggregator, history_of(grid)
        self._lender: Aggregator | None = None
        self.number = 1
        if aggregator.study:
            self._under_charter(aggregator.study)
        elif aggregator.budget:
            aggregator.budget = self._shared(aggregator.budget, rounds)
            self.number = (self._lender or aggregator.budget).played + 1

    def _under_charter(self, study: Study) -> None:
        self.number, training = study.spent + 1, self._history.training
        if self.number > study.charter.rounds:
            raise Error(
                f"the nodes have spent the charter's {study.charter.rounds} rounds, and each sum "
                "takes one: more need a new charter, or one that is amended"
            )
        if training and training.study and training.study.header == study.header:
            self._lender = training
            if self.number == training.played + 1:
                self._aggregator.budget = training.budget

    def _shared(self, own: Budget, rounds: int) -> Budget:
        latest, training = self._history.budget, self._history.training
        lends = training is not None and training.budget is latest
        if latest and training and lends and training.played < latest.plan.rounds:
            if not latest.is_like(own):
                raise ValueError(
                    f"training is under way, with the noise for {latest.plan.words}: give "
                    "secure_sum the same privacy and corrupt_clients, and it takes a round of that"
                )
            self._lender = training
            return latest
        if latest and latest.is_like(own) and latest.plan.rounds == rounds:
            if latest.played < rounds:
                return latest
            raise Error(
                f"the privacy budget is spent: epsilon {latest.plan.epsilon:g} is for the whole "
                f"run, and was spread over num_rounds={rounds}. Count every sum there, failed ones "
                "too, or raise epsilon"
            )
        own.spread(rounds, self._history.spent)
        return own

    def spend(self) -> None:
        """Count the round, whose messages are about to go out."""
        study, budget = self._aggregator.study, self._aggregator.budget
        if budget:
            budget.spend(self.number, evaluate=False)
        if study:
            self._history.rounds[study.charter.fingerprint].add(self.number)
        elif budget:
            self._history.budget, self._history.summed = budget, True
        if self._lender:
            self._lender.lend(self.number)
