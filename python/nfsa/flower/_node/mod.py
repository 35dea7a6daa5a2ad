"""The node's side: a client that masks its update, and a decryptor when it is asked to be one."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from logging import ERROR, WARNING

from flwr.app import ConfigRecord, Context, Message, MessageType, RecordDict
from flwr.common import MessageTypeLegacy, log

from nfsa._errors import Decline, Error
from nfsa.flower import _checks, _native
from nfsa.flower._messages import arrays, metrics
from nfsa.flower._messages.envelope import (
    ANSWER,
    KEY,
    UPLOAD,
    Envelope,
    category_of,
    refuse,
    seal,
    unseal,
)
from nfsa.flower._messages.report import Form, Report

_Next = Callable[[Message, Context], Message]

# Records in context.state. A decryptor belongs to one run. The mark of training lasts as long as
# the state does, because so may a trained model that the app keeps there.
_DECRYPTOR = "nfsa.decryptor"
_TRAINED = "nfsa.trained"

_APP_FAILED = "the ClientApp failed; the cause may be private, so it is only in the node's log"
_HOW_TO_MASK = "wrap the strategy in nfsa.flower.SecureStrategy, or use nfsa.flower.NFSAWorkflow"


@dataclass(frozen=True, kw_only=True)
class NFSAMod:
    """`nfsa_mod` with a node's own terms, which the server's settings cannot lower.

    Attributes:
        min_threshold: Refuse a round that fewer decryptors than this could unmask.
        min_survivors: Refuse a round that could unmask the sum of fewer clients than this.
        mask_evaluation: Refuse to evaluate unless the results are masked too.
    """

    min_threshold: int = 1
    min_survivors: int = 2
    mask_evaluation: bool = False

    def __post_init__(self) -> None:
        """Refuse terms that would let a single update out."""
        _checks.count("min_threshold", self.min_threshold, least=1)
        _checks.count("min_survivors", self.min_survivors, least=2)

    def __call__(self, message: Message, context: Context, call_next: _Next) -> Message:
        """Handle one message. Nothing from training reaches the reply but the masked upload."""
        try:
            envelope = unseal(message.content)
            if envelope is not None:
                return Message(self._step(envelope, message, context, call_next), reply_to=message)
            self._allow_plain(category_of(message), context)
            return _call_app(message, context, call_next)
        except (Error, Decline) as refusal:
            log(ERROR, "nfsa_mod: %s", refusal)
            return refuse(message, str(refusal))
        except Exception as error:  # Flower would send its text to the server.
            log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
            return refuse(message, _APP_FAILED)

    def _allow_plain(self, category: str, context: Context) -> None:
        if category == MessageType.TRAIN:
            raise Error(f"the server asks for an unmasked training result: {_HOW_TO_MASK}")
        if category == MessageType.EVALUATE and self.mask_evaluation:
            raise Error(
                "the server asks for an unmasked evaluation: give SecureStrategy "
                "mask_evaluation=True, or use NFSAWorkflow.evaluate as the evaluate_workflow"
            )
        if category == MessageTypeLegacy.GET_PARAMETERS and _TRAINED in context.state:
            raise Error(
                "get_parameters would show this node's model after training: "
                "give the strategy initial_parameters"
            )

    def _step(
        self, envelope: Envelope, message: Message, context: Context, call_next: _Next
    ) -> RecordDict:
        terms = _native.Terms(self.min_threshold, self.min_survivors)
        if envelope.step == KEY:
            decryptor, key = _native.decryptor_key(_load_decryptor(context))
            _save_decryptor(context, decryptor)
            return seal(KEY, key)
        if envelope.step == ANSWER:
            if not (decryptor := _load_decryptor(context)):
                raise Error("this node has no decryptor key: it has probably restarted")
            decryptor, answer, spent = _native.answer(decryptor, envelope.payload, terms)
            _save_decryptor(context, decryptor)
            return seal(ANSWER, answer, spent=spent)
        if envelope.step == UPLOAD:
            return seal(UPLOAD, _upload(envelope, terms, message, context, call_next))
        raise Error(f"unknown step {envelope.step!r:.40}")


nfsa_mod = NFSAMod()
"""The client mod, for both of Flower's APIs. It goes first in the list of mods."""


def _load_decryptor(context: Context) -> bytes:
    record = context.state.config_records.get(_DECRYPTOR)
    state = record.get(str(context.run_id)) if record else None
    return state if isinstance(state, bytes) else b""


def _save_decryptor(context: Context, state: bytes) -> None:
    # The key and the record of answers are one value, so neither can be restored without the other.
    context.state[_DECRYPTOR] = ConfigRecord({str(context.run_id): state})


def _upload(
    envelope: Envelope, terms: _native.Terms, message: Message, context: Context, call_next: _Next
) -> bytes:
    record = envelope.get("model", str)
    if record not in envelope.app.array_records:
        raise Error(f"the message has no ArrayRecord named {record!r}")
    model = arrays.tensors_of(envelope.app.array_records[record])
    with closing(_native.Offer(envelope.payload, model, terms)) as offer:
        form = Form(record, envelope.get("weight", str), offer.evaluate)
        category = MessageType.EVALUATE if offer.evaluate else MessageType.TRAIN
        if category_of(message) != category:
            raise Error(f"the offer is for {category!r}, and the message is of another type")
        if not offer.evaluate:
            context.state[_TRAINED] = ConfigRecord({"trained": True})
        message.content = envelope.app
        reply = _run_app(message, context, call_next)
        report = form.read(reply)
        numbers, unsent = _numbers(report, envelope.get("squares", bool))
        if unsent := [*unsent, *reply]:
            log(WARNING, "nfsa_mod: only numbers can be masked, so these are not sent: %s", unsent)
        update = [] if report.arrays is None else arrays.as_update(report.arrays, model)
        return offer.upload(update, report.weight, numbers)


def _call_app(message: Message, context: Context, call_next: _Next) -> Message:
    """Return the app's reply. Its failures must not pass for ours, which are sent."""
    try:
        return call_next(message, context)
    except Error as error:
        raise RuntimeError("the ClientApp raised an exception") from error


def _run_app(message: Message, context: Context, call_next: _Next) -> RecordDict:
    """Return a copy of the content of the app's reply."""
    reply = _call_app(message, context, call_next)
    if reply.has_error():
        raise RuntimeError(f"the ClientApp replied with an error: {reply.error.reason}")
    return RecordDict(dict(reply.content))


def _numbers(report: Report, squares: bool) -> tuple[dict[str, float], list[str]]:
    numbers, unsent = metrics.flatten(report.metrics)
    if report.loss is not None:
        numbers[metrics.LOSS] = float(report.loss)
    if report.arrays is not None and metrics.NORM_BIT in numbers and report.weight:
        numbers[metrics.CLIPPED] = (numbers[metrics.NORM_BIT] != 0) / report.weight
    if squares:
        numbers[metrics.WEIGHT] = float(report.weight)
    return numbers, unsent
