"""A Flower Grid in one process, for tests and benchmarks. It knows nothing of nfsa.

Real ClientApps run one after another. Every message and every node's Context goes through
Flower's protobuf encoding, so nothing mutable is shared that would not be in a deployment.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from flwr.app import Array, Context, Error, Message, Metadata, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, serde
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.server import History, LegacyContext, ServerConfig
from flwr.server.strategy import Strategy
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid

try:
    from flwr.supercore.task_identity import TaskIdentity
except ImportError:  # older releases need none
    TaskIdentity = SimpleNamespace()  # type: ignore[assignment, misc]

FIRST_NODE = 1001

Workflow = Callable[[Grid, Context], None]


@dataclass
class Delivery:
    """One message and its fate."""

    node: int
    request: Message | None  # None unless the grid keeps messages
    reply: Message | None  # None too if the node was silent
    bytes_down: int
    bytes_up: int = 0


class LocalGrid(Grid):
    """Nodes 1001, 1002 and so on, each with a ClientApp and a "partition-id" from 0 up.

    Attributes:
        exchanges: The Deliveries of each push that sent anything.
        connected: The nodes that get_node_ids lists. The others are silent.
        silent: A function of (node, request) that says whether the request is lost. In
            send_and_receive it times out, and a later pull says that its node is unavailable.
        slow: The same for whether the node is busy with the request until `release`. Its later
            messages wait their turn.
        contexts: Each node's Context, as last saved.
        timeouts: What each call of send_and_receive was prepared to wait.
        cpu: Seconds spent in the grid, ClientApps included. The rest is the server's.
    """

    def __init__(self, apps: Iterable[ClientApp], keep_messages: bool = True) -> None:
        self.apps = dict(enumerate(apps, FIRST_NODE))
        self.connected = set(self.apps)
        self.silent: Callable[[int, Message], bool] = lambda node, request: False
        self.slow: Callable[[int, Message], bool] = lambda node, request: False
        self.contexts = {
            node: Context(0, node, {"partition-id": i}, RecordDict(), {})
            for i, node in enumerate(self.apps)
        }
        self.exchanges: list[list[Delivery]] = []
        self.timeouts: list[float | None] = []
        self.cpu = 0.0
        self._keep = keep_messages
        self._ids = itertools.count()
        self._replies: dict[str, Message] = {}
        self._lost: dict[str, Metadata] = {}
        self._inboxes: dict[int, list[tuple[Message, Delivery]]] = defaultdict(list)
        self.set_run(SimpleNamespace(run_id=7))

    @property
    def run(self) -> Any:
        return self._run

    def set_run(self, run: Any) -> None:
        self._run = run
        TaskIdentity.task_id, TaskIdentity.run_id = 1, run.run_id
        TaskIdentity.node_id = SUPERLINK_NODE_ID
        for context in self.contexts.values():
            context.run_id = run.run_id

    def get_node_ids(self) -> list[int]:
        return sorted(self.connected)

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        start, ids, deliveries = time.process_time(), [], []
        for message in messages:
            ids.append(str(next(self._ids)))
            message.metadata.__dict__["_message_id"] = ids[-1]
            deliveries.append(self._deliver(message))
        if deliveries:
            self.exchanges.append(deliveries)
        self.cpu += time.process_time() - start
        return ids

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        ids = list(message_ids)
        return self._pull(ids) + [_unavailable(self._lost.pop(i)) for i in ids if i in self._lost]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        self.timeouts.append(timeout)
        return self._pull(self.push_messages(messages))

    def release(self, node: int) -> None:
        """Let a slow node finish all that it has been sent."""
        for request, delivery in self._inboxes.pop(node, []):
            self._handle(request, delivery)

    @property
    def unpulled(self) -> int:
        """The number of replies that a SuperLink would still hold."""
        return len(self._replies)

    def _pull(self, ids: list[str]) -> list[Message]:
        return [self._replies.pop(i) for i in ids if i in self._replies]

    def _deliver(self, message: Message) -> Delivery:
        node = message.metadata.dst_node_id
        request, size = _carry(message)
        delivery = Delivery(node, _carry(message)[0] if self._keep else None, None, size)
        if node not in self.connected or self.silent(node, request):
            self._lost[message.metadata.message_id] = message.metadata
        elif node in self._inboxes or self.slow(node, request):
            self._inboxes[node].append((request, delivery))
        else:
            self._handle(request, delivery)
        return delivery

    def _handle(self, request: Message, delivery: Delivery) -> None:
        node, message_id = delivery.node, request.metadata.message_id
        context = serde.context_from_proto(serde.context_to_proto(self.contexts[node]))
        try:
            reply = self.apps[node](request, context)
        except Exception as error:  # as a SuperNode reports it
            reason = f"{type(error)}:<'{error}'>"
            reply = Message(Error(ErrorCode.CLIENT_APP_RAISED_EXCEPTION, reason), reply_to=request)
        self.contexts[node] = context
        self._replies[message_id], delivery.bytes_up = _carry(reply)
        delivery.reply = _carry(reply)[0] if self._keep else None


def _unavailable(request: Metadata) -> Message:
    """Return what the SuperLink replies for a node that has gone."""
    asked = Message(RecordDict(), SUPERLINK_NODE_ID, request.message_type)
    asked.metadata.__dict__["_message_id"] = request.message_id
    return Message(Error(ErrorCode.NODE_UNAVAILABLE, "the node is unavailable"), reply_to=asked)


def _carry(message: Message) -> tuple[Message, int]:
    """Return a message as it arrives, and its size.

    The data of Arrays is immutable and goes around the encoder, which would copy it many times.
    """
    data = [array.data for array in _arrays(message)]
    _fill(message, [b""] * len(data))
    proto = serde.message_to_proto(message)
    arrived = serde.message_from_proto(proto)
    _fill(message, data)
    _fill(arrived, data)
    return arrived, proto.ByteSize() + sum(map(len, data))


def _arrays(message: Message) -> list[Array]:
    records = message.content.array_records.values() if message.has_content() else ()
    return [array for record in records for array in record.values()]


def _fill(message: Message, data: list[bytes]) -> None:
    for array, part in zip(_arrays(message), data, strict=True):
        array.data = part


def run_legacy(
    grid: Grid,
    strategy: Strategy,
    rounds: int,
    fit_workflow: Workflow | None = None,
    evaluate_workflow: Workflow | None = None,
) -> tuple[NDArrays, History]:
    """Run Flower's legacy loop, and return the final arrays and the History."""
    server = Context(grid.run.run_id, SUPERLINK_NODE_ID, {}, RecordDict(), {})
    context = LegacyContext(server, ServerConfig(num_rounds=rounds), strategy)
    DefaultWorkflow(fit_workflow, evaluate_workflow)(grid, context)
    return context.state.array_records["parameters"].to_numpy_ndarrays(), context.history
