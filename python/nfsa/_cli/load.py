"""Finding the user's code and its settings from the command line."""

import importlib
import os
import sys
from collections.abc import Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

from nfsa._errors import Error
from nfsa._node.task import Config


def reference(text: str) -> Any:
    """Return what MODULE:ATTRIBUTE or FILE.py:ATTRIBUTE names.

    An exception from the module's own code passes through, with its traceback.
    """
    source, _, attribute = (part.strip() for part in text.rpartition(":"))
    folder, name = os.getcwd(), source
    if source.endswith(".py"):
        path = Path(source if os.path.exists(source) else os.path.expanduser(source)).resolve()
        if not path.is_file():
            raise Error(f"there is no file {source}")
        folder, name = str(path.parent), path.stem
    if not name or name.startswith(".") or not attribute:
        raise Error(f'"{text}" is not MODULE:ATTRIBUTE, such as client_app:app or train.py:client')

    sys.path.insert(0, folder)
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise Error(f'there is no module "{name}" in {folder} or on Python\'s path') from None
    try:
        return attrgetter(attribute)(module)
    except AttributeError:
        where = getattr(module, "__file__", None) or name
        raise Error(f'{where} has no "{attribute}"') from None


def flower_run_config() -> Config:
    """Return [tool.flwr.app.config] of a Flower app's pyproject.toml in the working directory."""
    path = Path("pyproject.toml")
    if "flwr" not in sys.modules or not path.is_file():
        return {}
    toml = importlib.import_module("tomllib" if sys.version_info >= (3, 11) else "tomli")
    try:
        table = toml.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise Error(f"cannot read the app's config from {path.resolve()}: {error}") from None
    for key in ("tool", "flwr", "app", "config"):
        table = table.get(key, {})
    return dict(_flatten("", table))


def _flatten(prefix: str, table: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(f"{prefix}{key}.", value)
        else:
            yield prefix + key, value
