"""The second sum of a round, which fetches the frozen arrays that some client has changed."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from logging import INFO, WARNING

from flwr.app import Message
from flwr.common import log
from flwr.serverapp import Grid

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.exchanges import Exchanges, listed


def mended(
    first: _native.Mean,
    begin: Callable[[], _native.Attempt],
    aggregator: Aggregator,
    grid: Grid,
    survivors: Mapping[int, Message],
) -> _native.Mean:
    """Return the mean with the values of its thawed arrays or, if their sum fails, as it is.

    That sum needs every survivor, or the two weights would differ by one client's.
    """
    nodes = Exchanges(aggregator, grid, survivors)
    try:
        nodes.seat_committee()
        with closing(begin()) as attempt:
            uploads = nodes.thawed_uploads(attempt)
            if len(uploads.taken) < len(survivors):
                raise Error(f"{len(uploads.taken)} of {len(survivors)} clients uploaded")
            second = nodes.unmask(attempt, set(), patience=0)
    except Error as failure:
        text = "nfsa: the second sum, of arrays that have thawed, failed: %s%s"
        log(WARNING, text, failure, listed(nodes.failures))
        return first
    log(INFO, "nfsa: a second sum has fetched these arrays, which were frozen: %s", first.thawed)
    pairs = zip(first.tensors, second.tensors, strict=True)
    return replace(
        first,
        tensors=[new if new.name in first.thawed else old for old, new in pairs],
        ranges=second.ranges,
        limited=max(first.limited, second.limited),
        coarse=first.coarse + second.coarse,
        thawed=second.thawed,
        wrapped=first.wrapped + second.wrapped,
        drowned=first.drowned + second.drowned,
    )
