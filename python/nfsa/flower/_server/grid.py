"""Secure aggregation in another's loop: Flower's legacy workflows, or a custom `start`."""

from collections.abc import Collection, Iterable

from flwr.app import Message, MessageType
from flwr.serverapp import Grid

from nfsa._core.tensor import Tensor
from nfsa.flower._messages.envelope import category_of
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.clear import evaluate_in_clear
from nfsa.flower._server.muster import await_nodes
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.round import Round
from nfsa.flower._server.sampling import free_messages
from nfsa.flower._server.view import GridView

TIMEOUT = 3600.0  # as in Flower's Strategy.start


class MaskingGrid(GridView):
    """A Grid whose `send_and_receive` is a secure round for messages of the given categories."""

    def __init__(
        self,
        grid: Grid,
        aggregator: Aggregator,
        needs: Needs,
        categories: Collection[str],
        timeout: float | None = None,
    ) -> None:
        super().__init__(grid)
        self._aggregator, self._needs = aggregator, needs
        self._categories = categories
        self.timeout = timeout or TIMEOUT
        self.number = 0  # of the last round of training
        self.model: list[Tensor] = []  # the last round's mean, or what it started from

    def get_node_ids(self) -> Iterable[int]:
        """Return the nodes to sample from: under a charter, only its sites."""
        if (study := self._aggregator.study) is None:
            return self._grid.get_node_ids()
        await_nodes(self._aggregator, self._grid)
        return study.roll.sites

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterable[Message]:
        """Return the replies that `Round.finish` makes, or the real ones for other categories."""
        messages = list(messages)
        category = category_of(messages[0]) if messages else ""
        aggregator, needs, grid = self._aggregator, self._needs, self._grid
        masked, evaluate = category in self._categories, category == MessageType.EVALUATE
        if not masked and not (evaluate and (aggregator.enough or needs.silence_fails)):
            return grid.send_and_receive(messages, timeout=timeout)
        if evaluate and not aggregator.evaluates(self.number):
            return []
        timeout = timeout or self.timeout
        messages = free_messages(aggregator, grid, messages, timeout)
        if not masked:
            return evaluate_in_clear(aggregator, needs, grid, messages, timeout)
        self.number += not evaluate
        if not messages:
            return []
        secure = Round(aggregator, needs, grid, self.number, messages, evaluate)
        replies = secure.finish(secure.send(timeout))
        self.model = secure.model
        return replies
