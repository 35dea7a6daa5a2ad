"""Each cheat first works without a charter, and then fails under one."""

import os

import numpy as np
import pytest
from cryptography.exceptions import InvalidTag
from flower_cheater import (
    CORRUPT,
    FIRST,
    HONEST,
    NODES,
    OTHERS,
    SECRET_LOSS,
    VICTIM,
    Cheater,
    record,
    update_of,
)
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from reference import Decryptor

OTHER_LABEL = "label is for another model, config"


@pytest.fixture(params=[False, True], ids=["works", "chartered"])
def cheater(request, notary):
    return Cheater(notary, request.param)


def assert_sum(got, *nodes):
    np.testing.assert_allclose(got, sum(map(update_of, nodes)), rtol=0, atol=1e-6)


def assert_refused(cheater, count, reason):
    assert len(cheater.refusals) == count, cheater.refusals
    assert all(reason in refusal for refusal in cheater.refusals), cheater.refusals
    cheater.refusals.clear()


def term(name):
    return f'breaks the charter\'s term "{name}"'


def test_its_own_committee(cheater):
    own = [Decryptor(os.urandom(32)) for _ in NODES]
    plot = cheater.reseat(cheater.plot(), [d.public for d in own], cheater.threshold, NODES)
    cheater.train(plot, [VICTIM])
    if cheater.charter:
        assert_refused(cheater, 1, term("committee.members"))
        assert not cheater.trained
    else:
        assert_sum(plot.unmask_alone(VICTIM, own[: cheater.threshold]), VICTIM)


def test_a_lower_threshold(cheater):
    """The committee is two true members, and the others are said to be absent."""
    corrupt = [cheater.decryptor_of(node) for node in CORRUPT]
    plot = cheater.reseat(cheater.plot(), [d.public for d in corrupt], 2, CORRUPT)
    cheater.train(plot, [VICTIM])
    if cheater.charter:
        assert_refused(cheater, 1, term("committee.threshold"))
        assert not cheater.trained
    else:
        assert_sum(plot.unmask_alone(VICTIM, corrupt), VICTIM)


@pytest.mark.parametrize("contexts", ["kept", "fresh", "rolled back", "of a new run"])
def test_a_repeated_round(cheater, contexts):
    before, first = cheater.snapshot(), cheater.plot()
    cheater.train(first, NODES)
    everyone = cheater.unmask(first, NODES)
    assert_sum(everyone, *NODES)

    if contexts == "rolled back":
        cheater.grid.contexts = before
    for context in cheater.grid.contexts.values():
        context.run_id += contexts == "of a new run"
        if contexts == "fresh":
            context.state = RecordDict()
    cheater.ask_for_keys()
    second = cheater.plot()
    cheater.train(second, OTHERS)
    if cheater.charter:
        assert_refused(cheater, len(OTHERS), term("rounds"))
        assert cheater.trained == NODES
    else:
        assert_sum(everyone - cheater.unmask(second, OTHERS), VICTIM)


def test_a_second_request_to_members_that_were_rolled_back(cheater):
    plot = cheater.plot()
    cheater.train(plot, NODES)
    before = cheater.snapshot()
    everyone = cheater.unmask(plot, NODES)
    cheater.grid.contexts = before
    others = cheater.unmask(plot, OTHERS)
    if cheater.charter:
        assert_refused(cheater, len(HONEST), term("rounds"))
        assert others is None
    else:
        assert_sum(everyone - others, VICTIM)


def test_split_survivors(cheater):
    plot = cheater.plot()
    cheater.train(plot, NODES)
    everyone = cheater.unmask(plot, NODES, HONEST[:2])
    assert_sum(everyone, *NODES)
    if not cheater.charter:
        assert_sum(everyone - cheater.unmask(plot, OTHERS), VICTIM)
        return
    answers = cheater.answers(plot, OTHERS, HONEST)
    assert_refused(cheater, 2, term("rounds"))
    with pytest.raises(InvalidTag):  # the third cannot know, but not even its answer can be read
        cheater.unlock(plot, plot.sum_of(OTHERS).request(), answers, HONEST[2])


