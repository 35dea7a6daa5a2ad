"""Telling the Go core of os.environ. By itself it knows only what the process started with."""

import os

from nfsa import _core


def share() -> None:
    """Bring the variables that the core reads up to date."""
    entries = (os.fsencode(f"{name}={value}") for name, value in os.environ.copy().items())
    _core.call("environment.share", entries=b"\0".join(entries))


def expanded(path: str) -> str:
    """Expand variables here, as the core is told of only a few. It reads the rest of the path."""
    return path if os.path.lexists(path) else os.path.expandvars(path)
