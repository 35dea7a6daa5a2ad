"""A large model's first round finds its ranges in a short sum, and uploads no more than others."""

from contextlib import suppress

import numpy as np
import pytest
from flower_apps import MessageApi, assert_close, step_of, steps

from nfsa.flower import _native, nfsa_mod
from nfsa.flower._node import surveyed

LARGE = 1 << 20
SURVEY = ["upload", "answer", "surveyed", "answer"]


def model(dtype=np.float32):
    return {"w": np.zeros(LARGE, dtype), "b": np.zeros(3, np.float32)}


def counted(calls):
    def fit(client, arrays):
        calls.append(client)
        return [a + (client + 1) for a in arrays], client + 1, {"loss": float(client)}

    return fit


def uploaded(grid):
    """Return what the first node has sent in each step that has an update."""
    asked = ("upload", "surveyed")
    return [e[0].bytes_up for e in grid.exchanges if step_of(e[0].request) in asked]


def assert_all(arrays, value, tolerance=1e-6):
    assert_close(arrays, [np.full(a.shape, value) for a in model().values()], tolerance)


def test_the_first_round_trains_once_and_uploads_what_later_ones_do(api):
    grid = api.grid(6, fit=counted(calls := []))
    got = api.run(grid, rounds=2, model=model(), committee=[1001, 1002, 1003])
    assert_all(got.arrays, 2 * 91 / 21, 1e-4)
    assert got.train[1]["loss"] == pytest.approx(70 / 21)
    assert steps(grid) == ["key", "key", *SURVEY, "upload", "answer"]
    survey, first, later = uploaded(grid)
    assert survey + first < 1.2 * later
    assert len(calls) == 12
    assert all(d.bytes_down < 1000 for d in grid.exchanges[4])
    assert not [name for c in grid.contexts.values() for name in c.state if "surveyed" in name]


def test_a_node_may_drop_out_between_the_two_sums(api):
    grid = api.grid(4, fit=counted([]))
    grid.silent = lambda node, request: node == 1004 and step_of(request) == "surveyed"
    assert_all(api.run(grid, model=model()).arrays, 14 / 6)


def test_a_node_sends_its_kept_update_once(api):
    refusals = []

    def twice(message, context, call_next):
        again = step_of(message) == "surveyed"
        content, reply = message.content, call_next(message, context)
        if again:
            message.content = content
            refusals.append(call_next(message, context).error.reason)
        return reply

    api.run(api.grid(3, [twice, nfsa_mod], counted([])), model=model())
    assert len(refusals) == 3
    assert all("no update from a survey" in reason for reason in refusals)


@pytest.mark.parametrize("cheat", [{"survey": True}, {"number": 2}], ids=str)
def test_a_kept_update_goes_into_no_other_sum(cheat, monkeypatch, caplog):
    """A server would get the same peaks twice, and could leave one node out of the second sum."""

    class Cheating(_native.Attempt):
        def __init__(self, peaks=None, **terms):
            super().__init__(**terms | (cheat if peaks else {}))

    monkeypatch.setattr(_native, "Attempt", Cheating)
    api = MessageApi()
    for guarded in (False, True):
        with monkeypatch.context() as patch, suppress(Exception):  # the cheat's mean is of no use
            if not guarded:
                patch.setattr(surveyed, "check", lambda *_: None)
            grid = api.grid(3, fit=counted([]))
            api.run(grid, model=model())
        assert [d.reply.has_error() for d in grid.exchanges[3]] == [guarded] * 3
    assert "only for the sum that follows it" in caplog.text


def test_a_node_of_a_release_without_surveys_gets_none(api):
    def released(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 1002:
            reply.content["nfsa"].pop("reads", None)
        return reply

    grid = api.grid(3, [released, nfsa_mod], counted([]))
    assert_all(api.run(grid, model=model()).arrays, 14 / 6)
    assert "surveyed" not in steps(grid)


def test_float16_goes_up_in_about_its_own_size(api):
    grid = api.grid(3, fit=counted([]))
    assert_all(api.run(grid, model=model(np.float16)).arrays, 14 / 6, 3e-3)
    assert uploaded(grid)[-1] < 1.2 * 2 * LARGE


def test_a_charter_allows_the_survey_and_narrow_slots(api, notary):
    first = model(np.float16)
    charter = notary.charter(first if isinstance(api, MessageApi) else [*first.values()])
    grid = notary.swear_in(api.grid(3, fit=counted([])), "abc")
    assert_all(api.run(grid, model=first, charter=charter).arrays, 14 / 6, 3e-3)
    assert steps(grid) == ["key", *SURVEY]
    assert uploaded(grid)[-1] < 1.2 * 2 * LARGE
    assert "whose peaks may go ahead" in " ".join(
        notary.run("fl-client", "charter", charter).split()
    )
    with pytest.raises(ValueError, match="leave bits out"):
        api.run(grid, model=first, charter=charter, bits=24)
