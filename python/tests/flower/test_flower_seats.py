"""The committee's size, and how it does without members that are slow."""

import logging
import re

import numpy as np
import pytest
from flower_apps import (
    asked,
    assert_close,
    damaging,
    hold,
    plain_mean,
    rounds_of,
    step_of,
    steps,
)

from nfsa.flower import nfsa_mod
from nfsa.flower._server import exchanges
from nfsa.flower._server.committee import size_for

SMALL = {"w": np.zeros(3)}


@pytest.fixture
def no_grace(monkeypatch):
    monkeypatch.setattr(exchanges, "_GRACE", dict.fromkeys(exchanges._GRACE, 0))


def thresholds(caplog):
    return [int(n) for n in re.findall(r"nfsa: decryptors .*, threshold (\d+)", caplog.text)]


def chance_of_loss(nodes, size):
    """Seat members one at a time, from nodes of which three in ten will drop out."""
    gone, lost = 3 * nodes // 10, np.zeros(size + 1)
    lost[0], so_far = 1, np.arange(size + 1)
    for seated in range(size):
        next_is_lost = lost * (gone - so_far) / (nodes - seated)
        lost += np.roll(next_is_lost, 1) - next_is_lost
    return lost[size - so_far < size // 2 + 1].sum()


def test_the_default_size_is_the_least_that_loses_under_one_round_in_fifty():
    assert chance_of_loss(100, 5) == pytest.approx(0.16, abs=0.005)
    for nodes in [*range(5, 200), 1000, 100_000]:
        size = size_for(nodes, 5)
        assert chance_of_loss(nodes, size) < 0.02
        assert all(chance_of_loss(nodes, smaller) >= 0.02 for smaller in range(5, size))
    assert {size_for(nodes, 5) for nodes in range(10)} == {5}


def test_a_run_seats_that_many_and_survives_what_five_would_not(api, caplog):
    def run(**options):
        def silent(node, request):  # three members, and so three nodes in ten
            if step_of(request) == "key":
                return False
            members = re.search(r"decryptors \[(.*)\]", caplog.text)[1].split(", ")
            return str(node) in members[:3]

        caplog.clear()
        grid = api.grid(10)
        grid.silent = silent
        return api.run(grid, **options).train

    caplog.set_level(logging.INFO)
    assert not run(decryptors=5)
    assert run()
    assert thresholds(caplog) == [4]


@pytest.mark.parametrize(
    ("options", "size", "threshold"),
    [
        ({"decryptors": 5}, 5, 3),
        ({"threshold": 4}, 5, 4),
        ({"committee": range(1001, 1004)}, 3, 2),
    ],
)
def test_a_committee_that_is_given_does_not_grow(api, options, size, threshold, caplog):
    caplog.set_level(logging.INFO)
    grid = api.grid(12)
    api.run(grid, model=SMALL, **options)
    assert len(asked(grid, "answer")[0]) == size
    assert thresholds(caplog) == [threshold]


def test_the_committee_grows_as_nodes_connect_and_its_threshold_never_falls(api, caplog):
    def connected():
        sums = steps(grid).count("answer")
        return list(range(1001, 1001 + [4, 20, 7, 7][sums]))

    caplog.set_level(logging.INFO)
    grid = api.grid(20)
    grid.get_node_ids = connected
    assert len(api.run(grid, rounds=3, model=SMALL).train) == 3
    assert [len(members) for members in asked(grid, "answer")] == [4, 11, 7]
    assert thresholds(caplog) == [3, 6, 6]


def test_the_threshold_follows_only_the_seats_that_are_taken(api):
    grid = api.grid(20)
    grid.silent = lambda node, request: node > 1004
    assert_close(api.run(grid).arrays, plain_mean(range(4)))


def test_a_slow_trainer_gives_its_seat_to_a_quicker_node(api, pause):
    def slow(node, request):
        if step_of(request) == "answer":
            grid.release(1001)  # so it is free, and only known to be slow
        return node == 1001 and step_of(request) == "upload"

    grid = api.grid(4)
    grid.slow = slow
    got = api.run(grid, rounds=3, enough=3, committee=range(1001, 1005), decryptors=3)
    assert asked(grid, "answer") == [{1002, 1003}, *[{1002, 1003, 1004}] * 2]
    assert asked(grid, "key")[1:] == [{1004}]
    assert_close(got.arrays, rounds_of(*[range(1, 4)] * 3))


def test_a_busy_member_that_is_needed_has_the_rounds_time_to_finish(api, pause, caplog):
    grid = api.grid(5)
    hold(grid, {1004, 1005}, "upload")
    pause(lambda: grid.release(1004))
    got = api.run(grid, enough=3, committee=[1003, 1004, 1005], committee_timeout=1e-9)
    assert_close(got.arrays, plain_mean(range(3)))
    assert "too slow" not in caplog.text


def test_without_enough_a_node_that_is_still_training_is_not_asked_for_a_key(api, pause):
    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    assert_close(api.run(grid, rounds=3).arrays, rounds_of(*[range(4)] * 3))
    assert steps(grid) == ["key", *["upload", "answer"] * 3]


@pytest.mark.parametrize("step", ["key", "answer"])
def test_a_node_that_is_busy_unseen_holds_nobody_up(api, step, no_grace, caplog):
    grid = api.grid(5)
    hold(grid, {1005}, step)
    got = api.run(grid, committee_timeout=1e6)
    assert_close(got.arrays, plain_mean(range(4 if step == "key" else 5)))
    assert f"gave no {step}" not in caplog.text


def test_the_wait_for_members_that_are_needed_has_a_deadline(api, caplog):
    grid = api.grid(5)
    hold(grid, {1003, 1004, 1005}, "answer")
    assert not api.run(grid, committee_timeout=0.01).train
    assert "2 of 5 decryptors answered and threshold is 3" in caplog.text


def test_a_late_answer_is_awaited_to_correct_a_wrong_one(api, pause, monkeypatch, caplog):
    def zero_some(data):
        return data[:-200] + bytes(100) + data[-100:]

    def finish(attempt):
        pause(lambda: grid.release(1005))
        return first_try(attempt)

    first_try = exchanges._native.Attempt.finish
    monkeypatch.setattr(exchanges._native.Attempt, "finish", finish)
    monkeypatch.setitem(exchanges._GRACE, "answer", 0)
    pause(lambda: None)
    grid = api.grid(5, [damaging("answer", zero_some), nfsa_mod])
    hold(grid, {1005}, "answer")
    assert_close(api.run(grid).arrays, plain_mean(range(5)))
    assert "the share of node 1002 was wrong" in caplog.text
