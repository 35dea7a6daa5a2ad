"""A task and its result, from the survey of a large model's ranges until the sum after it.

Flower may run each message in a new process, so they wait in context.state.
"""

import copy
from dataclasses import replace
from typing import Any

from flwr.app import ConfigRecord, Context, Message, RecordDict

from nfsa._errors import Error
from nfsa.flower._messages.envelope import UPLOAD, Envelope, Records
from nfsa.flower._native import Offer

_HEADER = "nfsa.surveyed"
_ROUND = "surveyed-round"
_TASK, _RESULT = f"{_HEADER}.task.", f"{_HEADER}.result."


def snapshot(envelope: Envelope) -> Records:
    """Return the app's records as they are before it runs. Their arrays' bytes are shared."""
    return {name: copy.deepcopy(record) for name, record in envelope.app.items()}


def check(envelope: Envelope, offer: Offer) -> None:
    """Refuse a kept result to any sum but the one after its survey: it must be in no other."""
    if _ROUND in envelope.fields and (offer.survey or offer.number != envelope.fields[_ROUND]):
        raise Error("the update from a survey is only for the sum that follows it in its round")


def keep(
    context: Context, envelope: Envelope, number: int, kind: str, task: Records, result: Records
) -> None:
    """Keep a round's task, which came in a message of the type `kind`, with its result."""
    fields: dict[str, Any] = {**envelope.fields, "type": kind, _ROUND: number}
    context.state[_HEADER] = ConfigRecord(fields | {"order": "\0".join(task)})
    for prefix, records in ((_TASK, task), (_RESULT, result)):
        for name, record in records.items():
            context.state[prefix + name] = record


def drop(context: Context) -> Records:
    """Forget what was kept, and return it."""
    if _HEADER not in context.state:
        return {}
    return {n: context.state.pop(n) for n in [*context.state] if n.startswith(_HEADER)}


def recall(request: Envelope, message: Message, context: Context) -> tuple[Envelope, Message]:
    """Return the kept task with the request's offer, and the app's reply to it. It works once."""
    kept = drop(context)
    fields = dict(kept.pop(_HEADER, {}))
    if (fields.get("type"), fields.get("version")) != (
        message.metadata.message_type,
        request.version,
    ):
        raise Error("this node has no update from a survey: it has probably restarted")
    task = {name: kept[_TASK + name] for name in str(fields["order"]).split("\0")}
    result = {n.removeprefix(_RESULT): r for n, r in kept.items() if n.startswith(_RESULT)}
    whole = replace(request, step=UPLOAD, fields=fields, app=RecordDict(task))
    return whole, Message(RecordDict(result), reply_to=message)
