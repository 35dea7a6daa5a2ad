"""The secure rounds of one run on Flower's legacy API, in whichever of its two loops."""

import math
from collections.abc import Callable
from dataclasses import replace
from logging import INFO

from flwr.app import MessageType
from flwr.common import log
from flwr.server import LegacyContext, ServerConfig
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import Grid

from nfsa.flower._messages.arrays import in_dtypes_of
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.grid import TIMEOUT, MaskingGrid
from nfsa.flower._server.muster import await_nodes, take_up
from nfsa.flower._server.needs import Needs, needs_of
from nfsa.flower._server.options import Options
from nfsa.flower._server.sampling import free_clients


class LegacyRun:
    """Plays Flower's default workflows on a masking grid. The model is in the context's state."""

    def __init__(
        self, options: Options, timeout: float | None, vouched: bool, silence_fails: bool = False
    ) -> None:
        self.aggregator = Aggregator.of(options)
        self._timeout, self._vouched, self._silence_fails = timeout, vouched, silence_fails
        self._rounds = math.inf  # that this run may play

    def needs(self, strategy: object) -> Needs:
        """Return a strategy's needs, or refuse it."""
        budget, enough = self.aggregator.budget is not None, self.aggregator.enough
        compact, groups = self.aggregator.settings.compact, self.aggregator.groups
        needs = needs_of(strategy, self._vouched, budget, enough, compact, groups)
        return replace(needs, silence_fails=self._silence_fails)

    def timeout_for(self, config: ServerConfig) -> float:
        """Return the seconds to wait for clients."""
        return self._timeout or config.round_timeout or TIMEOUT

    def begin(self, grid: Grid, context: LegacyContext, needs: Needs) -> None:
        """Plan the budget, and take the study up, if there is either."""
        if study := self.aggregator.study:
            study.announce("nfsa: ")
        model = context.state.array_records[MAIN_PARAMS_RECORD]
        rounds = take_up(self.aggregator, needs, grid, model, context.config.num_rounds)
        self._rounds = rounds if study else math.inf

    def train(self, grid: Grid, context: LegacyContext, needs: Needs, number: int) -> None:
        """Play a round of training."""
        if number > self._rounds:
            log(INFO, "nfsa: the study is over, so nobody is asked to train or to evaluate")
            return
        self._await_nodes(grid, context)
        masking = self._masking(grid, context, needs, [MessageType.TRAIN], number - 1)
        self._play(DefaultWorkflow().fit_workflow, grid, masking, context)
        if masking.model:
            records = context.state.array_records
            records[MAIN_PARAMS_RECORD] = in_dtypes_of(records[MAIN_PARAMS_RECORD], masking.model)
        if budget := self.aggregator.budget:
            context.history.add_metrics_distributed_fit(number, {**budget.metrics()})

    def evaluate(
        self, grid: Grid, context: LegacyContext, needs: Needs, number: int, masked: bool
    ) -> None:
        """Play the evaluation that follows a round."""
        if number > self._rounds or not self.aggregator.evaluates(number):
            return
        masking = self._masking(grid, context, needs, [MessageType.EVALUATE] * masked, number)
        self._play(DefaultWorkflow().evaluate_workflow, grid, masking, context)
        if (budget := self.aggregator.budget) and masking.model:
            context.history.add_metrics_distributed(number, {**budget.metrics()})

    def _play(
        self,
        workflow: Callable[[Grid, LegacyContext], None],
        grid: Grid,
        masking: MaskingGrid,
        context: LegacyContext,
    ) -> None:
        with free_clients(self.aggregator, context.client_manager, grid, masking.timeout):
            workflow(masking.as_grid(), context)

    def _await_nodes(self, grid: Grid, context: LegacyContext) -> None:
        """Wait for enough nodes, and keep the strategy from sampling a charter's decryptors."""
        await_nodes(self.aggregator, grid)
        if study := self.aggregator.study:
            manager = context.client_manager
            for proxy in list(manager.all().values()):
                if study.roll.only_decrypts(proxy.node_id):
                    manager.unregister(proxy)

    def _masking(
        self, grid: Grid, context: LegacyContext, needs: Needs, masked: list[str], trained: int
    ) -> MaskingGrid:
        timeout = self.timeout_for(context.config)
        masking = MaskingGrid(grid, self.aggregator, needs, masked, timeout)
        masking.number = trained
        return masking
