"""The steps on a node under a charter. The rules are the core's."""

from contextlib import closing

from flwr.app import Context, Message, Metadata, RecordDict

from nfsa._core.tensor import Tensor
from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._charter import Party
from nfsa.flower._messages.envelope import (
    ANSWER,
    CHARTERED,
    KEY,
    READS,
    READS_UP_TO,
    SHAPES,
    SUM,
    UPLOAD,
    Envelope,
    seal,
)
from nfsa.flower._messages.task import Fields, run_of, task_of
from nfsa.flower._node.private import Site, Training
from nfsa.flower._node.query import Query
from nfsa.flower._node.state import load_decryptor, save_decryptor
from nfsa.flower._node.upload import for_app, model_of, upload


def step(
    party: Party, envelope: Envelope, message: Message, context: Context, site: Site
) -> RecordDict:
    """Return the content of the reply to one of the plugin's requests."""
    own = party.fingerprint
    if envelope.version != CHARTERED:
        raise Error(
            f"the server has no charter, and this node has charter {own}: give its file to "
            "SecureStrategy, NFSAWorkflow or secure_sum as charter="
        )
    if (servers := envelope.get("charter", str)) != own:
        raise Error(f"the server has charter {servers[:80]!r}, and this node has {own!r}")

    reads = {} if party.private or "query" in envelope.fields else {READS: READS_UP_TO}
    if envelope.step == KEY:
        decryptor, said = party.introduce(load_decryptor(context, own), run_of(context))
        if decryptor:
            save_decryptor(context, decryptor, own)
        fields: Fields = {"site": said.site, "last-round": said.last_round, "run": said.run}
        return seal(KEY, said.seat, None, version=CHARTERED, **fields, **reads)
    if envelope.step == ANSWER:
        decryptor, answer, spent = party.answer(load_decryptor(context, own), envelope.payload)
        save_decryptor(context, decryptor, own)
        return seal(ANSWER, answer, version=CHARTERED, spent=spent)
    if envelope.step == UPLOAD:
        masked = _upload(party, envelope, message.metadata, context, site)
        return seal(UPLOAD, masked, None, version=CHARTERED, **reads)
    if envelope.step == SUM:
        query = Query(site, envelope, message, context)
        with closing(
            _accept(party, envelope, message.metadata, {"query": query.type}, [], context)
        ) as offer:
            return seal(SUM, query.upload(offer, offer.spend), version=CHARTERED)
    if envelope.step == SHAPES:
        raise Error("under a charter no node shows the shapes of its reply: give secure_sum like=")
    raise Error(f"unknown step {envelope.step!r:.40}")


def _accept(
    party: Party,
    envelope: Envelope,
    sent: Metadata,
    fields: Fields,
    model: list[Tensor],
    context: Context,
) -> _native.Offer:
    task = task_of(sent, fields, envelope.app)
    offer = party.accept(envelope.payload, model, task, run_of(context))
    for key in sorted(context.run_config):  # into the order in which it was hashed
        context.run_config[key] = context.run_config.pop(key)
    return offer


def _upload(
    party: Party, envelope: Envelope, sent: Metadata, context: Context, site: Site
) -> bytes:
    fields: Fields = {
        "model": envelope.get("model", str),
        "weight": envelope.get("weight", str),
        "squares": envelope.get("squares", bool),
    }
    model = model_of(envelope)
    with closing(_accept(party, envelope, sent, fields, model, context)) as offer:
        site.check(offer, sent)
        if offer.private:
            return Training(site, offer, model, envelope, sent, context).upload(offer.spend)
        offer.spend()  # Flower reports every failure, so a failure must cost the round.
        message = for_app(sent, envelope, context)
        return upload(offer, model, envelope, message, context, site.app.call)
