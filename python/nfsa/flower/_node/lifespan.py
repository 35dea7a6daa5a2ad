"""Keeping on the node the text of an exception that no mod sees.

Flower runs `@app.lifespan` around all mods, and sends the server whatever it raises. It offers no
hook there, so this wraps `ClientApp.__call__`. An app without the mod behaves as before.

Under a charter the wrapper also takes through the mod any message that would have missed it.
"""

from functools import partial, wraps
from logging import ERROR

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.common import log

from nfsa.flower._messages.envelope import refuse
from nfsa.flower._node.config import own_keys
from nfsa.flower._node.handlers import mods_for, mods_of
from nfsa.flower._node.mod import NFSAMod

_FAILED = (
    "the ClientApp failed in its lifespan, for want of a function for the message, or in a mod "
    "before nfsa_mod, which must come first; the cause may be private, so it is only in the "
    "node's log"
)


def guard() -> None:
    """Make every ClientApp that has the mod reply with a refusal where it would raise."""
    call = ClientApp.__call__

    @wraps(call)
    def guarded(self: ClientApp, message: Message, context: Context) -> Message:
        try:
            if own_keys(context.node_config) and (mod := _missed(self, message)):
                return mod(message, context, partial(call, self))
            return call(self, message, context)
        except Exception as error:
            if not any(isinstance(mod, NFSAMod) for mod in mods_of(self)):
                raise
            log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
            return refuse(message, _FAILED)

    ClientApp.__call__ = guarded  # type: ignore[method-assign]


def _missed(app: ClientApp, message: Message) -> NFSAMod | None:
    """Return the app's mod if the message has no handler, or one without the mod."""
    if any(isinstance(mod, NFSAMod) for mod in mods_for(app, message.metadata.message_type)):
        return None
    return next((mod for mod in mods_of(app) if isinstance(mod, NFSAMod)), None)
