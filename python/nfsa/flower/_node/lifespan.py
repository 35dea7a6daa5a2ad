"""Keeping on the node an exception that no mod sees.

Flower runs `@app.lifespan` around all mods, and sends the server whatever it raises. It offers no
hook there, so this wraps `ClientApp.__call__`. An app without the mod behaves as before.

Under a charter the wrapper also takes through the mod any message that would have missed it. Under
a privacy budget not even a failure may show, so the mod runs first, and all of the app inside it.
So it does for the sum of a query, whose messages have a type that no app has a function for.
"""

from functools import partial, wraps
from logging import ERROR
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.common import log

from nfsa._errors import Error
from nfsa.flower._messages.envelope import query_in, refuse
from nfsa.flower._node.config import own_keys
from nfsa.flower._node.handlers import App, mods_for, mods_of
from nfsa.flower._node.mod import NFSAMod, refused, serve, under_budget

_FAILED = (
    "the ClientApp failed in its lifespan, for want of a function for the message, or in a mod "
    "before nfsa_mod, which must come first; the cause may be private, so it is only in the "
    "node's log"
)
_SEVERAL = (
    "the ClientApp has NFSAMods with different settings, and under a privacy budget one must "
    "serve all its messages, as one must each query: give that to ClientApp(mods=...), and no other"
)


def guard() -> None:
    """Make every ClientApp that has the mod reply with a refusal where it would raise."""
    call = ClientApp.__call__

    @wraps(call)
    def guarded(self: ClientApp, message: Message, context: Context) -> Message:
        mods = _ours(mods_of(self))
        if not mods:
            return call(self, message, context)
        kind = message.metadata.message_type
        try:
            try:
                governed = any(under_budget(mod, message, context) for mod in mods)
                query = query_in(message)
            except Error as refusal:
                return refused(message, refusal)
            if query and not governed:
                mods = _ours(mods_for(self, query)) or mods
            if (governed or query) and len(mods) > 1:
                return refused(message, Error(_SEVERAL))
            if governed or query:
                app = App.of(self, query or kind, without=_is_ours)
                return serve(mods[0], message, context, app)
            if own_keys(context.node_config) and not any(map(_is_ours, mods_for(self, kind))):
                reply: Message = mods[0](message, context, partial(call, self))
                return reply
            return call(self, message, context)
        except Exception as error:
            log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
            return refuse(message, _FAILED)

    ClientApp.__call__ = guarded  # type: ignore[method-assign]


def _ours(mods: list[Any]) -> list[NFSAMod]:
    """Return the NFSAMods among mods, each once."""
    return [mod for i, mod in enumerate(mods) if _is_ours(mod) and mod not in mods[:i]]


def _is_ours(mod: object) -> bool:
    return isinstance(mod, NFSAMod)
