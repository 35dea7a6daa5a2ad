"""Starting the core's server, and following it to its end."""

import os
import sys
from collections.abc import Callable
from typing import Any

from nfsa import _core
from nfsa._core import environment, job, logs

_PATIENCE = 120.0  # seconds for a server that is told to stop: it may be saving a large model


def run(arguments: list[str], handle: Callable[[job.Event], None], **parts: Any) -> str:
    """Run a command of the server's, and return its folder."""
    environment.share()
    started = _core.call(
        "server.start",
        arguments=arguments,
        redraws=_redraws(),
        has_logs=_in_notebook() or _same_file(sys.stdout, sys.stderr),
        log_level=logs.level(),
        **parts,
    )
    return str(job.follow(started["job"], handle, _PATIENCE)["folder"])


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.partition(".")[0] in ("ipykernel", "marimo")


def _redraws() -> bool:
    try:
        return _in_notebook() or (sys.stdout.isatty() and os.environ.get("TERM") != "dumb")
    except (AttributeError, ValueError):  # There is no stream, or it is closed.
        return False


def _same_file(one: Any, other: Any) -> bool:
    try:
        return os.path.sameopenfile(one.fileno(), other.fileno())
    except (AttributeError, ValueError, OSError):
        return False
