"""Nothing of a single client's training reaches the server, whatever goes wrong."""

import struct

import numpy as np
import pytest
from flower_apps import (
    LegacyApi,
    MessageApi,
    assert_close,
    fit,
    initial,
    plain_mean,
    replies,
    steps,
)
from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.common import Code, FitRes, Status
from flwr.common.serde import message_to_proto

import nfsa
from bench.local_grid import LocalGrid
from nfsa.flower import NFSAMod, nfsa_mod

SECRET = "patient 4711"


def received(grid):
    return b"".join(message_to_proto(reply).SerializeToString() for reply in replies(grid))


def varint(number):
    low, high = number & 127, number >> 7
    return bytes([low | 128]) + varint(high) if high else bytes([low])


def traces(before, result):
    """Yield each part of a client's result, in the encodings that it could plausibly have."""
    arrays, weight, metrics = result
    for old, new in zip(before, arrays, strict=True):
        for values in (new, new - old, weight * (new - old)):
            yield "weights", values.astype(np.float64).tobytes()[:8]
            yield "weights", values.astype(np.float32).tobytes()[:8]
    for encoded in (varint(weight), varint(2 * weight), str(weight).encode()):
        yield "count", encoded
    for layout in ("<q", "<d"):
        yield "count", struct.pack(layout, weight)
    for value in (metrics["loss"], metrics["loss"] * weight):
        yield "metrics", struct.pack("<d", value)
        yield "metrics", repr(value).encode()


@pytest.mark.parametrize("secure", [True, False], ids=["secure", "plain shows all three"])
def test_the_server_receives_no_weights_counts_or_metrics(api, secure):
    secrets = []

    def recorded(client, arrays):
        moved, weight, metrics = fit(client, arrays)
        result = moved, weight * 1_000_003, metrics  # too long to turn up in noise by chance
        secrets.extend(traces(arrays, result))
        return result

    grid = api.grid(5, [nfsa_mod] if secure else [], recorded)
    assert list(api.run(grid, rounds=3, secure=secure).train) == [1, 2, 3]
    wire = received(grid)
    found = {kind for kind, trace in secrets if trace in wire}
    assert found == (set() if secure else {"weights", "count", "metrics"})
    for reply in replies(grid) if secure else []:
        assert set(reply.content) == {"nfsa", "nfsa.payload"}
        assert set(reply.content["nfsa"]) <= {"version", "step", "spent", "reads"}


def test_uploads_of_no_change_look_like_noise(api):
    grid = api.grid(3, fit=lambda client, arrays: (arrays, 1, {}))
    api.run(grid, model={"w": np.zeros(50_000)})
    uploads = [d.reply.content["nfsa.payload"]["bytes"].data for d in grid.exchanges[1]]
    first, second, _ = (np.frombuffer(upload, np.uint8) for upload in uploads)
    assert np.unpackbits(first).mean() == pytest.approx(0.5, abs=0.02)
    assert np.unpackbits(first ^ second).mean() == pytest.approx(0.5, abs=0.02)


def test_a_server_without_the_wrapper_gets_nothing(api):
    trained = []
    grid = api.grid(3, fit=lambda *task: trained.append(task))
    api.run(grid, secure=False)
    assert ["SecureStrategy" in reply.error.reason for reply in replies(grid)] == [True] * 3
    assert not trained


def test_named_training_actions_are_masked_too():
    api = MessageApi()
    app = ClientApp(mods=[nfsa_mod])

    @app.train("tune")
    def _(message, context):
        message.metadata.message_type = "train"
        return api.app([])(message, context)

    class Tuning(api.strategies.FedAvg):
        def configure_train(self, *task):
            messages = super().configure_train(*task)
            return [Message(m.content, m.metadata.dst_node_id, "train.tune") for m in messages]

    grid = LocalGrid([app] * 3)
    api.run(grid, api.strategy(Tuning), secure=False)
    assert ["unmasked training" in reply.error.reason for reply in replies(grid)] == [True] * 3
    assert_close(api.run(grid, api.strategy(Tuning)).arrays, plain_mean(range(3)))


