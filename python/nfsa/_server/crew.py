"""A simulation's clients, and the threads on which they work."""

import sys
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any
from weakref import WeakValueDictionary

from nfsa._core.job import Event
from nfsa._core.logs import log
from nfsa._core.ties import State
from nfsa._errors import Error
from nfsa._node.adapt import adapt, is_flower, is_flower_app
from nfsa._node.loop import Worker
from nfsa._node.task import traits
from nfsa._server.sharing import check_apart, states_near

# A late client may still be at work when its run ends, and the next run must wait for it.
_turns: WeakValueDictionary[tuple[int, str], Any] = WeakValueDictionary()
_GRACE = 0.5  # seconds for late clients to stop at the end


def by_name(clients: Any) -> dict[str, Any]:
    """Return the clients of a list or a dict."""
    if isinstance(clients, Mapping):
        named = {str(name): client for name, client in clients.items()}
    elif isinstance(clients, Iterable) and not isinstance(clients, str):
        named = {f"client-{i}": client for i, client in enumerate(clients)}
    else:
        kind = type(clients).__name__
        raise Error(f"clients is of type {kind}: give a list of them, such as [app] * 10")
    if not named:
        raise Error("there are no clients")
    return named


def all_torch(clients: Iterable[object]) -> bool:
    """Report whether these are all the ready-made PyTorch trainer."""
    ready_made = sys.modules.get("nfsa.torch")
    return ready_made is not None and all(isinstance(c, ready_made.Trainer) for c in clients)


class Crew:
    """Does the clients' tasks: with one thread, on the caller's own."""

    def __init__(
        self,
        clients: dict[str, Any],
        threads: int | None,
        model: State,
        arrays: str,
        names: Iterable[str] | None,
        node_config: Mapping[str, Any] | None,
        run_config: Mapping[str, Any] | None,
    ) -> None:
        self._clients, self._threads, self._model = clients, threads, model
        self.declared: list[dict[str, Any]] = []
        self._workers: list[tuple[Worker, Any]] = []
        for i, (name, client) in enumerate(clients.items()):
            own, key = node_config, (id(client), "")
            if is_flower_app(client):  # as Flower's simulation engine tells them apart
                own = {"partition-id": i, "num-partitions": len(clients), **(node_config or {})}
                key = (id(client), name)
            if is_flower(client):
                adapter = adapt(client, "numpy", names, own, run_config)
            else:
                adapter = adapt(client, arrays, None, own, run_config)
            self.declared.append({"name": name, **traits(adapter)})
            turn = _turns.setdefault(key, threading.RLock())
            self._workers.append((Worker(adapter, name), turn))
        self._pool: ThreadPoolExecutor | None = None
        self._working: set[Future[None]] = set()

    def begin(self, enough: int) -> None:
        """Start the threads, now that the run's settings are known."""
        if enough and self._threads is None and any(map(is_flower_app, self._clients.values())):
            raise Error(
                "with enough, clients work on threads, and a Flower app that keeps its model in a "
                f"global would mix them up: if yours does not, give threads={len(self._clients)}"
            )
        if (threads := self._threads or (len(self._clients) if enough else 1)) > 1:
            check_apart(self._clients, self._model)
            self._pool = ThreadPoolExecutor(threads, "nfsa")

    def take(self, event: Event) -> None:
        """Start the event's task if it has one, and raise what has made a client leave."""
        for finished in [future for future in self._working if future.done()]:
            self._working.remove(finished)
            finished.result()
        if event["task"] and self._pool:
            self._working.add(self._pool.submit(self._do, event))
        elif event["task"]:
            self._do(event)

    def _do(self, event: Event) -> None:
        worker, turn = self._workers[event["client"]]
        with turn:
            worker.do(event)

    def states(self) -> list[State]:
        """Return the state_dicts of a client, which show what weights are tied."""
        return states_near(next(iter(self._clients.values())))

    def first_failure(self) -> BaseException | None:
        """Return the first exception of a client that has had one."""
        return next((worker.failure for worker, _ in self._workers if worker.failure), None)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)
            if late := wait([f for f in self._working if not f.cancelled()], _GRACE).not_done:
                log.warning("late clients are still at work on their models: %d", len(late))
