"""The handlers of a ClientApp and their mods, for which Flower has no public API."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from flwr.app import Context, Message
from flwr.client.mod import make_ffn
from flwr.clientapp import ClientApp

Next = Callable[[Message, Context], Message]

# Flower's, in both APIs. They fail without their wrapper on the server.
_CLIPPING = ("fixedclipping_mod", "adaptiveclipping_mod")


@dataclass(frozen=True)
class App:
    """All of a ClientApp that runs inside the mod.

    Attributes:
        unfit: Why `call` would fail under a privacy budget whatever the data, if that is known.
        whole: No part of the ClientApp runs outside the mod.
        handled: The ClientApp has a function for the message, as far as is known.
    """

    call: Next
    lifespan: Callable[[Context], AbstractContextManager[object]] = nullcontext
    unfit: str = ""
    whole: bool = False
    handled: bool = True

    @staticmethod
    def of(app: ClientApp, message_type: str, without: Callable[[object], bool]) -> "App":
        """Return app's lifespan and its handler of a message, less some of the mods."""
        handler, mods = unwrap(_handler(app, message_type))
        unfit = "" if handler else f"the ClientApp has no function for {message_type!r:.80}"
        for mod in mods:
            if _is_flowers(mod) and mod.__name__ in _CLIPPING:
                unfit = f"under a privacy budget nfsa_mod clips: take {mod.__name__} out of mods"
        call = make_ffn(handler, [m for m in mods if not without(m)])
        return App(call, app._lifespan, unfit, whole=True, handled=handler is not None)


def mods_of(app: ClientApp) -> list[Any]:
    """Return the mods of all of app's handlers, and its own, which it may have without any."""
    handlers = (app._call, *app._registered_funcs.values())
    return [*(mod for each in handlers for mod in unwrap(each)[1]), *app._mods]


def mods_for(app: ClientApp, message_type: str) -> list[Any]:
    """Return the mods that a message would pass, which are none if app has no handler for it."""
    return unwrap(_handler(app, message_type))[1]


def _handler(app: ClientApp, message_type: str) -> Any:
    name = message_type if "." in message_type else f"{message_type}.default"
    return app._call or app._registered_funcs.get(name)


def unwrap(handler: Any) -> tuple[Any, list[Any]]:
    """Undo make_ffn."""
    mods = []
    while (cells := closure(handler)).keys() == {"_mod", "_ffn"}:
        mods.append(cells["_mod"])
        handler = cells["_ffn"]
    return handler, mods


def closure(function: Any) -> dict[str, Any]:
    """Return what one of Flower's own nested functions holds."""
    if _is_flowers(function):
        return dict(inspect.getclosurevars(function).nonlocals)
    return {}


def _is_flowers(function: object) -> bool:
    return inspect.isfunction(function) and str(function.__module__).startswith("flwr.")
