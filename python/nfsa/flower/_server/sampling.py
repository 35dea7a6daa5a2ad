"""Keeping busy or named nodes out of a strategy's sample, while they still count as available."""

import inspect
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, nullcontext
from logging import INFO, WARNING
from typing import Any

from flwr.app import Message
from flwr.common import log
from flwr.server import ClientManager
from flwr.server.client_proxy import ClientProxy
from flwr.server.criterion import Criterion
from flwr.serverapp import Grid

from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.post import polls, recipient
from nfsa.flower._server.shadow import around, shadowed
from nfsa.flower._server.view import GridView

_PATIENCE = 1.0  # seconds: a strategy that still lists nodes after this is waiting for more


def free_messages(
    aggregator: Aggregator, grid: Grid, messages: list[Message], timeout: float
) -> list[Message]:
    """Return the messages for nodes that are free, in case the strategy has sampled others."""
    if aggregator.enough is None:
        return messages
    busy = _await_free(aggregator, grid, set(map(recipient, messages)), timeout)
    messages = [message for message in messages if recipient(message) not in busy]
    for message in messages:
        # Flower cannot withdraw a message, but drops one that expires: by default after 12 hours.
        message.metadata.ttl = min(message.metadata.ttl, 2.0 * timeout)
    return messages


def configure_free(
    aggregator: Aggregator,
    needs: Needs,
    timeout: float,
    configure: Callable[..., Iterable[Message]],
    /,
    *args: Any,
    **kwargs: Any,
) -> list[Message]:
    """Call a Message-API strategy's method that samples, with a grid that hides busy nodes."""
    grid = next(value for value in (*args, *kwargs.values()) if hasattr(value, "get_node_ids"))
    idle = not needs.evaluates and getattr(configure, "__name__", "") == "configure_evaluate"
    nodes = set() if idle else set(grid.get_node_ids())
    busy = _unwanted(aggregator, grid, nodes, timeout)
    free = _Hiding(grid, busy) if busy else grid
    with ExitStack() as stack:
        for layer in needs.layers if busy else ():
            for name, least in list(_minimums(vars(layer), len(nodes), len(busy))):
                stack.enter_context(shadowed(layer, name, least))
        kwargs = {name: free if value is grid else value for name, value in kwargs.items()}
        return list(configure(*(free if value is grid else value for value in args), **kwargs))


def free_clients(
    aggregator: Aggregator, manager: ClientManager, grid: Grid, timeout: float
) -> AbstractContextManager[None]:
    """Make a legacy client manager sample free nodes. They stay registered, so it never waits."""
    if aggregator.enough is None and not aggregator.named:
        return nullcontext()
    signature = inspect.signature(type(manager).sample)
    if {"num_clients", "criterion"} - signature.parameters.keys():
        return nullcontext()

    def sample(method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        call = signature.bind(manager, *args, **kwargs)
        call.apply_defaults()
        given = call.arguments
        if aggregator.named or aggregator.post.busy(grid):
            theirs = _Without(set(), given["criterion"])
            nodes = {p.node_id for p in list(manager.all().values()) if theirs.select(p)}
            busy = _unwanted(aggregator, grid, nodes, timeout)
            if given["num_clients"] < len(nodes - busy):
                given["criterion"] = _Without(busy, given["criterion"])
            else:  # all are sampled, and `free_messages` or the round leaves the others out
                given["num_clients"] = max(given["num_clients"], len(nodes))
        return method(*call.args[1:], **call.kwargs)

    return around(manager, "sample", sample)


def _unwanted(aggregator: Aggregator, grid: Grid, nodes: set[int], timeout: float) -> set[int]:
    """Return the nodes to leave out: named ones with groups, and busy ones with `enough`."""
    if aggregator.grouping:
        return nodes & aggregator.named.keys()
    return _await_free(aggregator, grid, nodes, timeout)


def _await_free(aggregator: Aggregator, grid: Grid, nodes: set[int], timeout: float) -> set[int]:
    """Wait until enough of the nodes are free, or all of them, and return those that are not."""
    post = aggregator.post
    for turn, _ in enumerate(polls(timeout)):
        busy = post.busy(grid) & nodes
        suffice = len(nodes - busy) >= (aggregator.enough or 0) and not post.needed
        if suffice or busy <= post.given_up:
            return busy
        if turn == 0:
            text = "nfsa: waiting up to %g s for busy nodes: %d are free and enough is %d"
            log(INFO, text, timeout, len(nodes - busy), aggregator.enough)
    log(WARNING, "nfsa: going on without %d nodes that are still busy", len(busy))
    post.given_up |= busy
    return busy


def _minimums(settings: dict[str, Any], nodes: int, busy: int) -> Iterator[tuple[str, int]]:
    """Yield FedAvg's settings for a sample of the usual size, as far as the free nodes go."""
    if isinstance(least := settings.get("min_available_nodes"), int):
        yield "min_available_nodes", max(least - busy, 0)
    for task in ("train", "evaluate"):
        if isinstance(least := settings.get(f"min_{task}_nodes"), int):
            size = max(int(nodes * settings.get(f"fraction_{task}", 0)), least)
            yield f"min_{task}_nodes", min(size, max(size, nodes) - busy)


class _Hiding(GridView):
    """Lists no busy node, until a strategy with a minimum of its own would wait for them."""

    def __init__(self, grid: Grid, busy: set[int]) -> None:
        super().__init__(grid)
        self._busy, self._until = busy, math.inf

    def get_node_ids(self) -> list[int]:
        now = time.monotonic()
        self._until = min(self._until, now + _PATIENCE)
        hidden = self._busy if now < self._until else ()
        return [node for node in self._grid.get_node_ids() if node not in hidden]


class _Without(Criterion):
    def __init__(self, nodes: set[int], criterion: Criterion | None) -> None:
        self._nodes, self._criterion = nodes, criterion

    def select(self, client: ClientProxy) -> bool:
        if client.node_id in self._nodes:
            return False
        return self._criterion is None or self._criterion.select(client)