@pytest.mark.parametrize("receipt", ["the victim's", "of an earlier round"])
def test_survivors_that_sent_nothing(cheater, receipt):
    earlier, plot = cheater.plot(1), cheater.plot(2)
    cheater.train(earlier, HONEST)
    cheater.train(plot, [VICTIM])
    for ghost in HONEST[1:]:
        plot.forge(ghost)
        source = plot.receipts[VICTIM] if receipt == "the victim's" else earlier.receipts[ghost]
        plot.receipts[ghost] = source
    got = cheater.unmask(plot, HONEST)
    if cheater.charter:
        assert_refused(cheater, len(HONEST), term("min-survivors"))
        assert got is None
    else:
        assert_sum(got, VICTIM)


def test_rounds_past_the_last(cheater):
    plot = cheater.plot(4)
    cheater.train(plot, NODES)
    if cheater.charter:
        assert_refused(cheater, len(NODES), "this is round 4, and the charter has 1 to 3")
    else:
        assert_sum(cheater.unmask(plot, NODES), *NODES)


def put(name, value):
    return lambda message, fields, context: message.content.update({name: value})


def put_metadata(name, value):
    return lambda message, fields, context: setattr(message.metadata, name, value)


def put_config(**values):
    return put("config", ConfigRecord({"epochs": 1, **values}))


def put_run_config(message, fields, context):
    context.run_config["idle"] = True


def reverse_records(message, fields, context):
    message.content = RecordDict(dict(reversed(list(message.content.items()))))


def config_of(message):
    return message.content["config"]