def test_training_cannot_pass_for_an_evaluation(api):
    """It would leave no mark on the node, and get_parameters could then show the trained model."""
    trained = []
    grid = api.grid(3, fit=lambda *task: trained.append(task))
    strategy = api.strategy(fraction_evaluate=1)
    strategy.configure_train = strategy.configure_fit = lambda *task, **named: []
    api.run(grid, strategy, mask_evaluation=True)

    request = grid.exchanges[1][0].request
    request.metadata.message_type = "train"
    (reply,) = grid.send_and_receive([request])
    assert "the offer is for 'evaluate'" in reply.error.reason
    assert not trained


def test_a_node_without_the_mod_is_named_and_does_not_train(api, caplog):
    trained = []
    bare = api.app([], lambda *task: trained.append(task))
    got = api.run(LocalGrid([api.app([nfsa_mod])] * 3 + [bare]))
    assert "node 1004 gave no upload: it lacks nfsa_mod" in caplog.text
    assert not trained
    assert_close(got.arrays, plain_mean(range(3)))


def test_a_run_in_which_no_node_has_the_mod_stops(api):
    with pytest.raises(nfsa.Error, match="node 1002: it lacks nfsa_mod"):
        api.run(api.grid(4, mods=[]))


def test_a_mod_in_the_wrong_place_is_named(api):
    with pytest.raises(nfsa.Error, match="nfsa_mod, which must come first"):
        api.run(api.grid(3, [api.mods.fixedclipping_mod, nfsa_mod]))


def test_a_reply_in_the_clear_is_never_averaged_in(api, caplog):
    def eager(message, context, call_next):
        content = RecordDict({"arrays": ArrayRecord(list(initial().values()))})
        return Message(content, reply_to=message)

    got = api.run(LocalGrid([api.app([nfsa_mod])] * 3 + [api.app([eager])]))
    assert "node 1004 gave no upload: it lacks nfsa_mod" in caplog.text
    assert_close(got.arrays, plain_mean(range(3)))


def raises(message, context, call_next):
    raise ValueError(SECRET)


def raises_ours(message, context, call_next):
    raise nfsa.Error(SECRET)


def replies_with_error(message, context, call_next):
    return Message(Error(6, f"nfsa_mod: {SECRET}"), reply_to=message)


@pytest.mark.parametrize("failure", [raises, raises_ours, replies_with_error])
def test_the_text_of_a_failure_stays_on_the_node(api, failure, caplog):
    grid = LocalGrid([api.app([nfsa_mod])] * 3 + [api.app([nfsa_mod, failure])])
    raising = failure is not replies_with_error  # an error reply to plain evaluation is the app's
    got = api.run(grid, api.strategy(fraction_evaluate=int(raising)))
    assert_close(got.arrays, plain_mean(range(3)))
    assert SECRET.encode() not in received(grid)
    assert b"only in the node's log" in received(grid)
    assert SECRET in caplog.text


@pytest.mark.parametrize("when", ["before", "after"])
def test_the_text_of_a_failure_in_the_lifespan_stays_on_the_node(api, when, caplog):
    def failing(mods):
        app = api.app(mods)

        @app.lifespan()
        def _(context):
            if when == "after":
                yield
            raise FileNotFoundError(SECRET)

        return app

    plain = LocalGrid([api.app([])] * 3 + [failing([])])
    api.run(plain, secure=False)
    assert SECRET.encode() in received(plain)

    caplog.clear()
    grid = LocalGrid([api.app([nfsa_mod])] * 3 + [failing([nfsa_mod])])
    got = api.run(grid, api.strategy(fraction_evaluate=1))
    assert_close(got.arrays, plain_mean(range(3)))
    assert "evaluate" in steps(grid)
    assert SECRET.encode() not in received(grid)
    assert SECRET in caplog.text
    assert "failed in its lifespan" in caplog.text
    assert "lacks nfsa_mod" not in caplog.text


def test_a_legacy_status_stays_on_the_node():
    from flwr.client import Client

    class Failing(Client):
        def fit(self, ins):
            return FitRes(Status(Code.FIT_NOT_IMPLEMENTED, SECRET), ins.parameters, 1, {})

    api = LegacyApi()
    grid = LocalGrid([api.app([nfsa_mod])] * 3 + [ClientApp(lambda context: Failing(), [nfsa_mod])])
    assert_close(api.run(grid).arrays, plain_mean(range(3)))
    assert SECRET.encode() not in received(grid)


