"""A node under a privacy budget: what its replies show, and what it needs to clip by example."""

import logging
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest
from flower_apps import MessageApi, hold, replies, step_of
from flower_budgets import FAINT, moving
from flwr.app import ConfigRecord, Error, Message, RecordDict
from flwr.clientapp import ClientApp

import nfsa
from bench.local_grid import LocalGrid
from nfsa import Privacy
from nfsa._errors import Unsuited
from nfsa._node.flower_mods import without_masking
from nfsa.flower import NFSAMod, nfsa_mod
from nfsa.flower._messages import envelope

NODE = 1001
SMALL = {"w": np.zeros(4)}
SECRET = "patient 17"


@pytest.fixture(autouse=True)
def info(caplog):
    caplog.set_level(logging.INFO, "flwr")


def uploads(grid):
    return [d.reply for e in grid.exchanges for d in e if step_of(d.request) == "upload"]


def looks(reply):
    """Return all that the server sees of a reply, but for its masked bytes and its time."""
    about = reply.metadata.message_type, reply.metadata.group_id
    if reply.has_error():
        return about, reply.error.reason
    sealed = envelope.unseal(reply.content)
    return about, [*reply.content], dict(sealed.fields), len(sealed.payload)


def raising(error):
    def fail(*arguments):
        raise error

    return fail


def with_fit(fit):
    return lambda api: api.app([nfsa_mod], lambda client, arrays: fit(arrays))


def with_mod(mod):
    return lambda api: api.app([nfsa_mod, mod], moving(0.25))


def failing_lifespan(at_start):
    def make(api):
        app = api.app([nfsa_mod], moving(0.25))

        @app.lifespan()
        def _(context):
            if not at_start:
                yield
            raise OSError(SECRET)

        return app

    return make


FAULTS = {
    "raises": (with_fit(raising(ValueError(SECRET))), SECRET),
    "declines": (with_fit(raising(nfsa.Decline(SECRET))), SECRET),
    "error reply": (with_mod(lambda m, *_: Message(Error(0, SECRET), reply_to=m)), SECRET),
    "NaN": (with_fit(lambda arrays: ([arrays[0] + [9, 9, 9, np.nan]], 1, {})), "NaN or Inf"),
    "no examples": (with_fit(lambda arrays: ([arrays[0] + 9], 0, {})), "no examples"),
    "wrong shape": (with_fit(lambda arrays: ([np.full(5, 9.0)], 1, {})), "shape"),
    "empty reply": (with_mod(lambda m, *_: Message(RecordDict(), reply_to=m)), "noise alone"),
    "lifespan's start": (failing_lifespan(at_start=True), SECRET),
    "lifespan's end": (failing_lifespan(at_start=False), SECRET),
}


def run_with(api, app, **options):
    """Run one round in which the first node has the app, and three more move by a quarter."""
    grid = LocalGrid([app, *[api.app([nfsa_mod], moving(0.25))] * 3])
    (mean,) = api.run(grid, model=SMALL, **options).arrays
    return grid, 4 * mean.mean()  # with FAINT, the deviation is 0.022


@pytest.mark.parametrize("fault", FAULTS)
def test_a_failing_node_looks_like_any_other_and_sends_no_change(api, caplog, fault):
    make, logged = FAULTS[fault]
    if fault != "no examples":  # whose weight of 0 is masked
        grid, _ = run_with(api, make(api))
        assert len({repr(looks(reply)) for reply in uploads(grid)}) == 2
        caplog.clear()

    grid, total = run_with(api, make(api), privacy=FAINT)
    assert len({repr(looks(reply)) for reply in uploads(grid)}) == 1
    assert all(reply.has_content() for reply in replies(grid))
    assert "unmasked the sum of 4 of 4 clients" in caplog.text
    assert total == pytest.approx(0.75, abs=0.125)
    assert caplog.text.count("sending noise alone") == 1
    assert logged in caplog.text


def test_an_app_that_exits_sends_its_noise(api, caplog):
    _, total = run_with(api, with_fit(lambda arrays: sys.exit(SECRET))(api), privacy=FAINT)
    assert "unmasked the sum of 4 of 4 clients" in caplog.text
    assert total == pytest.approx(0.75, abs=0.125)


def test_a_failing_node_adds_its_whole_share(api):
    grid = api.grid(3, fit=raising(ValueError(SECRET)))
    model = {"w": np.zeros(20_000)}
    (noise,) = api.run(grid, model=model, privacy=Privacy(4.729, clip=1)).arrays
    assert noise.std() == pytest.approx(1.5**0.5 / 3, rel=0.04)


