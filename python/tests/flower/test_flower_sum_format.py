"""The messages of secure_sum, as an earlier build wrote them: version 4, and 2 under a charter.

To print them for a new version, run this file with python/ and python/tests on PYTHONPATH.
"""

import json
import shutil
import tempfile
from pathlib import Path

import pytest
from flower_apps import step_of
from flower_queries import ROWS, queries, query_grid
from flwr.app import Message
from flwr.common import serde
from flwr.proto.recorddict_pb2 import RecordDict
from google.protobuf import json_format
from test_flower_format import NODE, STUDY, TESTDATA, encode

from nfsa import Privacy
from nfsa.flower import secure_sum
from nfsa.flower._messages import envelope

CHARTER = TESTDATA / "queries.charter"  # with the roster of STUDY
CASES = {
    "exact": {"committee": [NODE]},
    "private": {"committee": [NODE], "like": ROWS, "privacy": Privacy(8), "norm": 50},
    "chartered": {"like": ROWS, "charter": CHARTER},
}


def make_grid(case, folder):
    grid = query_grid()
    for context, name in zip(grid.contexts.values(), "abc", strict=True):
        if case == "chartered":
            key = Path(shutil.copy(STUDY / f"{name}.key", folder))
            key.chmod(0o600)
            context.node_config.update({"nfsa-charter": str(CHARTER), "nfsa-identity": str(key)})
    return grid


def record(case, folder):
    """Return, for each step, one node's state before it, the request and the reply."""
    grid, saved = make_grid(case, folder), {}

    def note_state(node, request):
        if node == NODE:
            saved[step_of(request)] = {"state": encode(grid.contexts[NODE].state)}

    grid.silent = note_state
    secure_sum(grid, queries(grid, column="age"), **CASES[case])
    for d in (d for exchange in grid.exchanges for d in exchange if d.node == NODE):
        pair = {"request": encode(d.request.content), "reply": encode(d.reply.content)}
        saved[step_of(d.request)] |= pair
    return saved


def decode(saved):
    return serde.recorddict_from_proto(json_format.ParseDict(saved, RecordDict()))


def load(case):
    return json.loads((TESTDATA / "sums-v4.json").read_bytes())[case]


@pytest.mark.parametrize("case", CASES)
def test_a_node_replies_as_it_did(case, tmp_path):
    grid = make_grid(case, tmp_path)
    for step, saved in load(case).items():
        grid.contexts[NODE].state = decode(saved["state"])
        request = Message(decode(saved["request"]), NODE, "query.nfsa_sum", ttl=43200)
        (reply,) = grid.send_and_receive([request])
        want = envelope.unseal(decode(saved["reply"]))
        got = envelope.open_reply(reply, step, want.version)
        assert (dict(got.fields), encode(got.app)) == (dict(want.fields), encode(want.app))
        assert len(got.payload) == len(want.payload)
        assert (got.payload == want.payload) == (step not in ("key", "sum"))


@pytest.mark.parametrize("case", CASES)
def test_the_server_asks_as_it_did(case, tmp_path):
    now, before = record(case, tmp_path), load(case)
    assert list(now) == list(before)
    for step in now:
        got, want = decode(now[step]["request"]), decode(before[step]["request"])
        assert (list(got), dict(got["nfsa"])) == (list(want), dict(want["nfsa"]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as ledgers:
        print(json.dumps({case: record(case, ledgers) for case in CASES}, indent=1))