# What the others are told, which the charter allows if all are, and how an app may come to heed it.
SIGNALS = {
    "config": (put_config(idle=True), lambda m, c: "idle" in config_of(m)),
    "run config": (put_run_config, lambda m, c: "idle" in c.run_config),
    "action": (
        put_metadata("message_type", "train.idle"),
        lambda m, c: m.metadata.message_type == "train.idle",
    ),
    "group": (put_metadata("group_id", "idle"), lambda m, c: m.metadata.group_id == "idle"),
    "ttl": (put_metadata("ttl", 60.0), lambda m, c: m.metadata.ttl < 100),
    "arrays": (put("freeze", record(FIRST)), lambda m, c: "freeze" in m.content),
    "metrics": (put("budget", MetricRecord({"steps": 0})), lambda m, c: "budget" in m.content),
    "order": (reverse_records, lambda m, c: next(iter(m.content)) == "config"),
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_telling_all_but_one_to_idle(notary, signal):
    change, idles = SIGNALS[signal]
    for chartered in (False, True):
        free = [f"--free-config={name}" for name in ("idle", "freeze", "budget")]
        cheater = Cheater(notary, chartered, *free, idles=idles)
        plot = cheater.plot()
        cheater.train(plot, [VICTIM])
        cheater.train(plot, OTHERS, change)
        if not chartered:
            assert_sum(cheater.unmask(plot, NODES), VICTIM)
    assert_refused(cheater, len(OTHERS), OTHER_LABEL)
    assert cheater.trained == [VICTIM]


def test_values_that_look_alike_have_different_labels(notary):
    cheater = Cheater(notary, True, "--free-config", "x")
    values = [1, 1.0, True, "1", b"1", "31", [1], [1.0], [1, 1], ["a", "b"], ["ab"], [], "", 2**63]
    for number, value in enumerate(values):
        plot = cheater.plot(1, put_config(x=value))
        for other in values[number + 1 :]:
            cheater.train(plot, [VICTIM], put_config(x=other))
            assert_refused(cheater, 1, OTHER_LABEL)
    cheater.train(plot, [VICTIM], put_config(x=value))
    assert cheater.trained == [VICTIM]


@pytest.mark.parametrize("name", ["arrays", "freeze"])
@pytest.mark.parametrize("chartered", [False, True])
def test_different_arrays(notary, chartered, name):
    """Even without a charter the label binds the model, though no other array."""
    cheater = Cheater(notary, chartered, "--free-config", "freeze")
    plot = cheater.plot(2, put(name, record(FIRST)))
    cheater.train(plot, OTHERS, put(name, record(FIRST + 1)))
    assert_refused(cheater, len(OTHERS) if cheater.charter or name == "arrays" else 0, OTHER_LABEL)


def hide_behind_a_decoy(message, fields, context):
    """Show the charter's first model to the mod, and another to the app."""
    fields["model"] = "decoy"
    message.content.update({"decoy": record(FIRST), "arrays": record(FIRST + 7)})


@pytest.mark.parametrize(
    ("change", "broken"),
    [
        (put("arrays", record(FIRST + 1)), "model.first"),
        (put_config(epochs=0), "config"),
        (put_config(lr=9.0), "config"),
        (put("more", ConfigRecord({"epochs": 0})), "config"),
        (put("more", MetricRecord({"epochs": 0})), "config"),
        (put("config", MetricRecord({"noise": 0})), "free-config"),
        (hide_behind_a_decoy, "free-config"),
        (lambda m, fields, c: fields.update(weight="one"), "weighted-by"),
        (lambda m, fields, c: fields.update(squares=True), "weighted-by"),
        (lambda m, f, context: context and context.run_config.update(epochs=0), "config"),
    ],
)
def test_another_task_for_all_alike(cheater, change, broken):
    cheater.train(cheater.plot(1, change), NODES, change)
    assert_refused(cheater, len(NODES) if cheater.charter else 0, term(broken))
    assert cheater.trained == ([] if cheater.charter else NODES)


@pytest.mark.parametrize("kind", ["train", "evaluate", "query", "query.columns"])
def test_no_secure_aggregation(cheater, kind):
    (reply,) = cheater.grid.send_and_receive(
        [Message(cheater.task(VICTIM)[0].content, VICTIM, kind)]
    )
    if cheater.charter:
        assert term("clear-replies") in reply.error.reason
    elif kind == "train":
        assert "unmasked training result" in reply.error.reason
    else:
        assert reply.content["m"]["loss"] == SECRET_LOSS


def test_the_steps_of_a_run_without_a_charter(notary):
    cheater, plain = Cheater(notary, True), Cheater(notary, False)
    plot = plain.plot()
    plain.train(plot, NODES)
    plain.grid = cheater.grid
    plain.ask_for_keys()
    plain.train(plot, NODES)
    assert plain.answers(plot, NODES, NODES) == {}
    assert_refused(plain, 3 * len(NODES), "the server has no charter, and this node has charter")

    cheater.train(plot, NODES)  # the same offer, in the envelope of a charter
    assert_refused(cheater, len(NODES), "the offer was not made under a charter")
    cheater.step(VICTIM, "answer", plot.sum_of(NODES).request())
    assert_refused(cheater, 1, "the request was not made under a charter")


def test_a_failure_costs_the_round(notary):
    """Otherwise the server could try model after model, and see which of them fail."""
    for chartered in (False, True):
        cheater = Cheater(notary, chartered, idles=lambda message, context: 1 / 0)
        for _ in range(2):
            cheater.train(cheater.plot(2), [VICTIM])
        assert cheater.trained == [VICTIM] * (1 if chartered else 2)
    assert "only in the node's log" in cheater.refusals[0]
    assert term("rounds") in cheater.refusals[1]


def test_what_no_label_binds_does_not_reach_the_app(notary):
    seen = []

    def note(message, context):
        seen.append((message.metadata.created_at == 1, list(context.run_config)))

    for chartered in (False, True):
        cheater = Cheater(notary, chartered, idles=note)
        cheater.grid.contexts[VICTIM].run_config.update(dict.fromkeys("qwertyuiop", 1))
        cheater.ask_for_keys()
        cheater.train(cheater.plot(), [VICTIM], put_metadata("created_at", 1.0))
    assert seen[0][0]
    assert seen[1] == (False, sorted("qwertyuiop"))
