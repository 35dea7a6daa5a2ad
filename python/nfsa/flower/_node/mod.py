"""The node's side: a client that masks its update, and a decryptor when it is asked to be one."""

from contextlib import closing
from dataclasses import dataclass
from logging import ERROR

from flwr.app import Context, Message, MessageType, RecordDict
from flwr.common import MessageTypeLegacy, log

from nfsa._errors import Decline, Error, LocalError
from nfsa.flower import _checks, _native
from nfsa.flower._charter import Party
from nfsa.flower._messages.envelope import (
    ANSWER,
    CHARTERED,
    KEY,
    UPLOAD,
    Envelope,
    category_of,
    refuse,
    seal,
    unseal,
)
from nfsa.flower._node import chartered
from nfsa.flower._node.config import charter_paths
from nfsa.flower._node.state import has_trained, load_decryptor, save_decryptor
from nfsa.flower._node.upload import Next, call_app, model_of, upload

_APP_FAILED = "the ClientApp failed; the cause may be private, so it is only in the node's log"
_HOW_TO_MASK = "wrap the strategy in nfsa.flower.SecureStrategy, or use nfsa.flower.NFSAWorkflow"


@dataclass(frozen=True, kw_only=True)
class NFSAMod:
    """`nfsa_mod` with a node's own terms, which the server's settings cannot lower.

    If the node config has `nfsa-charter` and `nfsa-identity`, the mod holds the server to that
    charter as well.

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

    def __call__(self, message: Message, context: Context, call_next: Next) -> Message:
        """Handle one message. Nothing from training reaches the reply but the masked upload."""
        try:
            envelope = unseal(message.content)
            if paths := charter_paths(context.node_config):
                with closing(Party(paths, self._terms())) as party:
                    if envelope is not None:
                        content = chartered.step(party, envelope, message, context, call_next)
                        return Message(content, reply_to=message)
                    party.check_clear_reply(message.metadata.message_type)
            elif envelope is not None:
                return Message(self._step(envelope, message, context, call_next), reply_to=message)
            self._allow_plain(category_of(message), context)
            return call_app(message, context, call_next)
        except (Error, Decline) as refusal:
            log(ERROR, "nfsa_mod: %s", refusal)
            told = refusal.told if isinstance(refusal, LocalError) else str(refusal)
            return refuse(message, told)
        except Exception as error:  # Flower would send its text to the server.
            log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
            return refuse(message, _APP_FAILED)

    def _terms(self) -> _native.Terms:
        return _native.Terms(self.min_threshold, self.min_survivors)

    def _allow_plain(self, category: str, context: Context) -> None:
        if category == MessageType.TRAIN:
            raise Error(f"the server asks for an unmasked training result: {_HOW_TO_MASK}")
        if category == MessageType.EVALUATE and self.mask_evaluation:
            raise Error(
                "the server asks for an unmasked evaluation: give SecureStrategy "
                "mask_evaluation=True, or use NFSAWorkflow.evaluate as the evaluate_workflow"
            )
        if category == MessageTypeLegacy.GET_PARAMETERS and has_trained(context):
            raise Error(
                "get_parameters would show this node's model after training: "
                "give the strategy initial_parameters"
            )

    def _step(
        self, envelope: Envelope, message: Message, context: Context, call_next: Next
    ) -> RecordDict:
        if envelope.version == CHARTERED:
            raise Error(
                "the run has a charter, and this node has none: its operator must give the paths "
                "nfsa-charter and nfsa-identity in the SuperNode's --node-config"
            )
        terms = self._terms()
        if envelope.step == KEY:
            decryptor, key = _native.decryptor_key(load_decryptor(context))
            save_decryptor(context, decryptor)
            return seal(KEY, key)
        if envelope.step == ANSWER:
            if not (decryptor := load_decryptor(context)):
                raise Error("this node has no decryptor key: it has probably restarted")
            decryptor, answer, spent = _native.answer(decryptor, envelope.payload, terms)
            save_decryptor(context, decryptor)
            return seal(ANSWER, answer, spent=spent)
        if envelope.step == UPLOAD:
            model = model_of(envelope)
            with closing(_native.Offer.parse(envelope.payload, model, terms)) as offer:
                return seal(UPLOAD, upload(offer, model, envelope, message, context, call_next))
        raise Error(f"unknown step {envelope.step!r:.40}")


nfsa_mod = NFSAMod()
"""The client mod, for both of Flower's APIs. It goes first in the list of mods."""
