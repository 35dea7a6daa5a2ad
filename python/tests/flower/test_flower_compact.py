"""compact=True: smaller uploads, and no wrong model."""

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, assert_close, hold, step_of, steps
from flwr.app import Context, RecordDict
from flwr.server import ServerAppComponents, ServerConfig

import nfsa
from nfsa.flower import NFSAWorkflow, SecureServerApp, SecureStrategy, nfsa_mod
from nfsa.flower._messages import envelope
from nfsa.flower._server.momentum import Momentum

STEP = 0.01


def model():
    """The last array is a clock, from which a client reads the round."""
    return {"w": np.zeros((200, 250), np.float32), "clock": np.zeros(1)}


def training(scales=(), metrics=1):
    """Return training in which clients agree, and take steps of a size that goes by the round."""

    def fit(client, arrays):
        w, clock = arrays
        scale = dict(scales).get(round(clock[0]) + 1, 1)
        step = STEP * scale * np.random.default_rng(1).normal(size=w.shape)
        numbers = {f"m{i}": float(i) for i in range(metrics)}
        return [(w + step).astype(w.dtype), clock + 1], 100 + client, numbers

    return fit


def play(api, grid, rounds, strategy=None, **options):
    return api.run(grid, strategy, rounds, model(), **options)


def sizes(grid, kind="train"):
    found = (e[0] for e in grid.exchanges if step_of(e[0].request) == "upload")
    return [d.bytes_up for d in found if d.request.metadata.message_type == kind]


def assert_near(got, steps):
    """Rounding adds about 0.15 of a step a round, and 50,000 values show that to 0.3%."""
    want = steps * STEP * np.random.default_rng(1).normal(size=got.arrays[0].shape)
    assert 1e-5 * STEP < np.std(got.arrays[0] - want) < 0.3 * STEP


def test_uploads_shrink_and_the_mean_stays_near(api):
    exact, compact = (api.grid(4, fit=training()) for _ in range(2))
    play(api, exact, 2)
    got = play(api, compact, 3, compact=True)
    assert_near(got, 3)
    assert got.arrays[1] == pytest.approx(3)
    assert sizes(compact)[-1] < 0.4 * sizes(exact)[-1]
    assert {e[0].request.content["nfsa"]["version"] for e in compact.exchanges} == {6}


def test_a_server_fn_app_takes_it():
    api = LegacyApi()
    parts = ServerAppComponents(strategy=api.strategy(model=model()), config=ServerConfig(2))
    app = SecureServerApp(server_fn=lambda _: parts, settings_fn=lambda _: {"compact": True})
    grid = api.grid(3, fit=training())
    app(grid, Context(grid.run.run_id, 1, {}, RecordDict(), {}))
    assert sizes(grid)[-1] < 100_000


def test_training_and_evaluation_each_have_the_room_that_their_metrics_need(api):
    found = {}
    for count in (1, 25):
        grid = api.grid(3, fit=training(metrics=count))
        strategy = api.strategy(model=model(), fraction_evaluate=1)
        got = play(api, grid, 3, strategy, compact=True, mask_evaluation=True)
        assert got.train[3] == pytest.approx({f"m{i}": i for i in range(count)})
        assert got.evaluation[3]["accuracy"] == pytest.approx(got.evaluation[1]["accuracy"])
        found[count] = sizes(grid, "evaluate")
    assert found[1][2] < found[1][0]
    assert found[25] == pytest.approx(found[1], abs=20)


def test_rounds_close_at_enough(api):
    grid = api.grid(5, fit=training())
    hold(grid, [1005], "upload")
    assert_near(play(api, grid, 3, compact=True, enough=4, committee=[1001, 1002, 1003]), 3)


def test_a_budget_takes_no_more_bits(api):
    options = {"privacy": nfsa.Privacy(500, clip=5), "mask_evaluation": True}
    exact, compact = (api.grid(4, fit=training()) for _ in range(2))
    want, got = play(api, exact, 1, **options), play(api, compact, 1, compact=True, **options)
    step = STEP * np.random.default_rng(1).normal(size=(200, 250))
    # Each deviation is known to 0.3%.
    assert np.std(got.arrays[0] - step) == pytest.approx(np.std(want.arrays[0] - step), rel=0.05)
    assert sizes(compact)[0] < sizes(exact)[0]
    assert {e[0].request.content["nfsa"]["version"] for e in compact.exchanges} == {7}