def adds_a_record(message, context, call_next):
    reply = call_next(message, context)
    reply.content["timing"] = ConfigRecord({"seconds": 0.5})
    return reply


def marks_the_request(message, context, call_next):
    message.metadata.group_id = SECRET
    return call_next(message, context)


@pytest.mark.parametrize(
    "app",
    [
        lambda api: api.app([adds_a_record, nfsa_mod], moving(0.25)),
        lambda api: api.app([nfsa_mod, marks_the_request], moving(0.25)),
        with_fit(lambda arrays: ([arrays[0] + 0.25], 1, {SECRET: 1.0})),
    ],
    ids=["an outer mod's record", "the request's metadata", "a metric's name"],
)
def test_nothing_of_the_app_reaches_the_reply(api, app):
    grid, _ = run_with(api, app(api))
    assert len({repr(looks(reply)) for reply in uploads(grid)}) == 2
    grid, total = run_with(api, app(api), privacy=FAINT)
    assert len({repr(looks(reply)) for reply in uploads(grid)}) == 1
    assert total == pytest.approx(1, abs=0.125)


def test_an_app_with_two_sets_of_terms_is_refused():
    app = MessageApi().app([nfsa_mod])
    app.query(mods=[NFSAMod(min_survivors=3)])(lambda message, context: message)
    with pytest.raises(nfsa.Error, match="NFSAMods with different settings"):
        MessageApi().run(LocalGrid([app] * 3), privacy=FAINT)


def test_wrong_settings_are_named_in_an_app_with_two_sets_of_terms(caplog):
    app = MessageApi().app([nfsa_mod])
    app.query(mods=[NFSAMod(min_survivors=3)])(lambda message, context: message)
    grid = LocalGrid([app])
    grid.contexts[NODE].node_config.update({"nfsa-charter": "lost", "nfsa-identity": "lost"})
    (reply,) = grid.send_and_receive([Message(RecordDict(), NODE, "query")])
    assert "lost" in caplog.text
    assert "budget" not in caplog.text + reply.error.reason


def test_a_wrapped_mod_uploads_nothing_under_a_budget(api):
    app = api.app([lambda *arguments: nfsa_mod(*arguments)], moving(0.25))
    grid, _ = run_with(api, app)
    assert all(reply.has_content() for reply in uploads(grid))
    with pytest.raises(nfsa.Error, match="a wrapper around it"):
        run_with(api, app, privacy=FAINT)


def test_an_app_keeps_its_own_state_and_changes_no_more_of_the_context(api):
    def meddles(message, context, call_next):
        context.run_config["steps"] = 41
        context.state = RecordDict({"mine": ConfigRecord()})
        return call_next(message, context)

    for privacy, reaches in ((None, True), (FAINT, False)):
        grid, _ = run_with(api, api.app([nfsa_mod, meddles], moving(0.25)), privacy=privacy)
        context = grid.contexts[NODE]
        assert "mine" in context.state
        assert ("steps" in context.run_config) == reaches
        assert ("nfsa.decryptor" not in context.state) == reaches


def test_a_node_uploads_at_its_fixed_time_with_or_without_its_change(api, caplog):
    release = threading.Event()

    def notes(message, context, call_next):
        context.state["mine"] = ConfigRecord({"ran": True})
        return call_next(message, context)

    def stuck(client, arrays):
        release.wait(60)
        return [arrays[0] + 0.25], 1, {}

    for fit, after, expected in ((moving(0.25), 1, 1), (stuck, 0.05, 0.75)):
        app = api.app([NFSAMod(upload_after=after), notes], fit)
        grid, total = run_with(api, app, privacy=FAINT)
        (own,) = (d for d in grid.exchanges[1] if d.node == NODE)
        assert own.reply.metadata.created_at - own.request.metadata.created_at >= after
        assert total == pytest.approx(expected, abs=0.125)
        assert ("needs longer than upload_after" in caplog.text) == (fit is stuck)
        assert ("mine" in grid.contexts[NODE].state) != (fit is stuck)
    release.set()
    for thread in threading.enumerate():
        if thread.name == "nfsa-app":
            thread.join(60)
    assert caplog.text.count("sending noise alone") == 1


@pytest.mark.parametrize(
    ("after", "privacy", "reason"),
    [(1, None, "needs a privacy budget"), (10**5, FAINT, "whose ttl is 43200 s")],
)
def test_a_fixed_time_that_cannot_hold_is_refused(api, after, privacy, reason):
    grid, _ = run_with(
        api, api.app([NFSAMod(upload_after=after)]), privacy=privacy, min_survivors=3
    )
    assert [reason in r.error.reason for r in uploads(grid) if r.has_error()] == [True]


