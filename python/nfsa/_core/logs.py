"""The Go core's log records, passed to Python's logger "nfsa"."""

import json
import logging
from collections.abc import Iterable
from typing import Any

log = logging.getLogger("nfsa")

LEVELS = {
    "DEBUG": logging.DEBUG,
    "INFO": logging.INFO,
    "WARN": logging.WARNING,
    "ERROR": logging.ERROR,
}


def level() -> str:
    """Return the lowest of slog's levels that anyone is listening for."""
    return next((name for name, number in LEVELS.items() if log.isEnabledFor(number)), "ERROR")


def emit(entries: Iterable[dict[str, Any]] | None) -> None:
    """Log each entry at the time when it was made. Its attributes are also in `record.nfsa`."""
    for entry in entries or ():
        number = LEVELS.get(entry.pop("level"), logging.INFO)
        created, event = entry.pop("time"), entry.pop("msg")
        if not log.isEnabledFor(number):
            continue
        text = " ".join([event, *(f"{key}={_quoted(value)}" for key, value in entry.items())])
        extra = {"nfsa": {"msg": event, **entry}}
        record = log.makeRecord(log.name, number, "libnfsa", 0, text, (), None, extra=extra)
        record.created, record.msecs = created, created % 1 * 1000
        log.handle(record)


def _quoted(value: object) -> str:
    """Quote what has spaces or control characters: some of this text comes from the server."""
    bare = isinstance(value, str) and value.isprintable() and value != "" and " " not in value
    return str(value) if bare else json.dumps(value)
