"""Keeping on the node the text of an exception that no mod sees.

Flower runs `@app.lifespan` around all mods, and sends the server whatever it raises. It offers no
hook there, so this wraps `ClientApp.__call__`. An app without the mod behaves as before.
"""

from functools import wraps
from logging import ERROR

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.common import log

from nfsa.flower._messages.envelope import refuse
from nfsa.flower._node.handlers import mods_of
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
            return call(self, message, context)
        except Exception as error:
            if not any(isinstance(mod, NFSAMod) for mod in mods_of(self)):
                raise
            log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
            return refuse(message, _FAILED)

    ClientApp.__call__ = guarded  # type: ignore[method-assign]
