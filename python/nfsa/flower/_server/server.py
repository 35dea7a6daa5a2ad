"""Flower's legacy `Server`, or a subclass of the user's, with secure rounds in place of its own."""

import threading
from collections.abc import Callable, Iterable
from typing import Any, cast

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.common import Parameters
from flwr.server import LegacyContext, Server, ServerAppComponents, ServerConfig
from flwr.server.strategy import Strategy
from flwr.server.workflow.constant import MAIN_CONFIGS_RECORD, MAIN_PARAMS_RECORD, Key
from flwr.serverapp import Grid, ServerApp

from nfsa.flower._messages.envelope import category_of
from nfsa.flower._server.legacy import LegacyRun
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.view import GridView


def run_server(
    server: Server, config: ServerConfig, run: LegacyRun, masked: bool, grid: Grid, context: Context
) -> None:
    """Run a server as Flower would. `masked` asks for masked evaluation."""
    run.needs(server.strategy)  # which refuses a strategy before any node is asked for anything
    masked = masked or run.aggregator.masks_evaluation
    rounds, kind = _Rounds(server, config, run, masked, grid, context), type(server)

    class Secure(Server):
        def fit_round(self, server_round: int, timeout: float | None) -> Any:
            return rounds.fit(server_round, timeout)

        def evaluate_round(self, server_round: int, timeout: float | None) -> Any:
            return rounds.evaluate(server_round, timeout)

    guard = _Guard(grid, kind.__name__, masked, run.timeout_for(config))
    flowers = ServerApp(server_fn=lambda _: ServerAppComponents(server=server, config=config))
    # Secure goes between the user's classes and Server, so that their super() reaches it.
    server.__class__ = type(kind.__name__, (Secure,) if kind is Server else (kind, Secure), {})
    try:
        flowers(guard.as_grid(), context)
    finally:
        server.__class__ = kind
    guard.check()
    run.aggregator.conclude(grid)


class _Rounds:
    """Plays a server's rounds as workflows, and returns what its own methods would."""

    def __init__(
        self,
        server: Server,
        config: ServerConfig,
        run: LegacyRun,
        masked: bool,
        grid: Grid,
        context: Context,
    ) -> None:
        self._server, self._config, self._run, self._masked = server, config, run, masked
        self._grid, self._context = grid, context
        self._begun = False
        self._played = 0  # a server's own numbers may start anywhere, or repeat

    def fit(self, server_round: int, timeout: float | None) -> tuple[Any, ...] | None:
        context, needs, seen = self._prepare(server_round, timeout)
        self._played += 1
        self._run.train(self._grid, context, needs, self._played)
        if not seen:
            return None
        parameters, metrics, replies = seen
        if parameters:  # the state has them in the model's dtypes
            arrays = context.state.array_records[MAIN_PARAMS_RECORD].values()
            parameters = Parameters([array.data for array in arrays], parameters.tensor_type)
        return parameters, self._with_epsilon(metrics), replies

    def evaluate(self, server_round: int, timeout: float | None) -> tuple[Any, ...] | None:
        context, needs, seen = self._prepare(server_round, timeout)
        self._run.evaluate(self._grid, context, needs, self._played, self._masked)
        if not seen:
            return None
        loss, metrics, replies = seen
        return loss, self._with_epsilon(metrics), replies

    def _prepare(
        self, server_round: int, timeout: float | None
    ) -> tuple[LegacyContext, Needs, list[Any]]:
        """Return a workflow's context for one round, and the list that will hold its result."""
        server, app = self._server, self._context
        needs, recorder = self._run.needs(server.strategy), _Recorder(server.strategy)
        kind, tensors = server.parameters.tensor_type, server.parameters.tensors
        model = ArrayRecord({str(i): Array("", (), kind, data) for i, data in enumerate(tensors)})
        number = ConfigRecord({Key.CURRENT_ROUND: server_round})
        state = RecordDict({MAIN_PARAMS_RECORD: model, MAIN_CONFIGS_RECORD: number})
        context = LegacyContext(
            Context(app.run_id, app.node_id, app.node_config, state, app.run_config),
            ServerConfig(self._config.num_rounds, timeout),
            cast(Strategy, recorder),
            server.client_manager(),
        )
        if not self._begun:
            self._begun = True
            self._run.begin(self._grid, context, needs)
        return context, needs, recorder.seen

    def _with_epsilon(self, metrics: dict[str, Any]) -> dict[str, Any]:
        budget = self._run.aggregator.budget
        return {**metrics, **budget.metrics()} if budget else metrics


class _Recorder:
    """A strategy that keeps what it has aggregated, which a workflow does not return."""

    def __init__(self, strategy: Strategy) -> None:
        self.configure_fit = strategy.configure_fit
        self.configure_evaluate = strategy.configure_evaluate
        self.aggregate_fit = self._recording(strategy.aggregate_fit)
        self.aggregate_evaluate = self._recording(strategy.aggregate_evaluate)
        self.seen: list[Any] = []

    def _recording(self, aggregate: Callable[..., tuple[Any, Any]]) -> Callable[..., Any]:
        def record(server_round: int, results: object, failures: object) -> tuple[Any, Any]:
            aggregated = aggregate(server_round, results, failures)
            self.seen.extend([*aggregated, (results, failures)])
            return aggregated

        return record


class _Guard(GridView):
    """The grid of the server's ClientProxies, through which nothing may go that needs a mask."""

    def __init__(self, grid: Grid, server: str, masked: bool, timeout: float) -> None:
        super().__init__(grid)
        self._server, self._timeout = server, timeout
        self._methods = {MessageType.TRAIN: "fit_round"}
        if masked:
            self._methods[MessageType.EVALUATE] = "evaluate_round"
        self._thread = threading.current_thread()
        self._bypassed = ""

    def check(self) -> None:
        """Raise what Flower's threads have taken for a client's failure."""
        if self._bypassed:
            raise ValueError(
                f"server {self._server} or its strategy calls on clients one by one, and their "
                f"results can only be masked together: leave that to super().{self._bypassed}"
            )

    def get_node_ids(self) -> Iterable[int]:
        # Each use of the client manager comes here, so the run stops within a round.
        if threading.current_thread() is self._thread:
            self.check()
        return self._grid.get_node_ids()

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        for message in messages:
            self._bypassed = self._methods.get(category_of(message), self._bypassed)
        self.check()
        return self._grid.send_and_receive(messages, timeout=timeout or self._timeout)
