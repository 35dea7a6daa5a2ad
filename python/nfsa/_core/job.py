"""Following a node or a server that runs in the core, on the calling thread."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from nfsa import _core
from nfsa._core import logs
from nfsa._errors import Error

Event = dict[str, Any]

current_task: ContextVar[_core.Handle | None] = ContextVar("nfsa's task", default=None)

# The handlers of jobs that may still run, and so read what those have lent them.
_UNFINISHED: list[object] = []


def should_stop() -> bool:
    """Report whether the task that this thread is working on has closed.

    That happens when enough other clients were faster, or the round's time is up. Whatever the
    trainer returns is then dropped, so a long `fit` can ask between batches, and return early.
    """
    task = current_task.get()
    return task is not None and bool(_core.call("task.stopped", task=task)["stopped"])


def follow(job: _core.Handle, handle: Callable[[Event], None], patience: float) -> Event:
    """Give `handle` what the job asks for, and return the job's last event.

    After any exception, Ctrl-C included, the job has `patience` seconds to end cleanly.
    """
    try:
        with _interrupts() as missed:
            while not (event := _show(_core.call("job.poll", job=job)))["done"]:
                handle(event)
                del event  # It may hold a model, which would stay in memory beside the next.
                if missed:
                    raise missed[0]
    except BaseException as cause:
        _UNFINISHED.append(handle)
        if _stop(job, patience, cause):
            _UNFINISHED.remove(handle)
        raise
    finally:
        job.close()
    if event["error"]:
        raise Error(event["error"])
    return event


@contextmanager
def _interrupts() -> Iterator[list[BaseException]]:
    """Collect any Ctrl-C that lands in a finalizer, where Python would only print it."""
    missed: list[BaseException] = []
    if threading.current_thread() is not threading.main_thread():
        yield missed
        return

    def hook(unraisable: Any) -> None:
        if issubclass(unraisable.exc_type, KeyboardInterrupt):
            missed.append(unraisable.exc_type())
        else:
            before(unraisable)

    before, sys.unraisablehook = sys.unraisablehook, hook
    try:
        yield missed
    finally:
        sys.unraisablehook = before


def _stop(job: _core.Handle, patience: float, cause: BaseException) -> bool:
    """Report whether the job has ended."""
    end = time.monotonic() + patience
    while not (event := _show(_core.call("job.stop", job=job)))["done"] and time.monotonic() < end:
        pass
    if event["error"]:
        logs.log.warning("while stopping: %s", event["error"])
    if event["folder"] and sys.version_info >= (3, 11):
        cause.add_note(f"The run can be resumed from {event['folder']}.")
    return bool(event["done"])


def _show(event: Event) -> Event:
    logs.emit(event["logs"])
    for passage in event["screen"] or ():
        # A run does not depend on being watched: a pipe may have closed, or there is no stream.
        with suppress(OSError, ValueError, AttributeError):
            stream = getattr(sys, passage["stream"])
            stream.write(passage["text"])
            stream.flush()
    return event
