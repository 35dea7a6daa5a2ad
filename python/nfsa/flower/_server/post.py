"""Messages by Flower's push and pull: a wait that can end early, and the replies still owed."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from flwr.app import Message
from flwr.serverapp import Grid

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 3.0  # seconds between pulls. Flower's own is the longest.


class Call:
    """One message to each of some nodes, sent at once. It ends with `Post.leave(call.unanswered)`.

    Attributes:
        heard: The nodes whose replies `replies` has yielded.
    """

    def __init__(self, grid: Grid, messages: list[Message]) -> None:
        self._grid = grid
        for message in messages:
            message.metadata.created_at = time.time()  # its ttl counts from here
        pushed = set(grid.push_messages(messages)) if messages else set()
        self._open = {m.metadata.message_id: m for m in messages if m.metadata.message_id in pushed}
        self._arrived: deque[tuple[int, Message]] = deque()
        self.heard: set[int] = set()

    @property
    def unanswered(self) -> list[Message]:
        """The messages whose replies have not been pulled."""
        return list(self._open.values())

    @property
    def unheard(self) -> set[int]:
        """The nodes whose replies `replies` may yet yield."""
        return {*map(recipient, self._open.values()), *(node for node, _ in self._arrived)}

    def replies(self, timeout: float, done: Callable[[], bool]) -> Iterator[tuple[int, Message]]:
        """Yield each node with its reply, until `done` or the timeout. Flower may reply for it."""
        for _ in polls(timeout):
            if self._open and not done():
                self._pull()
            while self._arrived and not done():
                node, reply = self._arrived.popleft()
                self.heard.add(node)
                yield node, reply
            if done() or not self._open:
                return

    def _pull(self) -> None:
        # Flower returns them in no order, and only their senders' clocks tell which came first.
        pulled = self._grid.pull_messages(list(self._open))
        for reply in sorted(pulled, key=lambda reply: reply.metadata.created_at):
            if request := self._open.pop(reply.metadata.reply_to_message_id, None):
                self._arrived.append((recipient(request), reply))


@dataclass
class _Debt:
    node: int
    expires: float  # by Flower's clock, the time of day
    busy_from: float  # by the monotonic one


class Post:
    """The messages that nobody waits for any more. A node is busy until it has replied to them."""

    def __init__(self) -> None:
        self._owed: dict[str, _Debt] = {}
        self.given_up: set[int] = set()  # busy nodes that have had a whole timeout to finish
        self.needed = False  # the last sum had too few uploads without the busy nodes

    def leave(self, messages: Iterable[Message], grace: float = 0) -> None:
        """Stop waiting for replies. For `grace` seconds more, their nodes do not count as busy."""
        for message in messages:
            if (sent := message.metadata).message_id:
                debt = _Debt(sent.dst_node_id, sent.created_at + sent.ttl, time.monotonic() + grace)
                self._owed[sent.message_id] = debt

    def heard_from(self, nodes: Iterable[int]) -> None:
        """Note that nodes have done a newer task. They go in turn, so any older one is lost."""
        heard = set(nodes)
        for debt in self._owed.values():
            if debt.node in heard:
                debt.busy_from = math.inf

    def busy(self, grid: Grid) -> set[int]:
        """Drop the late replies, which the SuperLink would keep, and return who still owes one."""
        for reply in grid.pull_messages(list(self._owed)) if self._owed else ():
            self._owed.pop(reply.metadata.reply_to_message_id, None)
        self._owed = {key: debt for key, debt in self._owed.items() if debt.expires > time.time()}
        busy = {debt.node for debt in self._owed.values() if debt.busy_from <= time.monotonic()}
        self.given_up &= busy
        return busy


def polls(timeout: float) -> Iterator[None]:
    """Yield now, and then until the timeout, with pauses that add about a tenth to a wait."""
    start = time.monotonic()
    yield
    while (waited := time.monotonic() - start) < timeout:
        time.sleep(min(max(waited / 10, _SHORTEST_PAUSE), _LONGEST_PAUSE, timeout - waited))
        yield


def recipient(message: Message) -> int:
    """Return the node that a message goes to."""
    return message.metadata.dst_node_id
