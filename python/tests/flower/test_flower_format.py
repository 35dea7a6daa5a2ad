"""The plugin's messages, as an earlier build wrote them: version 1, 2 under a charter, and 3 with a
privacy budget and no charter; 5 for a thaw, 6 and 7 for a compact run, and 8 for groups.

To print a round for a new version, run this file with python/ on PYTHONPATH. For one under a
charter, give it a folder with study.charter and the identities a.key, b.key and c.key. For one
with a budget, give it "private", and for a version from 5 on, its number.
"""

import hashlib
import json
import shutil
import sys
import tempfile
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

TESTDATA = Path(__file__).with_name("testdata")
STUDY = TESTDATA / "study-v2"
NODE = 1001
STEPS = ["key", "upload", "answer"]
BUDGET = nfsa.Privacy(8, metrics={"loss": (0, 2)})


def make_grid(nodes, ledgers=None, study=STUDY):
    """Return nodes that are under the study's charter if they have a folder for ledgers."""
    grid = MessageApi().grid(nodes)
    for context, name in zip(grid.contexts.values(), "abc" if ledgers else "", strict=False):
        context.run_config.update({"rounds": 1, "note": "zürich"})
        context.node_config["nfsa-charter"] = str(study / "study.charter")
        context.node_config["nfsa-identity"] = str(shutil.copy(study / f"{name}.key", ledgers))
        (ledgers / f"{name}.key").chmod(0o600)
    return grid


def record(ledgers=None, study=STUDY, private=False):
    """Return what one node was asked and what it replied, and its state before it answered."""
    grid, saved = make_grid(3, ledgers, study), {}

    def note_state(node, request):
        saved["state"] = encode(grid.contexts[NODE].state)

    grid.silent = note_state
    terms = {"charter": study / "study.charter"} if ledgers else {"committee": [NODE]}
    terms |= {"privacy": BUDGET} if private else {"max_metrics": 1}
    MessageApi().run(grid, model={"w": np.zeros(2, np.float32)}, **terms)
    for delivery in (d for exchange in grid.exchanges for d in exchange if d.node == NODE):
        pair = {"request": delivery.request.content, "reply": delivery.reply.content}
        saved[step_of(delivery.request)] = {name: encode(content) for name, content in pair.items()}
    return saved


def record_lean(version):
    """Return the same for each step's last message in two rounds, with the state before each."""

    def fit(client, arrays):
        w, clock = arrays
        moves = version > 5 or clock[0] > 0
        return [w + moves * np.float32(client + 1), clock + 1], 10, {}

    def note_state(node, request):
        if node == NODE:
            states[step_of(request)] = encode(grid.contexts[NODE].state)

    grid, states, saved = MessageApi().grid(6 if version == 8 else 3, fit=fit), {}, {}
    grid.silent = note_state
    terms = {
        "compact": version in (6, 7),
        "groups": 2 if version == 8 else None,
        **({"privacy": BUDGET} if version == 7 else {"max_metrics": 1}),
    }
    model = {"w": np.zeros((16, 16), np.float32), "clock": np.zeros(1, np.float32)}
    MessageApi().run(grid, None, 2, model, committee=[NODE], **terms)
    for d in (d for exchange in grid.exchanges for d in exchange if d.node == NODE):
        pair = {"request": encode(d.request.content), "reply": encode(d.reply.content)}
        saved[step_of(d.request)] = {"state": states[step_of(d.request)], **pair}
    return saved


def encode(content):
    return json_format.MessageToDict(serde.recorddict_to_proto(content))


def load(*path, version=1):
    saved = json.loads((TESTDATA / f"messages-v{version}.json").read_bytes())
    for name in path:
        saved = saved[name]
    return serde.recorddict_from_proto(json_format.ParseDict(saved, RecordDict()))


def ask(content, ledgers=None, version=1):
    grid = make_grid(1, ledgers)
    grid.contexts[NODE].state = load("state", version=version)
    grid.contexts[NODE].state.pop("nfsa.account", None)  # which has the saved upload already
    (reply,) = grid.send_and_receive([Message(content, NODE, "train", ttl=43200)])
    return reply


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("step", STEPS)
def test_a_node_replies_as_it_did(step, version, tmp_path):
    request = load(step, "request", version=version)
    reply = ask(request, tmp_path if version == 2 else None, version)
    got = envelope.open_reply(reply, step, version)
    want = envelope.unseal(load(step, "reply", version=version))
    added = {"reads": 7} if step != "answer" and version != 3 else {}
    assert dict(got.fields) == {**want.fields, **added}
    assert len(got.payload) == len(want.payload)
    assert (got.payload == want.payload) == (step != "upload")  # a mask is never used twice


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_server_asks_as_it_did(version, tmp_path):
    now = record(tmp_path if version == 2 else None, private=version == 3)
    for step in STEPS:
        got = serde.recorddict_from_proto(json_format.ParseDict(now[step]["request"], RecordDict()))
        want = load(step, "request", version=version)
        assert list(got) == list(want)
        assert dict(got["nfsa"]) == dict(want["nfsa"])