def test_the_charter_decides(api, notary):
    legacy = isinstance(api, LegacyApi)
    first = list(model().values()) if legacy else model()
    exact = notary.charter(first, name="exact.charter")
    with pytest.raises(ValueError, match="compact is True, but the charter has none"):
        NFSAWorkflow(charter=exact, compact=True)
    compact = notary.charter(first, "--compact")
    with pytest.raises(ValueError, match="compact is False, but the charter has True"):
        NFSAWorkflow(charter=compact, compact=False)
    grid = notary.swear_in(api.grid(3, fit=training()), "abc")
    assert_near(play(api, grid, 3, charter=compact, mask_evaluation=legacy), 3)
    assert sizes(grid)[-1] < 100_000


@pytest.mark.parametrize(
    ("scale", "why"), [(1000, "outgrew its range"), (1e-4, "rounding noise drowned")]
)
def test_a_skipped_array_keeps_its_values_and_is_named(api, scale, why, caplog):
    got = play(api, api.grid(8, fit=training({2: scale})), 2, compact=True)
    assert_close(got.arrays[:1], play(api, api.grid(8, fit=training()), 1).arrays[:1], 1e-8)
    assert got.arrays[1] == pytest.approx(2)
    (warning,) = (text for text in caplog.messages if "keep their values in round 2" in text)
    assert why in warning
    assert warning.endswith("['w']" if isinstance(api, MessageApi) else "['0']")


@pytest.mark.parametrize(
    ("kind", "settings"), [("FedAvgM", {"server_momentum": 0.9}), ("FedAdam", {"tau": 1e-3})]
)
def test_momentum_waits_for_a_skipped_array(api, kind, settings, monkeypatch):
    def after(rounds, scales):
        strategy = api.strategy(kind, model(), **settings)
        grid = api.grid(8, fit=training(scales))
        return play(api, grid, rounds, strategy, compact=True, buffers=[clock]).arrays[0]

    clock = "clock" if isinstance(api, MessageApi) else "1"
    first = after(1, {})
    assert_close([after(2, {2: 1000})], [first], 1e-8)
    # With no change in round 3 either, only the momentum of round 1 can move it.
    assert np.corrcoef((after(3, {2: 1000, 3: 0}) - first).flat, first.flat)[0, 1] > 0.9
    monkeypatch.setattr(Momentum, "pause", lambda *_: None)
    assert np.std(after(2, {2: 1000}) - first) > 0.5 * np.std(first)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"compact": True, "fixed_range": 5}, "fixed_range has no effect with compact=True"),
        ({"compact": True, "bits": 16}, "bits has no effect with compact=True"),
        ({"compact": "false"}, "compact is 'false': it must be True or False"),
    ],
)
def test_settings_that_contradict_it_are_refused(options, text):
    NFSAWorkflow(compact=True, bits=24, privacy=nfsa.Privacy(8))
    with pytest.raises(ValueError, match=text):
        NFSAWorkflow(**options)


def test_flowers_clipping_is_refused():
    api = MessageApi()
    wrapper = api.strategies.DifferentialPrivacyClientSideFixedClipping(api.strategy(), 1, 1, 3)
    SecureStrategy(wrapper)
    with pytest.raises(ValueError, match="leave compact out, or use privacy="):
        SecureStrategy(wrapper, compact=True)


@pytest.mark.parametrize("old", [1, 2, 4])
def test_an_old_node_is_told_to_upgrade(api, old, caplog, pause):
    def released(message, context, call_next):
        if context.node_id >= 1001 + old:
            return call_next(message, context)
        return envelope.refuse(  # in the words of the first release
            message,
            "the message is in version 6 of the plugin's format, and its receiver reads version 1: "
            "install the same release of nfsa on the server and the nodes",
        )

    grid, text = api.grid(4, [released, nfsa_mod], training()), "too old for compact=True: upgrade"
    if old == 1:
        assert_near(play(api, grid, 2, compact=True, decryptors=3), 2)
        assert text in caplog.text
        return
    with pytest.raises(nfsa.Error, match=f"(?s)cannot start.*node 100[12].*{text}"):
        play(api, grid, 2, compact=True, decryptors=3)
    assert "answer" not in steps(grid)
