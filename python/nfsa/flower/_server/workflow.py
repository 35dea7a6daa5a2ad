"""Secure aggregation for Flower's legacy API."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, cast

from flwr.app import Context
from flwr.server import LegacyContext
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, Key
from flwr.serverapp import Grid

from nfsa import _checks
from nfsa.flower._server.legacy import LegacyRun
from nfsa.flower._server.options import Options

if TYPE_CHECKING:
    from typing_extensions import Unpack


class NFSAWorkflow:
    """A fit workflow that goes where `SecAggPlusWorkflow` does. Nodes need `nfsa_mod`.

        DefaultWorkflow(fit_workflow=NFSAWorkflow())(grid, context)

    Under a charter or a privacy budget, and with groups, evaluation must be masked too, as in
    `DefaultWorkflow(workflow, workflow.evaluate)`. A budget is spread over the ServerConfig's
    `num_rounds`.

    Args:
        timeout: Seconds to wait for clients: by default the ServerConfig's `round_timeout`, or
            an hour.
        needs_only_mean: As for `SecureStrategy`.
        **options: As for `SecureStrategy`.
    """

    def __init__(
        self,
        *,
        timeout: float | None = None,
        needs_only_mean: bool = False,
        **options: Unpack[Options],
    ) -> None:
        """Check the settings. The strategy is checked before the first round sends anything."""
        self._timeout = None if timeout is None else _checks.positive("timeout", timeout)
        self._vouched = needs_only_mean
        self._options = options
        self._run = LegacyRun(options, self._timeout, needs_only_mean)

    @property
    def named_nodes(self) -> dict[int, int]:
        """As for `SecureStrategy`."""
        return self._run.aggregator.named

    def __call__(self, grid: Grid, context: Context) -> None:
        """Run one round of training."""
        number, legacy = _round_number(context), cast(LegacyContext, context)
        if number == 1:
            self._begin(grid, legacy)
        run = self._run
        run.train(grid, legacy, run.needs(legacy.strategy), number)
        if run.aggregator.enough and (loop := _loop_in_clear()):
            self._pace_evaluation(loop)
        if number == legacy.config.num_rounds:
            run.aggregator.conclude(grid)

    def evaluate(self, grid: Grid, context: Context) -> None:
        """Run one round of masked evaluation: pass this method as the `evaluate_workflow`."""
        self._evaluate(grid, context, masked=True)

    def _evaluate(self, grid: Grid, context: Context, masked: bool) -> None:
        number, legacy = _round_number(context), cast(LegacyContext, context)
        self._run.evaluate(grid, legacy, self._run.needs(legacy.strategy), number, masked)

    def _pace_evaluation(self, loop: DefaultWorkflow) -> None:
        """Take the loop's next evaluation over, since Flower's own would wait for every node."""
        flowers = loop.evaluate_workflow

        def once(grid: Grid, context: Context) -> None:
            loop.evaluate_workflow = flowers
            self._evaluate(grid, context, masked=False)

        loop.evaluate_workflow = once

    def _begin(self, grid: Grid, context: LegacyContext) -> None:
        if budget := self._run.aggregator.budget:
            budget.check_unspent()
        self._run = run = LegacyRun(self._options, self._timeout, self._vouched)
        needs, study = run.needs(context.strategy), run.aggregator.study
        if run.aggregator.masks_evaluation and needs.evaluates and _loop_in_clear():
            why = "under a privacy budget no node may" if budget else "in groups no node may"
            why = "under a charter nodes refuse to" if study else why
            raise ValueError(
                f"{why} evaluate without a mask: write "
                "DefaultWorkflow(workflow, workflow.evaluate), where workflow = NFSAWorkflow(...), "
                "or give the strategy fraction_evaluate=0"
            )
        run.begin(grid, context, needs)


def _loop_in_clear() -> DefaultWorkflow | None:
    """Return the DefaultWorkflow that has called us, if it has kept Flower's own evaluation.

    A fit workflow is given no reference to it, and after the first round it would be too late.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code is not DefaultWorkflow.__call__.__code__:
        frame = frame.f_back
    loop: DefaultWorkflow | None = frame.f_locals["self"] if frame else None
    return loop if loop and loop.evaluate_workflow is DefaultWorkflow().evaluate_workflow else None


def _round_number(context: Context) -> int:
    if not isinstance(context, LegacyContext):
        raise TypeError(
            f"NFSAWorkflow needs a LegacyContext, not a {type(context).__name__}: "
            "for the Message API, use SecureStrategy"
        )
    return cast(int, context.state.config_records[MAIN_CONFIGS_RECORD][Key.CURRENT_ROUND])
