"""Letting a strategy, which computes with NumPy, configure the rounds of a model in bfloat16."""

from collections.abc import Callable, Iterable
from typing import Any

from flwr.app import ArrayRecord, Message, RecordDict

from nfsa.flower._messages.arrays import narrowed, widening


def configure_widened(
    configure: Callable[..., Iterable[Message]], /, *arguments: Any, **keywords: Any
) -> Iterable[Message]:
    """Call a strategy's method with a model that reads as float32. Its messages hold bfloat16."""
    given = (each for each in (*arguments, *keywords.values()) if isinstance(each, ArrayRecord))
    model = next(given, ArrayRecord())
    wide = widening(model)
    if wide is model:
        return configure(*arguments, **keywords)
    arguments = tuple(wide if each is model else each for each in arguments)
    keywords = {key: wide if each is model else each for key, each in keywords.items()}
    messages = list(configure(*arguments, **keywords))

    # Messages share their records, and the strategy may have kept those.
    records = {id(r): r for message in messages for r in message.content.array_records.values()}
    sent = {key: narrowed(record, model) for key, record in records.items()}
    for message in messages:
        content = message.content.items()
        message.content = RecordDict({name: sent.get(id(r), r) for name, r in content})
    return messages