class Pull:
    """Each of 100 examples has a gradient of -10 in the first value."""

    def __init__(self, calls):
        self.calls = calls

    def get_parameters(self, config):
        return SMALL

    def clip_examples(self, parameters, config, step):
        self.calls.append((parameters, config, step))
        if step.evaluate:
            return nfsa.Examples(metrics={"accuracy": [1] * 70 + [0] * 30})
        n = len(step.sample(100))
        return nfsa.Examples(gradient={"w": np.array([-n * step.clip, 0, 0, 0])}, norms=[10] * n)


def by_example(**settings):
    return Privacy(50, unit="example", sample_rate=1, examples=300, clip=2, **settings)


def test_a_trainer_takes_a_step_by_example_in_an_app_without_functions(api):
    calls, privacy = [], by_example(learning_rate=0.25, metrics={"accuracy": (0, 1)})
    grid = LocalGrid([ClientApp(mods=[NFSAMod(trainer=lambda context: Pull(calls))])] * 3)
    strategy = api.strategy(model=SMALL, fraction_evaluate=1)
    outcome = api.run(grid, strategy, 2, SMALL, privacy=privacy, mask_evaluation=True)
    assert outcome.arrays[0] == pytest.approx([1, 0, 0, 0], abs=0.01)
    assert outcome.evaluation[2]["accuracy"] == pytest.approx(0.7, abs=0.02)
    assert [step.evaluate for *_, step in calls] == ([False] * 3 + [True] * 3) * 2
    assert calls[0][2] == nfsa.Step(sample_rate=1, clip=2)
    assert [config["server-round"] for _, config, _ in calls] == [1] * 6 + [2] * 6
    assert len({config["task-seed"] for _, config, _ in calls}) > 10


def test_with_enough_a_step_by_example_is_over_the_nodes_that_were_in_time(api, pause):
    grid = LocalGrid([ClientApp(mods=[NFSAMod(trainer=lambda context: Pull([]))])] * 4)
    hold(grid, {1004}, "upload")
    (moved,) = api.run(grid, model=SMALL, privacy=by_example(), enough=3).arrays
    assert moved == pytest.approx([1, 0, 0, 0], abs=0.01)


@pytest.mark.parametrize("listed", [False, True], ids=["named", "listed"])
def test_a_charter_by_example(notary, listed):
    model = {"0": SMALL["w"]} if listed else SMALL
    flags = "--dp-unit example --dp-sample-rate 1 --dp-examples 300 --dp-clip 2 --epsilon 50"
    notary.charter([*model.values()] if listed else model, *flags.split(), rounds=1)
    app = ClientApp(mods=[NFSAMod(trainer=lambda context: Pull([]))])
    grid = notary.swear_in(LocalGrid([app] * 3), "abc")
    (moved,) = MessageApi().run(grid, model=model, charter=notary.path).arrays
    assert moved == pytest.approx([1, 0, 0, 0], abs=0.01)


@pytest.mark.parametrize(
    ("mod", "reason"),
    [
        (nfsa_mod, "has no trainer that clips by example: give it NFSAMod(trainer="),
        (NFSAMod(trainer=lambda context: object()), "it has no method clip_examples"),
    ],
)
def test_a_node_that_does_not_clip_by_example_is_refused(api, mod, reason):
    grid = api.grid(3, [mod], raising(AssertionError))
    with pytest.raises(nfsa.Error, match="cannot start"):
        api.run(grid, rounds=2, model=SMALL, privacy=by_example())
    assert [reason in reply.error.reason for reply in uploads(grid)] == [True] * 3


class Unclipped(Pull):
    def clip_examples(self, parameters, config, step):
        return nfsa.Examples(gradient={"w": np.full(4, 1e3)}, norms=[1])


@pytest.mark.parametrize(
    "trainer", [raising(OSError(SECRET)), lambda context: None, lambda context: Unclipped([])]
)
def test_a_trainer_that_fails_sends_noise_alone(caplog, trainer):
    trainers = [trainer, *[lambda context: Pull([])] * 2]
    grid = LocalGrid([ClientApp(mods=[NFSAMod(trainer=each)]) for each in trainers])
    (moved,) = MessageApi().run(grid, model=SMALL, privacy=by_example()).arrays
    assert len({repr(looks(reply)) for reply in uploads(grid)}) == 1
    assert moved == pytest.approx([2 / 3, 0, 0, 0], abs=0.01)
    assert caplog.text.count("sending noise alone") == 1


