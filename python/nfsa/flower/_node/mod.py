"""The node's side: a client that masks its update, and a decryptor when it is asked to be one."""

import time
from contextlib import closing
from dataclasses import dataclass
from logging import ERROR

from flwr.app import Context, Message, MessageType
from flwr.common import MessageTypeLegacy, log

from nfsa import _checks
from nfsa._errors import Decline, Error, LocalError
from nfsa._privacy import Unit
from nfsa.flower import _native
from nfsa.flower._charter import Party
from nfsa.flower._messages.envelope import (
    ANSWER,
    KEY,
    NOISED_VERSIONS,
    SURVEYED,
    THAW,
    category_of,
    refuse,
    unseal,
)
from nfsa.flower._node import chartered, surveyed, unchartered
from nfsa.flower._node.config import Limits, NodeConfig
from nfsa.flower._node.handlers import App, Next
from nfsa.flower._node.private import Site, TrainerFn
from nfsa.flower._node.state import drop_kept, has_trained
from nfsa.flower._node.upload import call_app

_APP_FAILED = "the ClientApp failed; the cause may be private, so it is only in the node's log"
_HOW_TO_MASK = "wrap the strategy in nfsa.flower.SecureStrategy, or use nfsa.flower.NFSAWorkflow"


@dataclass(frozen=True, kw_only=True)
class NFSAMod:
    """`nfsa_mod` with a node's own terms, which the server's settings cannot lower.

    If the node config has `nfsa-charter` and `nfsa-identity`, the mod holds the server to that
    charter as well. It may also have `nfsa-max-epsilon`, `nfsa-max-delta`, `nfsa-dp-unit` and
    `nfsa-upload-after`.

    Attributes:
        min_threshold: Refuse a round that fewer decryptors than this could unmask.
        min_survivors: Refuse a round that could unmask the sum of fewer clients than this.
        mask_evaluation: Refuse to evaluate unless the results are masked too.
        mask_queries: Refuse a query unless it comes from `secure_sum`.
        max_epsilon: Spend no more than this, and send nothing without noise. It counts a charter's
            study, or else all runs, in the node config's `nfsa-ledger-dir`.
        max_delta: The delta at which that epsilon is counted: 1e-5.
        dp_unit: What it protects: "client", the default, or "example".
        upload_after: Upload so many seconds after each task arrives, to hide how long training
            takes, and send nothing without noise. Training that is late counts as none.
        trainer: A function from the node's Context to a trainer that clips by example, such as
            `nfsa.torch.Trainer`. A run by example needs it, and calls none of the app's functions.
    """

    min_threshold: int = 1
    min_survivors: int = 2
    mask_evaluation: bool = False
    mask_queries: bool = False
    max_epsilon: float | None = None
    max_delta: float | None = None
    dp_unit: Unit | None = None
    upload_after: float | None = None
    trainer: TrainerFn | None = None

    def __post_init__(self) -> None:
        """Refuse terms that would let a single update out, or that could not hold."""
        _checks.count("min_threshold", self.min_threshold, least=1)
        _checks.count("min_survivors", self.min_survivors, least=2)
        Limits.of(vars(self))
        if self.trainer is not None and not callable(self.trainer):
            raise TypeError(
                f"trainer is a {type(self.trainer).__name__}: give a function that makes it from "
                "the node's Context, as in trainer=lambda context: nfsa.torch.Trainer(...)"
            )

    def __call__(self, message: Message, context: Context, call_next: Next) -> Message:
        """Handle one message. Nothing from training reaches the reply but the masked upload."""
        return serve(self, message, context, App(call_next))


def serve(mod: NFSAMod, message: Message, context: Context, app: App) -> Message:
    """Return the reply to a message, which is a refusal if anything fails."""
    try:
        return _reply(mod, message, context, app)
    except (Error, Decline) as refusal:
        return refused(message, refusal)
    except Exception as error:  # Flower would send its text to the server.
        log(ERROR, "nfsa_mod: the ClientApp failed", exc_info=error)
        return refuse(message, _APP_FAILED)


def refused(message: Message, refusal: Error | Decline) -> Message:
    """Log why the node refuses, and return the reply with what the server may hear of that."""
    log(ERROR, "nfsa_mod: %s", refusal)
    return refuse(message, refusal.told if isinstance(refusal, LocalError) else str(refusal))


def under_budget(mod: NFSAMod, message: Message, context: Context) -> bool:
    """Report whether a privacy budget governs the message: the node's, a charter's or the run's."""
    config = _config(mod, context)
    if config.limits:
        return True
    if config.charter:
        with closing(Party(config.charter, _terms(mod), ())) as party:
            return party.private
    envelope = unseal(message.content)
    return envelope is not None and envelope.version in NOISED_VERSIONS


def _reply(mod: NFSAMod, message: Message, context: Context, app: App) -> Message:
    arrived, envelope = time.monotonic(), unseal(message.content)
    if envelope is not None and envelope.step == SURVEYED:
        envelope, result = surveyed.recall(envelope, message, context)
        app = App(lambda *_: result)
    if envelope is None or envelope.step not in (KEY, ANSWER, THAW):
        drop_kept(context)
        surveyed.drop(context)
    config, terms = _config(mod, context), _terms(mod)
    wary = bool(config.charter or config.limits)
    site = Site(app, mod.trainer, config.limits.upload_after, arrived, wary)
    if config.charter:
        with closing(Party(config.charter, terms, config.limits.caps)) as party:
            if envelope is not None:
                content = chartered.step(party, envelope, message, context, site)
                return Message(content, reply_to=message)
            party.check_clear_reply(message.metadata.message_type)
    elif envelope is not None:
        content = unchartered.step(terms, config, envelope, message, context, site)
        return Message(content, reply_to=message)
    _allow_plain(mod, config, category_of(message), context)
    return call_app(message, context, app.call)


def _config(mod: NFSAMod, context: Context) -> NodeConfig:
    return NodeConfig.of(context.node_config, Limits.of(vars(mod)))


def _terms(mod: NFSAMod) -> _native.Terms:
    return _native.Terms(mod.min_threshold, mod.min_survivors)


def _allow_plain(mod: NFSAMod, config: NodeConfig, category: str, context: Context) -> None:
    if config.limits:
        raise Error(
            f"the server asks for a reply to {category!r:.40} in clear, and this node sends "
            "nothing without noise: give SecureStrategy or NFSAWorkflow privacy=, and a first "
            "model, or give it to secure_sum"
        )
    if category == MessageType.TRAIN:
        raise Error(f"the server asks for an unmasked training result: {_HOW_TO_MASK}")
    if category == MessageType.EVALUATE and mod.mask_evaluation:
        raise Error(
            "the server asks for an unmasked evaluation: give SecureStrategy "
            "mask_evaluation=True, or use NFSAWorkflow.evaluate as the evaluate_workflow"
        )
    if category == MessageType.QUERY and mod.mask_queries:
        raise Error("the server asks for an unmasked reply to a query: use nfsa.flower.secure_sum")
    if category == MessageTypeLegacy.GET_PARAMETERS and has_trained(context):
        raise Error(
            "get_parameters would show this node's model after training: "
            "give the strategy initial_parameters"
        )


nfsa_mod = NFSAMod()
"""The client mod, for both of Flower's APIs. It goes first in the list of mods."""
