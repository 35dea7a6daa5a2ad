"""The three steps on a node under a charter. The rules are the core's."""

import secrets
import time
from contextlib import closing
from typing import Any

from flwr.app import Context, Message, Metadata, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID

from nfsa._errors import Error
from nfsa.flower._charter import Party
from nfsa.flower._messages.envelope import ANSWER, CHARTERED, KEY, UPLOAD, Envelope, seal
from nfsa.flower._messages.task import Fields, run_of, task_of
from nfsa.flower._node.state import load_decryptor, save_decryptor
from nfsa.flower._node.upload import Next, model_of, upload


def step(
    party: Party, envelope: Envelope, message: Message, context: Context, call_next: Next
) -> RecordDict:
    """Return the content of the reply to one of the plugin's requests."""
    own = party.fingerprint
    if envelope.version != CHARTERED:
        raise Error(
            f"the server has no charter, and this node has charter {own}: give its file to "
            "SecureStrategy or NFSAWorkflow as charter="
        )
    if (servers := envelope.get("charter", str)) != own:
        raise Error(f"the server has charter {servers[:80]!r}, and this node has {own!r}")

    if envelope.step == KEY:
        decryptor, said = party.introduce(load_decryptor(context, own), run_of(context))
        if decryptor:
            save_decryptor(context, decryptor, own)
        fields: Fields = {"site": said.site, "last-round": said.last_round, "run": said.run}
        return seal(KEY, said.seat, None, version=CHARTERED, **fields)
    if envelope.step == ANSWER:
        decryptor, answer, spent = party.answer(load_decryptor(context, own), envelope.payload)
        save_decryptor(context, decryptor, own)
        return seal(ANSWER, answer, version=CHARTERED, spent=spent)
    if envelope.step == UPLOAD:
        masked = _upload(party, envelope, message.metadata, context, call_next)
        return seal(UPLOAD, masked, version=CHARTERED)
    raise Error(f"unknown step {envelope.step!r:.40}")


def _upload(
    party: Party, envelope: Envelope, metadata: Metadata, context: Context, call_next: Next
) -> bytes:
    fields: Fields = {
        "model": envelope.get("model", str),
        "weight": envelope.get("weight", str),
        "squares": envelope.get("squares", bool),
    }
    model, task = model_of(envelope), task_of(metadata, fields, envelope.app)
    with closing(party.accept(envelope.payload, model, task, run_of(context))) as offer:
        offer.spend()  # Flower reports every failure, so a failure must cost the round.
        for key in sorted(context.run_config):  # into the order in which it was hashed
            context.run_config[key] = context.run_config.pop(key)
        return upload(offer, model, envelope, _as_bound(metadata, context), context, call_next)


def _as_bound(sent: Metadata, context: Context) -> Message:
    """Return a message for the app in which the server has chosen only what the label binds."""
    metadata = Metadata(
        run_id=context.run_id,
        message_id=secrets.token_hex(16),
        src_node_id=SUPERLINK_NODE_ID,
        dst_node_id=context.node_id,
        reply_to_message_id="",
        group_id=sent.group_id,
        created_at=time.time(),
        ttl=sent.ttl,
        message_type=sent.message_type,
    )
    parts: Any = {"content": RecordDict(), "metadata": metadata}
    return Message(**parts)