class Strict(Pull):
    """It refuses a tensor that it does not know, as nfsa.torch.Trainer does."""

    def get_parameters(self, config):
        return {**SMALL, "b": np.zeros(1)}

    def clip_examples(self, parameters, config, step):
        if parameters.keys() != {"w", "b"}:
            raise Unsuited("the server's model has other tensors than the module")
        return super().clip_examples(parameters, config, step)


@pytest.mark.parametrize("guard", [None, "cap", "charter"])
@pytest.mark.parametrize("names", [("1", "0"), ("arr_1", "arr_0")], ids=["reordered", "renamed"])
def test_a_model_that_suits_no_trainer_does_not_show_whose_data_failed(notary, guard, names):
    """Only a node that has loaded its data gets as far as to find fault with the model."""
    trainers = [raising(OSError(SECRET)), *[lambda context: Strict([])] * 2]
    grid = LocalGrid([ClientApp(mods=[NFSAMod(trainer=each)]) for each in trainers])
    options = {"privacy": by_example()}
    if guard == "charter":
        flags = "--dp-unit example --dp-sample-rate 1 --dp-examples 300 --dp-clip 2 --epsilon 50"
        notary.charter([SMALL["w"], np.zeros(1)], *flags.split(), rounds=1)
        notary.swear_in(grid, "abc")
        options = {"charter": notary.path}
    for node, context in grid.contexts.items() if guard == "cap" else ():
        (folder := notary.folder / str(node)).mkdir()
        cap = {"nfsa-max-epsilon": 50, "nfsa-dp-unit": "example", "nfsa-ledger-dir": str(folder)}
        context.node_config.update(cap)

    with suppress(nfsa.Error):
        model = dict(zip(names, [np.zeros(1), SMALL["w"]], strict=True))
        MessageApi().run(grid, model=model, **options)
    refused = {reply.metadata.src_node_id for reply in uploads(grid) if reply.has_error()}
    assert len(uploads(grid)) == 3
    assert refused == (set() if guard else {1002, 1003})
    assert len({repr(looks(reply)) for reply in uploads(grid)}) == (1 if guard else 2)


def test_a_trainer_does_not_stand_in_for_the_app_by_client():
    grid = LocalGrid([ClientApp(mods=[NFSAMod(trainer=lambda context: Pull([]))])] * 3)
    with pytest.raises(nfsa.Error, match="cannot start"):
        MessageApi().run(grid, privacy=FAINT)
    assert ["has no function for 'train'" in r.error.reason for r in uploads(grid)] == [True] * 3


def test_batch_norm_is_refused_by_example():
    grid = MessageApi().grid(3)
    with pytest.raises(nfsa.Error, match="belongs to BatchNorm"):
        MessageApi().run(grid, model={"bn.running_var": np.ones(3)}, privacy=by_example())
    assert not grid.exchanges


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_epsilon": 0}, "max_epsilon is 0"),
        ({"max_epsilon": 1000}, "epsilon is 1000"),
        ({"max_epsilon": 8, "dp_unit": "user"}, "dp_unit is 'user'"),
        ({"max_delta": 1e-6}, "max_delta has no effect without max_epsilon"),
        ({"upload_after": -1}, "upload_after is -1"),
        ({"upload_after": 1e300}, "give seconds"),
        ({"trainer": Pull([])}, "give a function that makes it"),
    ],
)
def test_a_mods_limits_are_checked_when_it_is_made(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        NFSAMod(**settings)


@pytest.mark.parametrize(
    ("config", "logged"),
    [
        ({"nfsa-max-epsilon": "8"}, "nfsa-max-epsilon is '8'"),
        ({"nfsa-max-delta": 1e-6}, "no effect without nfsa-max-epsilon"),
        ({"nfsa-max-epsilon": 8, "nfsa-dp-unit": "example"}, "give both the same unit"),
        ({"nfsa_max_epsilon": 8}, "'nfsa_max_epsilon'"),
        ({}, "name a lasting folder"),
    ],
)
def test_a_wrong_limit_fails_closed(caplog, config, logged):
    grid = MessageApi().grid(1, [NFSAMod(max_epsilon=8)])
    grid.contexts[NODE].node_config.update(config)
    for kind, content in (("train", envelope.seal("key", version=3)), ("evaluate", RecordDict())):
        (reply,) = grid.send_and_receive([Message(content, NODE, kind)])
        assert "settings are wrong" in reply.error.reason
    assert logged in caplog.text


@pytest.mark.parametrize("setting", [{"max_epsilon": 8}, {"upload_after": 8}, {"trainer": Pull}])
def test_join_does_not_drop_a_mods_limits(setting):
    with pytest.raises(nfsa.Error, match=f"has {min(setting)}, which only a SuperNode obeys"):
        without_masking(MessageApi().app([NFSAMod(**setting)]))
