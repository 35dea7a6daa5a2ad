"""The `nfsa` command. Go parses its flags, so that they work just as the Go programs' do."""

import inspect
import io
import json
import logging
import signal
import sys
from collections.abc import Sequence
from datetime import datetime, timezone
from importlib import metadata
from types import FrameType
from typing import Any

from nfsa import _core
from nfsa._cli import load
from nfsa._core import environment, logs
from nfsa._errors import Error
from nfsa._node import loop
from nfsa._node.adapt import adapt
from nfsa._node.task import Adapter
from nfsa._server import start


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which stops a node or a server as cleanly as Ctrl-C does."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return 0, 1 after an error, or 128 plus the signal that stopped it."""
    signal.signal(signal.SIGTERM, _terminate)
    try:
        _run(list(sys.argv[1:] if arguments is None else arguments))
    except Error as error:
        print(f"nfsa: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as stop:
        received = signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT
        print(f"nfsa: stopped by {received.name}", file=sys.stderr)
        return 128 + received
    return 0


def _terminate(number: int, frame: FrameType | None) -> None:
    raise _Terminated


def _run(arguments: list[str]) -> None:
    environment.share()
    command = _core.call("command.parse", arguments=arguments, version=_version())
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")  # A charter or a roster may be going to a file.
    sys.stdout.write(command["stdout"])
    sys.stderr.write(command["stderr"])
    if command["error"]:
        raise Error(command["error"])
    if command["serve"]:
        start.run(arguments, lambda _: None)
    if command["config"]:
        _start_logging(command["log_level"], command["log_format"])
        client = _client(command) if command["client"] else None
        environment.share()  # The client's module may have set a proxy.
        loop.run(command["config"], client)


def _version() -> str:
    try:
        return metadata.version("nfsa")
    except metadata.PackageNotFoundError:
        return "(devel)"


def _client(command: dict[str, Any]) -> Adapter:
    client = load.reference(command["client"])
    names: Any = load.reference(command["names"]) if command["names"] else None
    if inspect.isclass(names) or inspect.isfunction(names):
        names = names()
    return adapt(
        client() if isinstance(client, type) else client,
        command["arrays"],
        names,
        command["node_config"],
        command["run_config"],
        load.flower_run_config(),
    )


def _start_logging(level: str, form: str) -> None:
    handler = logging.StreamHandler()
    text = logging.Formatter("%(asctime)s %(levelname)s %(message)s")
    handler.setFormatter(_JsonFormatter() if form == "json" else text)
    logs.log.addHandler(handler)
    logs.log.setLevel(logs.LEVELS[level.upper()])
    logs.log.propagate = False  # The app may give the root logger a handler of its own.


class _JsonFormatter(logging.Formatter):
    """Writes the keys that fl-client writes."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, timezone.utc).isoformat(),
            "level": record.levelname.replace("WARNING", "WARN"),
            **getattr(record, "nfsa", {"msg": record.getMessage()}),
        }
        if record.exc_info:
            entry["traceback"] = self.formatException(record.exc_info)
        return json.dumps(entry)
