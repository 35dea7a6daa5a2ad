"""Arrays that nobody trains stay out of the uploads, and nothing is lost when they thaw."""

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, asked, assert_close, step_of, steps
from flwr.app import Message

from nfsa.flower import NFSAMod, _native, nfsa_mod
from nfsa.flower._messages import envelope

ROUND = ["upload", "answer"]
THAW = ["thaw", "answer"]


def model():
    """The last array is a clock, from which a client reads the round."""
    rng = np.random.default_rng(0)
    return {
        "lower": rng.normal(size=(100, 100)).astype(np.float32),
        "upper": rng.normal(size=(100, 100)),
        "codes": np.arange(100, dtype=np.int32),
        "head": rng.normal(size=10).astype(np.float32),
        "clock": np.zeros(1),
    }


def unfreezing(clients=range(9), calls=None, **first_rounds):
    """Return training that moves the head, and on some clients each array from its first round."""

    def fit(client, arrays):
        number, rng = round(arrays[-1][0]) + 1, np.random.default_rng(client)
        if calls is not None:
            calls.append(number)
        moved = dict(zip(model(), arrays, strict=True))
        thawed = [name for name, first in first_rounds.items() if number >= first]
        for name in ["head", *thawed * (client in clients)]:
            a = moved[name]
            step = 3 if name == "codes" else 0.01 * rng.normal(size=a.shape) - 0.05 * a
            moved[name] = (a + step).astype(a.dtype)
        moved["clock"] = moved["clock"] + 1
        return list(moved.values()), 100 + 7 * client, {"loss": float(number)}

    return fit


def play(api, grid, rounds, strategy=None, **options):
    return api.run(grid, strategy, rounds, model(), **options)


def plain(api, fit, rounds, nodes=4):
    # In place, Flower's legacy FedAvg scales integers to zero.
    settings = {"inplace": False} if isinstance(api, LegacyApi) else {}
    strategy = api.strategy(model=model(), **settings)
    return play(api, api.grid(nodes, [], fit), rounds, strategy, secure=False).arrays


def sizes(grid, step="upload"):
    return [e[0].bytes_up for e in grid.exchanges if step_of(e[0].request) == step]


def kept_bytes(grid):
    records = (context.state.get("nfsa.kept", {}) for context in grid.contexts.values())
    return [sum(len(array.data) for array in record.values()) for record in records]


@pytest.mark.parametrize("clients", [range(4), [2]], ids=["all thaw", "one thaws"])
def test_gradual_unfreezing_equals_plain_fedavg(api, clients, caplog):
    calls, schedule = [], {"upper": 3, "lower": 5}
    schedule |= {"codes": 5} if len(clients) == 4 else {}  # whose mean is then whole
    grid = api.grid(4, fit=unfreezing(clients, calls, **schedule))
    got = play(api, grid, 6)
    assert_close(got.arrays, plain(api, unfreezing(clients, **schedule), 6), 2e-6)
    assert [metrics["loss"] for metrics in got.train.values()] == pytest.approx(range(1, 7))
    assert steps(grid) == ["key", *ROUND * 3, *THAW, *ROUND * 2, *THAW, *ROUND]
    assert calls == [number for number in range(1, 7) for _ in range(4)]
    assert "keep their values" not in caplog.text
    _, frozen, _, half, _, whole = sizes(grid)
    assert frozen + 38_000 < half < whole - 38_000


def test_a_node_keeps_only_what_it_thawed_and_is_sent_no_model_again(api):
    grid, kept = api.grid(4, fit=unfreezing([1], upper=3)), []

    def note(node, request):
        if step_of(request) == "thaw":
            kept.append(kept_bytes(grid))

    grid.silent = note
    play(api, grid, 3)
    assert 0 < sorted(kept[0])[2] < 1000
    assert kept[0][1] == pytest.approx(2 * 80_000, abs=1000)
    assert kept_bytes(grid) == [0] * 4
    assert all(d.bytes_down < 1000 for d in grid.exchanges[-2])


def test_the_next_task_drops_what_was_kept(api):
    grid = api.grid(3, fit=unfreezing())
    play(api, grid, 2)
    assert all(kept_bytes(grid))
    play(api, grid, 2, api.strategy(model=model(), fraction_evaluate=1))
    assert not any(kept_bytes(grid))


def test_a_compact_run_fetches_a_thawed_array_exactly(api):
    grid = api.grid(4, fit=unfreezing(upper=3))
    got = play(api, grid, 3, compact=True)
    assert steps(grid)[-2:] == THAW
    assert_close(got.arrays, plain(api, unfreezing(upper=3), 3), 2e-6)


def test_the_second_sum_is_over_the_survivors_of_the_first(api):
    grid = api.grid(5, fit=unfreezing(upper=2))
    grid.slow = lambda node, request: node == 1005 and len(asked(grid, "upload")) == 1
    # Each node says with its key that it can freeze. The one that is late in round 1 could not.
    seats = {"committee": range(1001, 1006), "decryptors": 3, "committee_timeout": 0.5}
    got = play(api, grid, 2, enough=4, **seats)
    assert asked(grid, "thaw") == [{1001, 1002, 1003, 1004}]
    assert_close(got.arrays[1:2], plain(api, unfreezing(upper=2), 2)[1:2])