def test_a_client_may_decline_and_say_why(api):
    def declines(client, arrays):
        if client == 3:
            raise nfsa.Decline("on battery")
        return fit(client, arrays)

    grid = api.grid(4, fit=declines)
    assert_close(api.run(grid).arrays, plain_mean(range(3)))
    assert b"on battery" in received(grid)


@pytest.mark.parametrize(
    "record",
    [ConfigRecord({"note": SECRET}), MetricRecord({SECRET: 1}), ArrayRecord([np.array([SECRET])])],
    ids=lambda record: type(record).__name__,
)
def test_extra_records_stay_on_the_node(api, record):
    def adds(message, context, call_next):
        reply = call_next(message, context)
        reply.content[SECRET] = record
        return reply

    grid = api.grid(3, [nfsa_mod, adds])
    api.run(grid)
    assert SECRET.encode() not in received(grid)
    assert all(len(reply.content) == 2 for reply in replies(grid) if reply.has_content())


def test_metrics_that_are_no_numbers_stay_on_the_node(caplog):
    def chatty(client, arrays):
        return arrays, 1, {"loss": 2.0, "done": True, "who": SECRET, "raw": SECRET.encode()}

    api = LegacyApi()
    grid = api.grid(3, fit=chatty)
    assert api.run(grid).train == {1: {"loss": 2.0, "done": 1.0}}
    assert SECRET.encode() not in received(grid)
    assert "not sent: ['who', 'raw']" in caplog.text


def test_get_parameters_works_only_before_training():
    api = LegacyApi()
    grid = api.grid(3)
    got = api.run(grid, api.strategy(initial_parameters=None))
    assert_close(got.arrays, plain_mean(range(3)))

    grid.set_run(type(grid.run)(run_id=8))  # the state may outlive the run
    with pytest.raises(ValueError, match="initial_parameters"):
        api.run(grid, api.strategy(initial_parameters=None))
    assert "after training" in replies(grid)[-1].error.reason


@pytest.mark.parametrize(
    ("terms", "complaint"),
    [({"min_threshold": 4}, "threshold is 3"), ({"min_survivors": 4}, "min_survivors is 3")],
)
def test_a_node_holds_the_round_against_its_own_terms(api, terms, complaint):
    grid = LocalGrid([api.app([nfsa_mod])] * 4 + [api.app([NFSAMod(**terms)])])
    assert_close(api.run(grid).arrays, plain_mean(range(4)))
    refusals = [reply.error.reason for reply in replies(grid) if reply.has_error()]
    assert [complaint in reason for reason in refusals] == [True, True]  # as client and decryptor
    assert_close(api.run(grid, threshold=4, min_survivors=4).arrays, plain_mean(range(5)))


@pytest.mark.parametrize("masked", [False, True])
def test_evaluation_is_masked_on_request(api, masked):
    def run(grid, **options):
        return api.run(grid, api.strategy(fraction_evaluate=1), 2, **options).evaluation

    grid = api.grid(4)
    got, want = run(grid, mask_evaluation=masked), run(api.grid(4, []), secure=False)
    assert got == {n: pytest.approx(want[n], abs=1e-6) for n in (1, 2)}
    evaluation = ["upload", "answer"] if masked else ["evaluate"]
    assert steps(grid) == ["key"] + ["upload", "answer", *evaluation] * 2
    assert (struct.pack("<d", 0.3) in received(grid)) != masked  # client 3's accuracy


def test_a_node_may_insist_on_masked_evaluation(api):
    grid = api.grid(3, [NFSAMod(mask_evaluation=True)])
    assert not api.run(grid, api.strategy(fraction_evaluate=1)).evaluation
    assert "unmasked evaluation" in replies(grid)[-1].error.reason
    assert api.run(grid, api.strategy(fraction_evaluate=1), mask_evaluation=True).evaluation


def test_epsilon_is_short_for_a_budget(api):
    got = api.run(api.grid(3), epsilon=3)
    assert 2.9 < got.train[1]["epsilon"] <= 3
    with pytest.raises(ValueError, match="epsilon is given twice"):
        api.run(api.grid(3), epsilon=3, privacy=nfsa.Privacy(3))
    with pytest.raises(TypeError, match="dp_clip is part of a budget"):
        api.run(api.grid(3), epsilon=3, dp_clip=1)
