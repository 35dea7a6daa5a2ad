"""Version 1 of the plugin's messages, as an earlier build wrote them.

To record a round for a new version, run this file with python/ on PYTHONPATH.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from flower_apps import MessageApi, step_of
from flwr.app import Message
from flwr.common import serde
from flwr.proto.recorddict_pb2 import RecordDict
from google.protobuf import json_format

import nfsa
from nfsa.flower import nfsa_mod
from nfsa.flower._messages import envelope

FIXTURE = Path(__file__).with_name("testdata") / f"messages-v{envelope.VERSION}.json"
NODE = 1001


def record():
    """Return what one node was asked and what it replied, and its state before it answered."""
    api, saved = MessageApi(), {}
    grid = api.grid(3)

    def note_state(node, request):
        saved["state"] = encode(grid.contexts[NODE].state)

    grid.silent = note_state
    api.run(grid, model={"w": np.zeros(2, np.float32)}, committee=[NODE], max_metrics=1)
    for delivery in (d for exchange in grid.exchanges for d in exchange if d.node == NODE):
        pair = {"request": delivery.request.content, "reply": delivery.reply.content}
        saved[step_of(delivery.request)] = {name: encode(content) for name, content in pair.items()}
    return saved


def encode(content):
    return json_format.MessageToDict(serde.recorddict_to_proto(content))


def load(*path):
    saved = json.loads(FIXTURE.read_bytes())
    for name in path:
        saved = saved[name]
    return serde.recorddict_from_proto(json_format.ParseDict(saved, RecordDict()))


def ask(content):
    grid = MessageApi().grid(1)
    grid.contexts[NODE].state = load("state")
    (reply,) = grid.send_and_receive([Message(content, NODE, "train")])
    return reply


@pytest.mark.parametrize("step", ["key", "upload", "answer"])
def test_a_node_replies_as_it_did(step):
    got = envelope.open_reply(ask(load(step, "request")), step)
    want = envelope.unseal(load(step, "reply"))
    assert dict(got.fields) == dict(want.fields)
    assert len(got.payload) == len(want.payload)
    assert (got.payload == want.payload) == (step != "upload")  # a mask is never used twice


def test_the_server_asks_as_it_did():
    now = record()
    for step in ("key", "upload", "answer"):
        got = serde.recorddict_from_proto(json_format.ParseDict(now[step]["request"], RecordDict()))
        want = load(step, "request")
        assert list(got) == list(want)
        assert dict(got["nfsa"]) == dict(want["nfsa"])


def test_a_node_refuses_another_version():
    request = load("upload", "request")
    request["nfsa"]["version"] = 3
    assert "install the same release" in ask(request).error.reason


def test_the_server_refuses_another_version(api):
    def newer(message, context, call_next):
        reply = call_next(message, context)
        reply.content["nfsa"]["version"] = 3
        return reply

    with pytest.raises(nfsa.Error, match="version 3 of the plugin's format"):
        api.run(api.grid(3, [newer, nfsa_mod]))


@pytest.mark.parametrize("step", ["upload", "answer"])
@pytest.mark.parametrize("lost", ["nfsa.payload", "step"])
def test_a_node_refuses_an_incomplete_request(step, lost):
    request = load(step, "request")
    del (request if lost in request else request["nfsa"])[lost]
    reason = ask(request).error.reason
    assert reason.startswith("nfsa_mod: ")
    assert "ClientApp failed" not in reason


if __name__ == "__main__":
    FIXTURE.write_text(json.dumps(record(), indent=1) + "\n")
