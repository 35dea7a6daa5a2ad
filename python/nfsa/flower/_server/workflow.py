"""Secure aggregation for Flower's legacy API."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from flwr.app import Context, MessageType
from flwr.server import LegacyContext
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.serverapp import Grid

from nfsa.flower import _checks
from nfsa.flower._messages.arrays import in_dtypes_of
from nfsa.flower._server.aggregator import Aggregator, Options
from nfsa.flower._server.grid import MaskingGrid
from nfsa.flower._server.needs import needs_of

if TYPE_CHECKING:
    from typing_extensions import Unpack


class NFSAWorkflow:
    """A fit workflow that goes where `SecAggPlusWorkflow` does. Nodes need `nfsa_mod`.

        DefaultWorkflow(fit_workflow=NFSAWorkflow())(grid, context)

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
        self._aggregator = Aggregator(**options)

    def __call__(self, grid: Grid, context: Context) -> None:
        """Run one round of training."""
        number = _round_number(context)
        if number == 1:
            self._aggregator = Aggregator(**self._options)
        masking = self._masking(grid, context, MessageType.TRAIN, number - 1)
        self._aggregator.await_nodes(grid)
        DefaultWorkflow().fit_workflow(masking.as_grid(), context)
        if masking.model:
            records = context.state.array_records
            records[MAIN_PARAMS_RECORD] = in_dtypes_of(records[MAIN_PARAMS_RECORD], masking.model)

    def evaluate(self, grid: Grid, context: Context) -> None:
        """Run one round of masked evaluation: pass this method as the `evaluate_workflow`."""
        masking = self._masking(grid, context, MessageType.EVALUATE, _round_number(context))
        DefaultWorkflow().evaluate_workflow(masking.as_grid(), context)

    def _masking(self, grid: Grid, context: Context, category: str, trained: int) -> MaskingGrid:
        legacy = cast(LegacyContext, context)
        needs = needs_of(legacy.strategy, self._vouched)
        timeout = self._timeout or legacy.config.round_timeout
        masking = MaskingGrid(grid, self._aggregator, needs, [category], timeout)
        masking.number = trained
        return masking


def _round_number(context: Context) -> int:
    if not isinstance(context, LegacyContext):
        raise TypeError(
            f"NFSAWorkflow needs a LegacyContext, not a {type(context).__name__}: "
            "for the Message API, use SecureStrategy"
        )
    return cast(int, context.state.config_records[MAIN_CONFIGS_RECORD][Key.CURRENT_ROUND])
