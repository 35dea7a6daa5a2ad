"""Secure aggregation for Flower's queries."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace

from flwr.app import Message, MessageType, RecordDict
from flwr.serverapp import Grid

from nfsa import _checks
from nfsa._errors import Error
from nfsa._privacy import Privacy
from nfsa.flower import _native
from nfsa.flower._messages.envelope import category_of
from nfsa.flower._messages.reply import numbers_of
from nfsa.flower._plan import check_queries
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.options import Options
from nfsa.flower._server.summation import Summation, SumResult
from nfsa.flower._server.view import real_grid

_LIKE = 'a reply with zeros, such as RecordDict({"stats": MetricRecord({"counts": [0] * 10})})'


def secure_sum(
    grid: Grid,
    messages: Iterable[Message],
    *,
    like: RecordDict | None = None,
    timeout: float = 3600,
    charter: str | os.PathLike[str] | None = None,
    privacy: Privacy | None = None,
    norm: float | None = None,
    num_rounds: int | None = None,
    corrupt_clients: int | None = None,
    decryptors: int | None = None,
    committee: Sequence[int] | None = None,
    threshold: int | None = None,
    min_survivors: int | None = None,
    committee_timeout: float = 300,
) -> SumResult:
    """Send a query, and return the sum of the replies' arrays and metrics. Nodes need `nfsa_mod`.

        messages = [Message(RecordDict(), node, "query") for node in grid.get_node_ids()]
        rows = secure_sum(grid, messages).content["stats"]["rows"]

    The server sees no single reply. Without a privacy budget integers are exact, and floats are the
    exact sum, rounded once to float64. docs/guide/statistics.md has more.

    Args:
        grid: The ServerApp's.
        messages: One for each node, all of the type "query" or of one "query.ACTION".
        like: A reply with the names and shapes that all must have. Its values are not read. By
            default one node runs the query once more, and shows its names and shapes in clear.
            A charter or a privacy budget needs it.
        timeout: Seconds to wait for the nodes' replies.
        charter: The file from `nfsa charter --summed-replies`. Each call spends a round.
        privacy: The most that the whole run may reveal, by client. Earlier sums and training count.
        norm: With a budget, the Euclidean norm to which each node scales a longer reply down, all
            its arrays and metrics together. The noise grows with it.
        num_rounds: With `privacy`, the number of calls that share what is left of it: 1.
        corrupt_clients: As for `SecureStrategy`, like the next five.
        decryptors: The size of the committee.
        committee: The ids of the nodes that may be decryptors.
        threshold: The answers that unmask the sum.
        min_survivors: The fewest nodes whose sum may be unmasked.
        committee_timeout: Seconds to wait for keys or for answers.

    Raises:
        ValueError: An argument is wrong, or contradicts the charter. Nothing has been spent.
        nfsa.Error: The sum has failed, or the charter's rounds or the budget are spent.
    """
    messages, timeout = list(messages), _checks.positive("timeout", timeout)
    if isinstance(privacy, Privacy):
        check_queries(privacy)
        if charter is None:  # or some of the budget would be kept for evaluations
            privacy = replace(privacy, metrics={}, clip=None)
    options = Options(
        charter=charter,
        privacy=privacy,
        corrupt_clients=corrupt_clients,
        decryptors=decryptors,
        committee=committee,
        threshold=threshold,
        min_survivors=min_survivors,
        committee_timeout=committee_timeout,
    )
    aggregator = Aggregator.of(options)
    if aggregator.grouping:
        raise ValueError(
            "the charter has groups, and the total of a query needs every site in one sum: make "
            "another charter for the queries"
        )
    aggregator.query = _type_of(messages)
    _check_like(aggregator, like)
    norm, rounds = _norm(aggregator, norm), _rounds(aggregator, num_rounds)
    return Summation(aggregator, real_grid(grid), messages, timeout).run(like, norm, rounds)


def _type_of(messages: list[Message]) -> str:
    if not all(isinstance(message, Message) and message.has_content() for message in messages):
        raise TypeError('give secure_sum messages such as Message(RecordDict(), node, "query")')
    types = sorted({message.metadata.message_type for message in messages})
    if len(types) > 1 or any(category_of(message) != MessageType.QUERY for message in messages):
        raise ValueError(
            f'the messages have the types {types}: secure_sum takes one, "query" or '
            '"query.ACTION". SecureStrategy masks training and evaluation'
        )
    if len({message.metadata.dst_node_id for message in messages}) < len(messages):
        raise ValueError("two of the messages go to one node, which would count twice")
    return types[0] if types else MessageType.QUERY


def _check_like(aggregator: Aggregator, like: object) -> None:
    if like is None:
        if aggregator.study or aggregator.budget:
            raise ValueError(
                "under a charter or a privacy budget no node shows the names and shapes of its "
                f"reply, which can depend on its data: give like=, {_LIKE}"
            )
    elif not isinstance(like, RecordDict):
        raise TypeError(f"like is a {type(like).__name__}: give {_LIKE}")
    else:
        try:
            _native.check_query(numbers_of(like))
        except Error as error:
            raise ValueError(f"like cannot be summed: {error}") from None


def _norm(aggregator: Aggregator, norm: float | None) -> float:
    if aggregator.budget is None:
        if norm is not None:
            raise ValueError("norm has no effect without a privacy budget: leave it out")
        return 0
    if norm is None:
        raise ValueError(
            "under a privacy budget a sum needs norm=, the Euclidean norm to which each node's "
            "whole reply is clipped. For a histogram, the most rows that a node has will do. A "
            "budget's own clip is for training"
        )
    return _checks.positive("norm", norm)


def _rounds(aggregator: Aggregator, rounds: int | None) -> int:
    if rounds is None:
        return 1
    if aggregator.study or not aggregator.budget:
        raise ValueError(
            "num_rounds has no effect under a charter or without privacy=: leave it out"
        )
    return _checks.count("num_rounds", rounds, least=1)
