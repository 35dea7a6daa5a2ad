"""The handlers of a ClientApp and their mods, for which Flower has no public API."""

import inspect
from typing import Any

from flwr.clientapp import ClientApp


def mods_of(app: ClientApp) -> list[Any]:
    """Return the mods of all of app's handlers."""
    return [mod for each in (app._call, *app._registered_funcs.values()) for mod in unwrap(each)[1]]


def mods_for(app: ClientApp, message_type: str) -> list[Any]:
    """Return the mods that a message would pass, which are none if app has no handler for it."""
    name = message_type if "." in message_type else f"{message_type}.default"
    return unwrap(app._call or app._registered_funcs.get(name))[1]


def unwrap(handler: Any) -> tuple[Any, list[Any]]:
    """Undo make_ffn."""
    mods = []
    while (cells := closure(handler)).keys() == {"_mod", "_ffn"}:
        mods.append(cells["_mod"])
        handler = cells["_ffn"]
    return handler, mods


def closure(function: object) -> dict[str, Any]:
    """Return what one of Flower's own nested functions holds."""
    if inspect.isfunction(function) and function.__module__.startswith("flwr."):
        return dict(inspect.getclosurevars(function).nonlocals)
    return {}