@pytest.mark.parametrize("version", [5, 6, 7, 8])
def test_both_sides_of_a_thaw_a_compact_run_or_groups_do_as_they_did(version):
    now = record_lean(version)
    assert list(now) == STEPS + ["thaw"] * (version == 5)
    for step in now:
        request, reply = (load(step, part, version=version) for part in ("request", "reply"))
        new = serde.recorddict_from_proto(json_format.ParseDict(now[step]["request"], RecordDict()))
        assert list(new) == list(request)
        assert dict(new["nfsa"]) == dict(request["nfsa"])

        grid, want = make_grid(1), envelope.unseal(reply)
        grid.apps[NODE] = MessageApi().app([nfsa_mod], lambda _, arrays: (arrays, 10, {}))
        grid.contexts[NODE].state = load(step, "state", version=version)
        (got,) = grid.send_and_receive([Message(request, NODE, "train")])
        got = envelope.open_reply(got, step, want.version)
        assert dict(got.fields) == dict(want.fields)
        assert len(got.payload) == len(want.payload)
        assert (got.payload == want.payload) == (step == "answer")


def test_the_label_is_as_the_page_specifies():
    def items(*each):
        return sized(b"".join(each), len(each))

    def sized(data, size=None):
        return (len(data) if size is None else size).to_bytes(8, "little") + data

    def item(name, kind, text="", *inner):
        return b"".join(sized(field.encode()) for field in (name, kind, text)) + items(*inner)

    def sha256(*parts):
        return hashlib.sha256(b"".join(parts)).digest()

    config = items(item("note", "str", "zürich"), item("rounds", "int", "1"))
    run = sha256(b"nfsa v2 flower run\0", (7).to_bytes(8, "little"), config)
    assert load("key", "reply", version=2)["nfsa"]["run"] == run

    request = envelope.unseal(load("upload", "request", version=2))
    header = items(
        *(item("type", "str", "train"), item("group", "str")),
        *(item("ttl", "float", "40e5180000000000"), item("model", "str", "arrays")),
        *(item("weight", "str", "num-examples"), item("squares", "bool", "0")),
    )
    shape = item("shape", "list", "", item("", "int", "2"))
    about = item("dtype", "str", "float32"), shape, item("stype", "str", "numpy.ndarray")
    settings = item("server-round", "int", "1"), item("lr", "float", "3fe0000000000000")
    records = items(
        item("arrays", "ArrayRecord", "", item("w", "Array", "", *about)),
        item("config", "ConfigRecord", "", *settings),
    )
    data = sized(request.app["arrays"]["w"].data)
    task = sha256(b"nfsa v2 flower task\0", run, header, records, data)
    digest = bytes.fromhex(request.fields["charter"].replace("-", ""))
    bound = sha256(b"nfsa v1 charter task\0", digest, task)
    terms, round_ = request.payload[5 + 3 * 96 : -178], request.payload[-178:]
    assert sha256(b"nfsa stage context v1\0", bound, terms) == round_[18:50]


def test_a_node_reads_the_account_that_it_kept():
    grid = make_grid(1)
    grid.contexts[NODE].state = load("state", version=3)
    (reply,) = grid.send_and_receive([Message(load("upload", "request", version=3), NODE, "train")])
    assert "its privacy budget is spent" in reply.error.reason


@pytest.mark.parametrize(("version", "claimed"), [(1, 3), (3, 1)])
def test_an_offer_has_noise_only_in_its_version(version, claimed):
    request = load("upload", "request", version=version)
    request["nfsa"]["version"] = claimed
    assert "noise in version 3 of the format, and in no other" in ask(request).error.reason


@pytest.mark.parametrize(("version", "claimed"), [(1, 8), (8, 1)])
def test_an_offer_is_a_groups_only_in_its_version(version, claimed):
    request = load("upload", "request", version=version)
    request["nfsa"]["version"] = claimed
    assert "a group's in version 8 of the format, and in no other" in ask(request).error.reason


def test_a_node_refuses_another_version():
    request = load("upload", "request")
    request["nfsa"]["version"] = 9
    assert "install the same release" in ask(request).error.reason


def test_the_server_refuses_another_version(api):
    def newer(message, context, call_next):
        reply = call_next(message, context)
        reply.content["nfsa"]["version"] = 9
        return reply

    with pytest.raises(nfsa.Error, match="version 9 of the plugin's format"):
        api.run(api.grid(3, [newer, nfsa_mod]))


@pytest.mark.parametrize("step", ["upload", "answer"])
@pytest.mark.parametrize("lost", ["nfsa.payload", "step"])
def test_a_node_refuses_an_incomplete_request(step, lost):
    request = load(step, "request")
    del (request if lost in request else request["nfsa"])[lost]
    reason = ask(request).error.reason
    assert reason.startswith("nfsa_mod: ")
    assert "ClientApp failed" not in reason


if __name__ == "__main__" and "".join(sys.argv[1:]).isdecimal():
    print(json.dumps(record_lean(int(sys.argv[1])), indent=1))
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        private = sys.argv[1:] == ["private"]
        under = (Path(folder), Path(sys.argv[1]).resolve()) if sys.argv[1:] and not private else ()
        print(json.dumps(record(*under, private=private), indent=1))