def test_a_client_that_shares_no_thawed_array_takes_part():
    def withholding(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 1001:
            del reply.content["arrays"]["upper"]
        return reply

    api, fit = MessageApi(), unfreezing(upper=2)
    grid = api.grid(4, [nfsa_mod, withholding], fit)
    got = play(api, grid, 2)
    trained = [fit(client, [*(model() | {"clock": np.ones(1)}).values()]) for client in (1, 2, 3)]
    want = np.average([t[0][1] for t in trained], axis=0, weights=[t[1] for t in trained])
    assert steps(grid)[-2:] == THAW
    assert_close([got.arrays[1]], [want])


def test_without_every_survivor_nothing_more_is_unmasked(api, caplog):
    grid = api.grid(5, fit=unfreezing(upper=2))
    grid.silent = lambda node, request: node == 1002 and step_of(request) == "thaw"
    got = play(api, grid, 2, committee_timeout=0.05)
    assert steps(grid)[-1] == "thaw"
    assert np.array_equal(got.arrays[1], model()["upper"])
    assert_close(got.arrays[3:], plain(api, unfreezing(upper=2), 2, 5)[3:])
    name = "upper" if isinstance(api, MessageApi) else "1"
    assert "4 of 5 clients uploaded" in caplog.text
    assert f"a client has changed them: ['{name}']" in caplog.text


def test_under_a_charter_a_thawed_array_waits_a_round(api, notary, caplog):
    legacy = isinstance(api, LegacyApi)
    notary.charter(list(model().values()) if legacy else model())
    grid = notary.swear_in(api.grid(3, fit=unfreezing(upper=2)), "abc")
    got = play(api, grid, 3, charter=notary.path, mask_evaluation=legacy)
    assert steps(grid) == ["key", *ROUND * 3]
    assert sizes(grid)[1] + 38_000 < sizes(grid)[2]
    assert not any(kept_bytes(grid))
    assert f"changed them: ['{1 if legacy else 'upper'}']" in caplog.text
    assert_close(got.arrays, plain(api, unfreezing(upper=3), 3, 3), 2e-6)


def test_nothing_freezes_while_a_node_has_not_said_that_it_can(api):
    def released(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 1003:
            reply.content["nfsa"].pop("reads", None)
        return reply

    new, mixed = (api.grid(3, [*mods, nfsa_mod], unfreezing()) for mods in ([], [released]))
    assert_close(play(api, new, 3).arrays, play(api, mixed, 3).arrays)
    assert sizes(new)[-1] + 76_000 < sizes(mixed)[-1]
    assert not any(kept_bytes(mixed))


def test_a_node_that_goes_back_to_an_old_release_misses_one_round(api):
    def downgraded(message, context, call_next):
        if context.node_id != 1004 or not asked(grid, "upload") or step_of(message) != "upload":
            return call_next(message, context)
        reply = call_next(message, context)
        del reply.content["nfsa"]["reads"]
        if "nfsa.kept" in context.state:
            return envelope.refuse(message, "the layout has version 4, and this program reads 1")
        return reply

    grid = api.grid(4, [downgraded, nfsa_mod], unfreezing())
    play(api, grid, 4)
    uploads = (e for e in grid.exchanges if step_of(e[0].request) == "upload")
    assert [sum(d.reply.has_error() for d in e) for e in uploads] == [0, 1, 0, 0]


@pytest.mark.parametrize("name", ["upper", "head"])
def test_the_second_sum_takes_no_array_that_was_in_the_first(name, monkeypatch, caplog):
    real = _native.Attempt

    def greedy(**terms):
        if terms.get("only"):  # it even knows that a node has an empty array in the head's place
            empty = _native.Tensor.of("head", np.zeros(0, np.float32))
            terms["model"] = [empty if t.name == "head" else t for t in terms["model"]]
            terms["only"] = [name]
        return real(**terms)

    monkeypatch.setattr(_native, "Attempt", greedy)
    api = MessageApi()
    grid = api.grid(3, fit=unfreezing(upper=2))
    play(api, grid, 2)
    refused = 'asks again for array "head", which was in the first sum' in caplog.text
    assert (refused, steps(grid)[-1]) == ((True, "thaw") if name == "head" else (False, "answer"))


def before_the_thaw(mod=nfsa_mod):
    """Return nodes that have not received their request for a second sum, and one such request."""
    api = MessageApi()
    grid = api.grid(3, [mod], unfreezing(upper=2))
    grid.silent = lambda node, request: step_of(request) == "thaw"
    play(api, grid, 2, committee_timeout=0.01)
    grid.silent = lambda node, request: False
    return grid, grid.exchanges[-1][0].request.content


def ask(grid, content):
    (reply,) = grid.send_and_receive([Message(content, 1001, "train")])
    return reply


def test_a_node_takes_part_in_one_second_sum_and_only_of_its_own_round():
    (grid, request), (other, _) = before_the_thaw(), before_the_thaw()
    assert envelope.open_reply(ask(grid, request), "thaw", 5).payload
    assert "no update with frozen arrays" in ask(grid, request).error.reason
    assert (
        "not for the frozen arrays of this node's last upload" in ask(other, request).error.reason
    )


def test_a_nodes_own_terms_hold_for_the_second_sum():
    grid, request = before_the_thaw()
    grid.apps[1001] = MessageApi().app([NFSAMod(min_survivors=4)])
    assert "accepts no less than 4" in ask(grid, request).error.reason
