"""A node's part in the sum of a query: its masked reply or, if it is asked, only the shapes."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from logging import WARNING

from flwr.app import Context, Message, RecordDict
from flwr.common import log

from nfsa._core import Handle
from nfsa._core.tensor import Tensor
from nfsa._errors import Error, LocalError
from nfsa.flower import _native
from nfsa.flower._messages.envelope import CARRIER, Envelope, query_in
from nfsa.flower._messages.reply import numbers_of, zeros_like
from nfsa.flower._node.private import PrivateUpload, Site
from nfsa.flower._node.upload import for_app, run_app


class Query:
    """A query that the app has a function for. It has not run yet."""

    def __init__(self, site: Site, envelope: Envelope, message: Message, context: Context) -> None:
        self.type = query_in(message)
        # Only then is the function that runs the one that the type names.
        if not self.type or not site.app.whole:
            raise Error(
                f"the sum of a query must come as a message of the type {CARRIER!r}, to an app "
                "that has nfsa_mod or the NFSAMod itself in ClientApp(mods=...)"
            )
        if not site.app.handled:
            raise Error(site.app.unfit)
        self._site, self._sent, self._context = site, message.metadata, context
        self._message = for_app(message.metadata, envelope, context, self.type)

    def shapes(self) -> RecordDict:
        """Return the reply with zeros. The app will run again, so its state stays as it was."""
        content = self._reply(copy.deepcopy(self._context))
        with _names_kept():
            numbers = _numbers(content)
        _native.check_query(numbers)
        return zeros_like(content)

    def upload(self, offer: _native.Offer, spend: Callable[[], float]) -> bytes:
        """Return the masked reply. `spend` puts it on record first, or refuses."""
        self._site.check(offer, self._sent)
        if offer.private:
            clip = partial(self._clip, offer)
            return PrivateUpload(self._site, offer, self._context).make(spend, clip)
        spend()
        content = self._reply(self._context)
        with _names_kept():
            return offer.upload_reply(_numbers(content))

    def _clip(self, offer: _native.Offer, context: Context) -> Handle:
        content = RecordDict(run_app(self._message, context, self._site.app.call))
        return offer.clip_reply(_numbers(content))

    def _reply(self, context: Context) -> RecordDict:
        def call(message: Message, context: Context) -> Message:
            with self._site.app.lifespan(context):
                return self._site.app.call(message, context)

        return RecordDict(run_app(self._message, context, call))


def _numbers(content: RecordDict) -> list[Tensor]:
    if unsent := list(content.config_records):
        log(WARNING, "nfsa_mod: only arrays and metrics are summed, so these stay here: %s", unsent)
    return numbers_of(content)


@contextmanager
def _names_kept() -> Iterator[None]:
    """Keep an error's text on the node. It may have a name, and that may depend on the data."""
    try:
        yield
    except LocalError:
        raise
    except Error as error:
        raise LocalError(
            str(error), "its reply has an array or a metric of an unfit type"
        ) from None
