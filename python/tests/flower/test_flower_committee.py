"""Who decrypts, how many exchanges that takes, and what happens when decryptors are lost."""

import copy

import pytest
from flower_apps import (
    asked,
    assert_close,
    damaging,
    initial,
    plain_mean,
    rounds_of,
    step_of,
    steps,
)
from flwr.app import RecordDict

import nfsa
from nfsa.flower import nfsa_mod


def after_round(grid, number, change):
    """Call change() once, as soon as the given round is over."""
    list_nodes, done = grid.get_node_ids, []

    def get_node_ids():
        over = [e for e in grid.exchanges if step_of(e[0].request) == "answer"]
        if len(over) >= number and not done:
            done.append(change())
        return list_nodes()

    grid.get_node_ids = get_node_ids


@pytest.mark.parametrize(("nodes", "size"), [(3, 3), (4, 4), (9, 5), (12, 7)])
def test_two_exchanges_a_round_and_one_for_keys(api, nodes, size):
    grid = api.grid(nodes)
    api.run(grid, rounds=3)
    assert steps(grid) == ["key"] + ["upload", "answer"] * 3
    assert [len(members) for members in asked(grid, "answer")] == [size] * 3
    assert all(0 < timeout <= 3600 for timeout in grid.timeouts)


def test_a_member_that_leaves_is_replaced(api):
    grid = api.grid(8)
    after_round(grid, 1, lambda: grid.connected.remove(min(asked(grid, "answer")[0])))
    got = api.run(grid, rounds=3)

    first, second, third = asked(grid, "answer")
    assert first - second == {min(first)}
    assert len(second) == 5
    assert third == second
    assert steps(grid).count("key") == 2
    rest = [node - 1001 for node in grid.connected]
    assert_close(got.arrays, rounds_of(range(8), rest, rest))


def test_a_restarted_member_costs_no_round(api, caplog):
    grid = api.grid(5)
    after_round(grid, 1, lambda: grid.contexts[1003].state.clear())
    got = api.run(grid, rounds=3)
    assert_close(got.arrays, rounds_of(*[range(5)] * 3))
    assert "node 1003 gave no answer: nfsa_mod: this node has no decryptor key" in caplog.text
    assert asked(grid, "key")[1:] == [{1003}]


def test_a_named_committee_is_refilled_from_its_spares_alone(api):
    grid = api.grid(8)
    grid.silent = lambda node, request: node == 1002 and step_of(request) == "answer"
    api.run(grid, rounds=2, committee=[1002, 1004, 1006, 1008], decryptors=3)
    assert asked(grid, "answer") == [{1002, 1004, 1006}, {1004, 1006, 1008}]
    assert set().union(*asked(grid, "key")) == {1002, 1004, 1006, 1008}


def test_the_threshold_does_not_fall_with_the_committee(api, caplog):
    grid = api.grid(8)
    after_round(grid, 1, lambda: grid.connected.difference_update({1001, 1002, 1003}))
    got = api.run(grid, rounds=2, committee=range(1001, 1006), committee_timeout=0.01)
    assert steps(grid) == ["key", "upload", "answer"]
    assert "round 2 is skipped: 2 nodes can be decryptors and threshold is 3" in caplog.text
    assert_close(got.arrays, rounds_of(range(8)))


def test_the_committee_is_asked_again_only_for_the_same_set(api):
    grid = api.grid(6)
    missed = []

    def silent(node, request):
        if step_of(request) == "answer" and node < 1004 and node not in missed:
            missed.append(node)
            return True
        return False

    grid.silent = silent
    got = api.run(grid, committee=range(1001, 1006))
    assert asked(grid, "answer") == [set(range(1001, 1006)), {1001, 1002, 1003}]
    requests = [d.request.content["nfsa.payload"] for e in grid.exchanges[2:] for d in e]
    assert len({record["bytes"].data for record in requests}) == 1
    assert_close(got.arrays, rounds_of(range(6)))


def test_too_few_answers_skip_the_round_and_the_run_goes_on(api):
    grid = api.grid(8)
    grid.silent = lambda node, request: node < 1004 and step_of(request) == "answer"
    got = api.run(grid, rounds=2, committee=range(1001, 1009), decryptors=5)
    assert list(got.train) == [2]
    assert_close(got.arrays, rounds_of(range(8)))


def test_too_few_uploads_are_never_unmasked(api):
    grid = api.grid(5)
    grid.silent = lambda node, request: node > 1002 and step_of(request) == "upload"
    assert_close(api.run(grid).arrays, initial().values(), 0)
    assert steps(grid) == ["key", "upload"]


def test_a_node_that_never_gives_a_key_is_asked_ever_less_often(api):
    grid = api.grid(5)
    grid.silent = lambda node, request: node == 1001
    api.run(grid, rounds=10)
    assert steps(grid).count("key") == 4  # in rounds 1, 2, 4 and 8


def test_a_run_without_a_committee_stops(api):
    grid = api.grid(5)
    grid.silent = lambda node, request: node > 1002
    with pytest.raises(nfsa.Error, match="2 nodes can be decryptors and threshold is 3"):
        api.run(grid)


@pytest.mark.parametrize("step", ["key", "upload", "answer"])
def test_a_truncated_reply_costs_only_its_node(api, step, caplog):
    got = api.run(api.grid(5, [damaging(step, lambda data: data[:-1]), nfsa_mod]))
    assert f"node 1002 gave no {step}" in caplog.text
    assert_close(got.arrays, plain_mean([0, 2, 3, 4] if step == "upload" else range(5)))


def test_a_wrong_answer_is_corrected(api, caplog):
    def zero_some(data):
        return data[:-200] + bytes(100) + data[-100:]

    grid = api.grid(6, [damaging("answer", zero_some), nfsa_mod])
    got = api.run(grid, rounds=2, committee=range(1001, 1007), decryptors=5)
    assert "the share of node 1002 was wrong" in caplog.text
    assert 1002 in asked(grid, "answer")[1], "a client could be to blame"
    assert_close(got.arrays, rounds_of(range(6), range(6)))


def test_a_key_belongs_to_one_run(api):
    grid = api.grid(3)
    api.run(grid)
    request = grid.exchanges[-1][0].request
    assert grid.send_and_receive([copy.deepcopy(request)])[0].has_content()

    grid.set_run(type(grid.run)(run_id=8))
    assert "no decryptor key" in grid.send_and_receive([request])[0].error.reason
    api.run(grid)
    given = [d.reply for e in grid.exchanges if step_of(e[0].request) == "key" for d in e]
    assert len({reply.content["nfsa.payload"]["bytes"].data for reply in given}) == 6


def test_a_decryptor_remembers_across_processes_which_set_it_answered(api):
    """The same offer goes out twice, and the second time one client's upload is left out."""
    from nfsa.flower import _native
    from nfsa.flower._messages import envelope

    grid = api.grid(4)
    requests = []
    request = _native.Attempt.request

    def note(attempt):
        requests.append(request(attempt))
        return requests[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_native.Attempt, "request", note)
        api.run(grid)
    other_set = requests[0][:-1] + bytes([requests[0][-1] ^ 1])
    content = RecordDict(envelope.seal("answer", other_set))
    (reply,) = grid.send_and_receive([grid.create_message(content, "train", 1001, "")])
    assert "already answered" in reply.error.reason
