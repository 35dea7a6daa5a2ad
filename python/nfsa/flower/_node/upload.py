"""Running the app on a request to upload, and masking what it returns."""

import math
import secrets
import time
from dataclasses import replace
from logging import WARNING
from typing import Any

from flwr.app import ArrayRecord, Context, Message, MessageType, Metadata
from flwr.common import log
from flwr.common.constant import SUPERLINK_NODE_ID

from nfsa._core.tensor import Tensor
from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._messages import arrays, metrics
from nfsa.flower._messages.envelope import Envelope, Records
from nfsa.flower._messages.report import Form, Report
from nfsa.flower._node import state, surveyed
from nfsa.flower._node.handlers import Next

_COUNTS = ("num-examples", "num_examples")  # Flower's names, in its two APIs


def model_of(envelope: Envelope) -> list[Tensor]:
    """Return the model in a request to upload."""
    name = envelope.get("model", str)
    if not isinstance(record := envelope.app.get(name), ArrayRecord):
        raise Error(f"the message has no ArrayRecord named {name!r}")
    return arrays.tensors_of(record)


def upload(
    offer: _native.Offer,
    model: list[Tensor],
    envelope: Envelope,
    message: Message,
    context: Context,
    call_next: Next,
) -> bytes:
    """Give the app the message with only its own records, and return the masked result."""
    surveyed.check(envelope, offer)
    form = begin_task(offer, envelope, message.metadata, context)
    message.content, kind = envelope.app, message.metadata.message_type
    task = surveyed.snapshot(envelope) if offer.survey else {}
    reply = run_app(message, context, call_next)
    result = dict(reply)
    report = _without_count(form.read(reply)) if offer.grouped else form.read(reply)
    numbers, unsent = _numbers(report, envelope.get("squares", bool))
    if unsent := [*unsent, *reply]:
        log(WARNING, "nfsa_mod: only numbers can be masked, so these are not sent: %s", unsent)
    update = [] if report.arrays is None else arrays.as_update(report.arrays, model)
    masked = offer.upload(update, report.weight, numbers)
    if offer.survey:
        surveyed.keep(context, envelope, offer.number, kind, task, result)
    if offer.frozen:
        state.keep(context, offer.keep(envelope.payload, model, update, report.weight))
    return masked


def begin_task(offer: _native.Offer, envelope: Envelope, sent: Metadata, context: Context) -> Form:
    """Check that a message is of its offer's kind, and return the form of the app's reply."""
    form = Form(envelope.get("model", str), envelope.get("weight", str), offer.evaluate)
    category = MessageType.EVALUATE if offer.evaluate else MessageType.TRAIN
    if sent.message_type.partition(".")[0] != category:
        raise Error(f"the offer is for {category!r}, and the message is of another type")
    if not offer.evaluate:
        state.mark_trained(context)
    return form


def for_app(sent: Metadata, envelope: Envelope, context: Context, query: str = "") -> Message:
    """Return a new message for the app, so that nothing it changes there reaches the reply.

    The server has chosen only what a charter's label binds. A `query` is the message's type.
    """
    metadata = Metadata(
        run_id=context.run_id,
        message_id=secrets.token_hex(16),
        src_node_id=SUPERLINK_NODE_ID,
        dst_node_id=context.node_id,
        reply_to_message_id="",
        group_id=sent.group_id,
        created_at=time.time(),
        ttl=sent.ttl,
        message_type=query or sent.message_type,
    )
    parts: Any = {"content": envelope.app, "metadata": metadata}
    return Message(**parts)


def call_app(message: Message, context: Context, call_next: Next) -> Message:
    """Return the app's reply. Its failures must not pass for ours, which are sent."""
    try:
        return call_next(message, context)
    except Error as error:
        raise RuntimeError("the ClientApp raised an exception") from error


def run_app(message: Message, context: Context, call_next: Next) -> Records:
    """Return a copy of the content of the app's reply."""
    reply = call_app(message, context, call_next)
    if reply.has_error():
        raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
    return dict(reply.content.items())


def _without_count(report: Report) -> Report:
    """Return a report from which no number of examples follows: a few deals would reveal it."""
    others = {name: value for name, value in report.metrics.items() if name not in _COUNTS}
    weight = 1 if 0 < report.weight < math.inf else report.weight  # which is then refused
    return replace(report, weight=weight, metrics=others)


def _numbers(report: Report, squares: bool) -> tuple[dict[str, float], list[str]]:
    numbers, unsent = metrics.flatten(report.metrics)
    if report.loss is not None:
        numbers[metrics.LOSS] = float(report.loss)
    if report.arrays is not None and metrics.NORM_BIT in numbers and report.weight:
        numbers[metrics.CLIPPED] = (numbers[metrics.NORM_BIT] != 0) / report.weight
    if squares:
        numbers[metrics.WEIGHT] = float(report.weight)
    return numbers, unsent
