"""A simulation's clients, and the threads on which they work."""

import sys
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any
from weakref import WeakValueDictionary

from nfsa._core.job import Event
from nfsa._errors import Error
from nfsa._node.adapt import adapt, is_flower, is_flower_app
from nfsa._node.loop import Worker
from nfsa._node.state import states_of, storage_of
from nfsa._node.task import traits

# A late client may still be at work when its run ends, and the next run must wait for it.
_turns: WeakValueDictionary[tuple[int, str], Any] = WeakValueDictionary()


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
        threads: int,
        arrays: str,
        names: Iterable[str] | None,
        node_config: Mapping[str, Any] | None,
        run_config: Mapping[str, Any] | None,
    ) -> None:
        if threads > 1:
            _check_apart(clients)
        self.declared: list[dict[str, Any]] = []
        self._workers: list[tuple[Worker, Any]] = []
        for i, (name, client) in enumerate(clients.items()):
            own = node_config
            if is_flower_app(client):  # as Flower's simulation engine tells them apart
                own = {"partition-id": i, "num-partitions": len(clients), **(node_config or {})}
            if is_flower(client):
                adapter = adapt(client, "numpy", names, own, run_config)
            else:
                adapter = adapt(client, arrays, None, own, run_config)
            self.declared.append({"name": name, **traits(adapter)})
            turn = _turns.setdefault((id(client), name), threading.RLock())
            self._workers.append((Worker(adapter, name), turn))
        self._pool = ThreadPoolExecutor(threads, "nfsa") if threads > 1 else None
        self._working: set[Future[None]] = set()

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

    def first_failure(self) -> BaseException | None:
        """Return the first exception of a client that has had one."""
        return next((worker.failure for worker, _ in self._workers if worker.failure), None)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(wait=False, cancel_futures=True)


def _check_apart(clients: dict[str, Any]) -> None:
    """Refuse clients that would train one model at the same time."""
    owners: dict[object, str] = {}
    for name, client in clients.items():
        parts: list[object] = [] if is_flower_app(client) else [id(client)]
        for state in states_of(client):
            parts += [storage_of(f"{name} {key}", value) for key, value in state.items()]
        for part in parts:
            if owners.setdefault(part, name) != name:
                raise Error(
                    f"{owners[part]} and {name} are one object or share a module, and would train "
                    "it at the same time: give each its own, or use threads=1"
                )
