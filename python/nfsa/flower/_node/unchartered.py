"""The steps on a node without a charter, which holds the server only to its own terms."""

from contextlib import closing
from functools import partial

from flwr.app import Context, Message, RecordDict

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._messages.envelope import (
    ANSWER,
    CHARTERED,
    COMPACT_PRIVATE,
    COMPACT_VERSIONS,
    GROUPED,
    KEY,
    NOISED_VERSIONS,
    PRIVATE,
    QUERIES,
    READS,
    READS_UP_TO,
    SHAPES,
    SUM,
    THAW,
    THAWING,
    UPLOAD,
    Envelope,
    seal,
)
from nfsa.flower._node import state
from nfsa.flower._node.config import NodeConfig
from nfsa.flower._node.private import Site, Training
from nfsa.flower._node.query import Query
from nfsa.flower._node.upload import model_of, upload


def step(
    terms: _native.Terms,
    config: NodeConfig,
    envelope: Envelope,
    message: Message,
    context: Context,
    site: Site,
) -> RecordDict:
    """Return the content of the reply to one of the plugin's requests."""
    if (version := envelope.version) == CHARTERED:
        raise Error(
            "the run has a charter, and this node has none: its operator must give the paths "
            "nfsa-charter and nfsa-identity in the SuperNode's --node-config"
        )
    reads = {} if version in (*NOISED_VERSIONS, QUERIES, GROUPED) else {READS: READS_UP_TO}
    if envelope.step == KEY:
        decryptor, key = _native.decryptor_key(state.load_decryptor(context))
        state.save_decryptor(context, decryptor)
        return seal(KEY, key, None, version=version, **reads)
    if envelope.step == ANSWER:
        if not (decryptor := state.load_decryptor(context)):
            raise Error("this node has no decryptor key: it has probably restarted")
        decryptor, answer, spent = _native.answer(decryptor, envelope.payload, terms)
        state.save_decryptor(context, decryptor)
        return seal(ANSWER, answer, version=version, spent=spent)
    if envelope.step == UPLOAD and version not in (QUERIES, THAWING):
        masked = _upload(terms, config, envelope, message, context, site)
        return seal(UPLOAD, masked, None, version=version, **reads)
    if envelope.step == THAW and version == THAWING:
        # Once only: sums over two sets of clients would differ by some clients' updates.
        if (kept := state.drop_kept(context)) is None:
            raise Error("this node has no update with frozen arrays: it has probably restarted")
        with closing(_native.Offer.parse_thaw(envelope.payload, kept, terms)) as offer:
            return seal(THAW, offer.upload_thaw(), version=version)
    if envelope.step == SUM and version == QUERIES:
        query = Query(site, envelope, message, context)
        with closing(_native.Offer.parse_query(envelope.payload, terms)) as offer:
            masked = query.upload(offer, partial(_spend, offer, config, context))
        return seal(SUM, masked, version=version)
    if envelope.step == SHAPES and version == QUERIES:
        if config.limits:
            raise Error(
                "this node sends nothing without noise, not even the shapes of its reply: give "
                "secure_sum privacy=, norm= and like="
            )
        return seal(SHAPES, b"", Query(site, envelope, message, context).shapes(), version=version)
    raise Error(f"unknown step {envelope.step!r:.40}")


def _spend(offer: _native.Offer, config: NodeConfig, context: Context) -> float:
    before = state.load_account(context)
    account, epsilon = offer.afford(config.limits.caps, config.ledger_dir, before)
    if account:
        state.save_account(context, account)
    return epsilon


def _upload(
    terms: _native.Terms,
    config: NodeConfig,
    envelope: Envelope,
    message: Message,
    context: Context,
    site: Site,
) -> bytes:
    model, sent = model_of(envelope), message.metadata
    compact = envelope.version in COMPACT_VERSIONS
    with closing(_native.Offer.parse(envelope.payload, model, terms, compact)) as offer:
        noised = COMPACT_PRIVATE if compact else PRIVATE
        if (offer.private is not None) != (envelope.version == noised):
            raise Error(f"an offer has noise in version {noised} of the format, and in no other")
        if offer.grouped != (envelope.version == GROUPED):
            raise Error(
                f"an offer is a group's in version {GROUPED} of the format, and in no other"
            )
        site.check(offer, sent)
        spend = partial(_spend, offer, config, context)
        if offer.private:
            return Training(site, offer, model, envelope, sent, context).upload(spend)
        if config.limits.caps:
            spend()  # which it refuses
        return upload(offer, model, envelope, message, context, site.app.call)
