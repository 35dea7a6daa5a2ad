"""Secure aggregation for Flower's Message API."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial, wraps
from logging import INFO
from typing import TYPE_CHECKING, Any

from flwr.app import ArrayRecord, ConfigRecord, Message, MessageType, MetricRecord
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from nfsa import _checks
from nfsa._core.tensor import Tensor
from nfsa.flower._messages.arrays import in_dtypes_of
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.bfloat16 import configure_widened
from nfsa.flower._server.clear import evaluate_in_clear
from nfsa.flower._server.committee import Committee
from nfsa.flower._server.grid import MaskingGrid
from nfsa.flower._server.muster import await_nodes, take_up
from nfsa.flower._server.needs import Needs, needs_of
from nfsa.flower._server.options import Options
from nfsa.flower._server.round import Round
from nfsa.flower._server.sampling import configure_free, free_messages
from nfsa.flower._server.shadow import around
from nfsa.flower._server.view import GridView

if TYPE_CHECKING:
    from typing_extensions import Unpack

_Trained = tuple[ArrayRecord | None, MetricRecord | None]
_Configure = Callable[[int, ArrayRecord, ConfigRecord, Grid], Iterable[Message]]


class SecureStrategy(Strategy):
    """A strategy that sees only the mean of the clients' updates. Nodes need `nfsa_mod`.

        result = SecureStrategy(FedAvg()).start(grid, arrays)

    Args:
        strategy: The strategy to wrap, with any other wrapper already around it.
        needs_only_mean: Accept a subclass with its own aggregation, on your word that it works
            on one reply that holds the weighted mean and the total weight.
        mask_evaluation: Mask evaluation too, at the cost of one more exchange a round. Under a
            charter or a privacy budget, and with `groups`, it is always masked.

    Keyword Args:
        charter: The file from `nfsa charter`, which every node's operator has too. It fixes
            the committee and the settings below, but for `committee_timeout` and `enough`.
        privacy: A budget of differential privacy for the rounds of one `start`. Nodes then clip
            and add noise, all weigh the same, and each round's metrics have the `epsilon` spent.
        epsilon: Short for `privacy=nfsa.Privacy(epsilon)`.
        corrupt_clients: With a budget, the clients whose noise the server may know: 1.
        evaluate_every: With a budget, the rounds between evaluations on nodes. The last round has
            one too, and by default there are about ten.
        decryptors: The size of the committee: the length of `committee`, or 5 with a `threshold`.
            Otherwise it grows from 5 with the nodes, so that dropouts seldom cost a round.
        committee: The ids of the nodes that may be decryptors, best first. By default, any.
        threshold: The answers that unmask a sum: a majority of `decryptors`, or more.
        min_survivors: The fewest clients whose sum may be unmasked: 3 or, with a budget, 90% of
            those sampled, or of `enough` if that is less.
        compact: Upload large arrays in about 8 bits a value. The mean then has rounding noise.
            With a budget, take fewer bits for the same noise.
        bits: The width of a value in an upload: 32, or less for a large 16-bit model or a budget.
        fixed_range: A bound on |num-examples * change|, in place of the automatic ones.
        max_metrics: The most numbers that a client may report as metrics: 64, and more after a
            round that needed them.
        buffers: Arrays that take the plain mean and no server optimizer's step, besides integers
            and BatchNorm's statistics. A * in a name stands for any text.
        committee_timeout: Seconds to wait for nodes to connect, for keys or for answers: 300.
        enough: Close each round, and each evaluation, with the first so many results. A node that
            is late is no failure, and is not sampled while it is busy. By default, wait for all.
        groups: Deal each round's nodes into so many groups of at least `min_survivors`, and unmask
            each group's mean. FedMedian, FedTrimmedAvg, Krum, MultiKrum, Bulyan, and a strategy
            with its own aggregation, get a reply for each. All nodes then weigh the same.
        max_attackers: With groups, the most nodes in a round that may spoil theirs: 2. Those that
            keep doing so are listed in `named_nodes`, and sampled no more.

    Raises:
        ValueError: A setting is out of range or contradicts the charter, or the strategy may
            need single updates and there are no groups.
    """

    def __init__(
        self,
        strategy: Strategy,
        *,
        needs_only_mean: bool = False,
        mask_evaluation: bool = False,
        **options: Unpack[Options],
    ) -> None:
        """Check the strategy and the settings."""
        if not isinstance(strategy, Strategy):
            raise TypeError(
                "SecureStrategy wraps an instance of a strategy from flwr.serverapp.strategy, not "
                f"{strategy!r}: for one from flwr.server.strategy, use NFSAWorkflow"
            )
        self.strategy = strategy
        self._options = options
        self._aggregator = Aggregator.of(options)
        private, groups = self._aggregator.budget is not None, self._aggregator.groups
        enough, compact = self._aggregator.enough, self._aggregator.settings.compact
        self._needs = needs_of(strategy, needs_only_mean, private, enough, compact, groups)
        self._mask_evaluation = mask_evaluation or self._aggregator.masks_evaluation
        self._train: Round | None = None
        self._evaluate: Round | None = None

    @property
    def named_nodes(self) -> dict[int, int]:
        """With `groups`, the round in which each node was named for spoiling them, by its id."""
        return self._aggregator.named

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord,
        num_rounds: int = 3,
        timeout: float = 3600,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run the rounds: in Flower's loop, or in the wrapped strategy's own if it has one.

        Under a charter, the rounds that earlier runs have spent count toward `num_rounds`. Without
        one, a privacy budget is spread over `num_rounds`, and pays for no second call.
        """
        _checks.positive("timeout", timeout)
        if self._aggregator.study:
            self._aggregator = Aggregator.of(self._options)
        num_rounds = take_up(self._aggregator, self._needs, grid, initial_arrays, num_rounds)
        arguments: dict[str, Any] = {
            "initial_arrays": initial_arrays,
            "num_rounds": num_rounds,
            "timeout": timeout,
            "train_config": train_config,
            "evaluate_config": evaluate_config,
            "evaluate_fn": evaluate_fn,
        }
        if type(self.strategy).start is not Strategy.start:
            result = self._own_loop(grid, timeout, arguments)
        elif self._aggregator.enough:
            closing = _Closing(grid, timeout, self._aggregator, self._needs)
            result = super().start(grid=closing.as_grid(), **arguments)
        else:
            result = super().start(grid=grid, **arguments)
        self._aggregator.conclude(grid)
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Fill the committee, and add the round's offer to the wrapped strategy's messages."""
        await_nodes(self._aggregator, grid)
        messages = self._sample(self.strategy.configure_train, server_round, arrays, config, grid)
        self._train = self._begin(grid, server_round, list(messages), evaluate=False)
        return self._train.messages if self._train else []

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Unmask the mean with the committee's help, and give it to the wrapped strategy."""
        secure, self._train = self._train, None
        if secure is None:
            return self.strategy.aggregate_train(server_round, _none(replies))
        result = self.strategy.aggregate_train(server_round, secure.finish(replies))
        return self._trained(result, secure.model)

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Return the wrapped strategy's messages, with an offer if evaluation is masked."""
        if not self._aggregator.evaluates(server_round):
            return []
        configure = self.strategy.configure_evaluate
        messages = self._sample(configure, server_round, arrays, config, grid)
        if not self._mask_evaluation:
            return messages
        self._evaluate = self._begin(grid, server_round, list(messages), evaluate=True)
        return self._evaluate.messages if self._evaluate else []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """Give the wrapped strategy the replies, or their mean if evaluation is masked."""
        secure, self._evaluate = self._evaluate, None
        if self._mask_evaluation:
            replies = secure.finish(replies) if secure else _none(replies)
        metrics = self.strategy.aggregate_evaluate(server_round, replies)
        return self._with_epsilon(metrics) if secure else metrics

    def summary(self) -> None:
        """Log the settings, and the wrapped strategy's."""
        committee, least = self._aggregator.committee, self._aggregator.describe_survivors()
        log(INFO, "\t├──> Secure aggregation around %s:", type(self.strategy).__name__)
        if study := self._aggregator.study:
            study.announce("\t│\t├── ")
        text = "\t│\t├── Decryptors: %d, threshold %d"
        if isinstance(committee, Committee) and committee.grows:
            text += ", and more in a large federation"
        log(INFO, text, committee.size, committee.threshold)
        if enough := self._aggregator.enough:
            log(INFO, "\t│\t├── Enough: the first %d results", enough)
        if groups := self._aggregator.groups:
            log(INFO, "\t│\t├── Groups: %d, in which all nodes weigh the same", groups)
        if self._aggregator.settings.compact:
            log(INFO, "\t│\t├── Uploads: compact")
        log(INFO, "\t│\t├── Minimum survivors: %s", least)
        log(INFO, "\t│\t└── Evaluation: %s", "masked" if self._mask_evaluation else "not masked")
        self.strategy.summary()

    def _own_loop(self, grid: Grid, timeout: float, arguments: dict[str, Any]) -> Result:
        """Run the wrapped strategy's `start`, which calls its own methods and not ours."""
        if study := self._aggregator.study:
            study.announce("nfsa: ")
        await_nodes(self._aggregator, grid)
        masked = [MessageType.TRAIN, *([MessageType.EVALUATE] if self._mask_evaluation else [])]
        masking = MaskingGrid(grid, self._aggregator, self._needs, masked, timeout)
        hooks: dict[str, Callable[..., Any]] = {
            "aggregate_train": lambda f, /, *a, **k: self._trained(f(*a, **k), masking.model),
            "aggregate_evaluate": lambda f, /, *a, **k: self._evaluated(f(*a, **k)),
        }
        if self._aggregator.enough or self._aggregator.grouping:
            hooks["configure_train"] = hooks["configure_evaluate"] = self._free(timeout)
        with ExitStack() as stack:
            for name, hook in hooks.items():
                stack.enter_context(around(self.strategy, name, hook))
            for name in ("configure_train", "configure_evaluate"):
                stack.enter_context(around(self.strategy, name, configure_widened))
            return self.strategy.start(grid=masking.as_grid(), **arguments)

    def _sample(
        self,
        configure: _Configure,
        number: int,
        arrays: ArrayRecord,
        config: ConfigRecord,
        grid: Grid,
    ) -> Iterable[Message]:
        """Return the wrapped strategy's messages, for the nodes that can take them."""
        configure = wraps(configure)(partial(configure_widened, configure))
        if self._aggregator.named:
            return self._free(0)(configure, number, arrays, config, self._sites(grid))
        if self._aggregator.enough is None:
            return configure(number, arrays, config, self._sites(grid))
        if not isinstance(grid, _Closing):
            raise ValueError(
                "enough needs SecureStrategy.start, since any other loop waits for every node: put "
                "any wrapper or loop of your own inside SecureStrategy"
            )
        real, timeout = grid.real, grid.timeout
        messages = self._free(timeout)(configure, number, arrays, config, self._sites(real))
        grid.configured = free_messages(self._aggregator, real, messages, timeout)
        return list(grid.configured)

    def _free(self, timeout: float) -> Callable[..., list[Message]]:
        return partial(configure_free, self._aggregator, self._needs, timeout)

    def _trained(self, result: _Trained, mean: list[Tensor]) -> _Trained:
        arrays, metrics = result
        return None if arrays is None else in_dtypes_of(arrays, mean), self._with_epsilon(metrics)

    def _evaluated(self, metrics: MetricRecord | None) -> MetricRecord | None:
        return None if metrics is None else self._with_epsilon(metrics)

    def _with_epsilon(self, metrics: MetricRecord | None) -> MetricRecord | None:
        if (budget := self._aggregator.budget) is None:
            return metrics
        return MetricRecord({**(metrics or {}), **budget.metrics()})

    def _sites(self, grid: Grid) -> Grid:
        """Return the grid from which the wrapped strategy samples."""
        if self._aggregator.study is None:
            return grid
        return MaskingGrid(grid, self._aggregator, self._needs, ()).as_grid()

    def _begin(
        self, grid: Grid, number: int, messages: list[Message], evaluate: bool
    ) -> Round | None:
        if not messages:
            return None
        secure = Round(self._aggregator, self._needs, grid, number, messages, evaluate)
        if isinstance(grid, _Closing):
            grid.secure, grid.configured = (secure if secure.messages else None), secure.messages
        return secure


class _Closing(GridView):
    """The grid for Flower's loop when rounds close at `enough`. The strategy never sees it."""

    def __init__(self, grid: Grid, timeout: float, aggregator: Aggregator, needs: Needs) -> None:
        super().__init__(grid)
        self.real, self.timeout = grid, timeout
        self._aggregator, self._needs = aggregator, needs
        self.configured: list[Message] = []
        self.secure: Round | None = None  # their round, unless they evaluate in clear

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        messages = list(messages)
        if not messages or messages != self.configured:
            return self.real.send_and_receive(messages, timeout=timeout)
        secure, self.secure, self.configured = self.secure, None, []
        if secure:
            return secure.send(self.timeout)
        return evaluate_in_clear(self._aggregator, self._needs, self.real, messages, self.timeout)


def _none(replies: Iterable[Message]) -> list[Message]:
    if list(replies):
        raise ValueError("these replies are not to messages that this SecureStrategy configured")
    return []
