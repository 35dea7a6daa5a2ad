"""Honest servers under a charter: the settings, the roll call, and taking a study up."""

import copy
import logging

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, assert_close, initial, plain_mean, steps
from flwr.app import Array, ArrayRecord, ConfigRecord, Error, Message, RecordDict
from flwr.common.constant import ErrorCode
from flwr.serverapp.strategy import FedAvg
from safetensors.numpy import save_file

import nfsa
from nfsa.flower import NFSAWorkflow, SecureStrategy, nfsa_mod

ROUND = ["upload", "answer"]


def sworn(api, notary, *flags, sites="abc", decryptors="", mods=(nfsa_mod,), **terms):
    model = initial() if isinstance(api, MessageApi) else list(initial().values())
    notary.charter(model, *flags, sites=sites, decryptors=decryptors, **terms)
    return notary.swear_in(api.grid(len(sites + decryptors), mods), sites + decryptors)


def run(api, grid, notary, strategy=None, rounds=1, **options):
    options = {"committee_timeout": 0.05, "mask_evaluation": isinstance(api, LegacyApi), **options}
    return api.run(grid, strategy, rounds, charter=notary.path, **options)


def after(rounds, clients=range(3), arrays=None):
    for _ in range(rounds):
        arrays = plain_mean(clients, arrays)
    return arrays


def asked(grid, step):
    found = zip(steps(grid), grid.exchanges, strict=True)
    return [sorted(d.node for d in exchange) for name, exchange in found if name == step]


def test_a_run_equals_the_plain_one_in_two_exchanges_a_sum(api, notary, caplog):
    caplog.set_level(logging.INFO)
    grid = sworn(api, notary, sites="abcde")
    got = run(api, grid, notary, api.strategy(fraction_evaluate=1), 3)
    want = api.run(api.grid(5, []), api.strategy(fraction_evaluate=1), 3, secure=False)
    assert_close(got.arrays, want.arrays)
    assert_close(got.arrays, after(3, range(5)))
    for number in (1, 2, 3):
        assert got.train[number] == pytest.approx(want.train[number])
        assert got.evaluation[number] == pytest.approx(want.evaluation[number])
    assert steps(grid) == ["key", *ROUND * 6]
    explained = notary.run("fl-client", "charter", notary.path)
    assert caplog.text.partition("Charter: ")[2][:71] in explained.split()
    assert "Whatever the server does" in caplog.text
    assert not [r for r in caplog.records if r.levelno > logging.INFO and "nfsa" in r.getMessage()]


def test_a_custom_start_is_masked_and_takes_the_study_up(notary):
    class OwnLoop(FedAvg):
        def start(self, **arguments):
            return super().start(**arguments)

    api = MessageApi()
    grid = sworn(api, notary, decryptors="xyz")
    run(api, grid, notary, OwnLoop(), 1)
    got = run(api, grid, notary, OwnLoop(), 3)
    assert steps(grid) == ["key", *ROUND * 2, "key", *ROUND * 4]
    assert list(got.evaluation) == [1, 2]


@pytest.mark.parametrize("saved", ["savez", "safetensors"])
def test_a_list_of_arrays_matches_however_it_was_saved(api, notary, saved):
    """There are more than ten, which a file sorts in another order."""
    arrays = [np.full(2, i, np.float32) for i in range(12)]
    save_file({str(i): a for i, a in enumerate(arrays)}, notary.folder / "first.safetensors")
    notary.charter(arrays if saved == "savez" else "first.safetensors")
    grid = notary.swear_in(api.grid(3), "abc")
    got = run(api, grid, notary, rounds=2, model={str(i): a for i, a in enumerate(arrays)})
    assert_close(got.arrays, after(2, arrays=arrays), 1e-5)


@pytest.mark.parametrize(
    ("setting", "said"),
    [
        ({"threshold": 2}, "threshold is 2, but the charter has 3"),
        ({"decryptors": 5}, "decryptors is 5, but the charter has 3"),
        ({"min_survivors": 2}, "min_survivors is 2, but the charter has 3"),
        ({"bits": 32}, "bits is 32, but the charter has 24"),
        ({"fixed_range": 5}, "fixed_range is 5, but the charter has none"),
        ({"max_metrics": 9}, "max_metrics is 9, but the charter has 8"),
        ({"buffers": ["w"]}, r"buffers is \['w'\], but the charter has \['b'\]"),
        ({"committee": [1, 2, 3]}, r"committee is \[1, 2, 3\], but the charter has its own 3"),
        ({"charter": ""}, "charter is '': give the path"),
        ({"charter": "missing.charter"}, "missing.charter"),
    ],
)
def test_a_keyword_that_contradicts_the_charter(notary, setting, said):
    path = notary.charter(initial(), "--bits", 24, "--max-metrics", 8, "--buffers", "b")
    agreeing = {"charter": path, "threshold": 3, "bits": 24, "buffers": ("b",)}
    for make in (NFSAWorkflow, lambda **options: SecureStrategy(FedAvg(), **options)):
        make(**agreeing)
        with pytest.raises(ValueError, match=said):
            make(**agreeing | setting)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"rounds": 4}, "num_rounds is 4, but the charter has 3"),
        ({"model": {"w": np.zeros(3)}}, r"model\.shapes.*numpy\.savez"),
        ({"model": {k: a + 1 for k, a in initial().items()}}, r"model\.first.*numpy\.savez"),
    ],
)
def test_a_run_that_contradicts_the_charter_costs_no_round(api, notary, given, said):
    grid = sworn(api, notary)
    with pytest.raises(ValueError, match=said):
        run(api, grid, notary, **given)
    assert "upload" not in steps(grid)


def test_legacy_runs_are_told_what_to_write(notary):
    api = LegacyApi()
    grid = sworn(api, notary)
    with pytest.raises(ValueError, match=r"DefaultWorkflow\(workflow, workflow.evaluate\)"):
        run(api, grid, notary, api.strategy(fraction_evaluate=1), mask_evaluation=False)
    assert not grid.exchanges
    with pytest.raises(ValueError, match="no node is asked for a first model"):
        run(api, grid, notary, api.strategy(initial_parameters=None))
    assert "clear-replies" in grid.exchanges[0][0].reply.error.reason
    assert_close(run(api, grid, notary, mask_evaluation=False).arrays, after(1))


def test_the_charters_config_reaches_the_app(api, notary):
    seen = []

    def note(message, context, call_next):
        seen.extend(map(dict, message.content.config_records.values()))
        return call_next(message, context)

    flags = ("--set", "lr=1.0", "--set", "epochs=2", "--set", "name=zürich", "--set", "on=true")
    run(api, sworn(api, notary, *flags, mods=[nfsa_mod, note]), notary)
    want = {"lr": 1.0, "epochs": 2, "name": "zürich", "on": True}
    assert [repr({key: config[key] for key in want}) for config in seen] == [repr(want)] * 3


@pytest.mark.parametrize(
    ("config", "said"),
    [
        ({"lr": 0.2}, '"lr" is 0.2, and the charter has 0.1'),
        (
            {"epochs": 1},
            '"epochs" is 1, .* neither fixes it .* --set KEY=VALUE.* --free-config KEY',
        ),
        ({"site": 0}, "differ between nodes in 'config'"),
    ],
)
def test_a_config_that_sites_would_refuse_is_not_sent(notary, config, said):
    class Personal(FedAvg):
        def configure_train(self, *arguments):
            messages = list(super().configure_train(*arguments))
            if "site" in config:
                own = {"config": ConfigRecord({"site": 1, "server-round": 1})}
                messages[1].content = RecordDict({**messages[1].content, **own})
            return messages

    grid = sworn(MessageApi(), notary, "--set", "lr=0.1", "--free-config", "site")
    strategy = SecureStrategy(Personal(), charter=notary.path)
    model = ArrayRecord({name: Array(a) for name, a in initial().items()})
    with pytest.raises(ValueError, match=said):
        strategy.start(grid, model, 1, train_config=ConfigRecord(config))
    assert steps(grid) == ["key"]


def test_fedprox_and_a_plan_for_another_strategy(api, notary, caplog):
    grid = sworn(api, notary, "--strategy", "fedprox", "--proximal-mu", 0.5)
    got = run(api, grid, notary, api.strategy("FedProx", proximal_mu=0.5))
    assert_close(got.arrays, after(1))
    assert "tells the sites" not in caplog.text
    run(api, grid, notary, rounds=2)
    assert (
        "the strategy is FedAvg, but the charter tells the sites that it is 'fedprox'"
        in caplog.text
    )


def test_adaptive_clipping_needs_its_norm_free(api, notary):
    def private():
        return api.strategies.DifferentialPrivacyClientSideAdaptiveClipping(
            api.strategy(), 0, 3, initial_clipping_norm=100.0, clipped_count_stddev=1
        )

    mods = [nfsa_mod, api.mods.adaptiveclipping_mod]
    with pytest.raises(ValueError, match=r'"clipping_norm" .* --free-config'):
        run(api, sworn(api, notary, mods=mods), notary, private())
    grid = sworn(api, notary, "--free-config", "clipping_norm", mods=mods)
    assert_close(run(api, grid, notary, private(), 2).arrays, after(2))


def test_decryptors_are_not_sampled_and_an_absent_seat_stays_empty(api, notary, caplog):
    grid = sworn(api, notary, sites="abcd", decryptors="wxyz")
    grid.connected.remove(1005)
    least = {"min_train_nodes" if isinstance(api, MessageApi) else "min_fit_clients": 3}
    fraction = {"fraction_train" if isinstance(api, MessageApi) else "fraction_fit": 0.75}
    assert len(run(api, grid, notary, api.strategy(**least, **fraction), 3).train) == 3
    assert steps(grid) == ["key", *ROUND * 3]
    assert all(len(nodes) == 3 and max(nodes) <= 1004 for nodes in asked(grid, "upload"))
    assert asked(grid, "answer") == [[1006, 1007, 1008]] * 3
    assert "gave no" not in caplog.text


def test_a_member_that_claims_anothers_key_loses_only_its_own_seat(api, notary, caplog):
    def claim(message, context, call_next):
        """Node 1005 signs the key of 1001 as its own."""
        if context.node_id == 1005:
            context.state = copy.deepcopy(grid.contexts[1001].state)
        return call_next(message, context)

    grid = sworn(api, notary, sites="abcde", mods=[claim, nfsa_mod])
    assert len(run(api, grid, notary, rounds=1).train) == 1
    assert "its seat has another member's key" in caplog.text


def test_a_weight_of_another_name_needs_its_term(notary):
    api = MessageApi()
    with pytest.raises(ValueError, match=r'"rows", and the charter has .* --weighted-by KEY'):
        run(api, sworn(api, notary), notary, api.strategy(weighted_by_key="rows"))
    with pytest.raises(ValueError, match='"num-examples", and the charter has "rows"'):
        run(api, sworn(api, notary, "--weighted-by", "rows"), notary)


def test_nodes_of_another_study_or_run_config_sit_out(api, notary, caplog):
    notary.charter(
        initial() if isinstance(api, MessageApi) else [*initial().values()], sites="abcd"
    )
    grid = notary.swear_in(api.grid(5), "abcd")
    grid.contexts[1004].run_config["epochs"] = 0
    assert_close(run(api, grid, notary, rounds=3).arrays, after(3))
    assert "nodes [1004] have another run config" in caplog.text
    assert "must give the paths nfsa-charter and nfsa-identity" in caplog.text
    assert asked(grid, "upload") == [[1001, 1002, 1003]] * 3


def between_rounds(grid, action):
    """Act once, right after the first answers."""
    deliver = grid.pull_messages

    def pull(ids):
        replies = deliver(ids)
        if steps(grid) == ["key", *ROUND] and replies:
            action()
        return replies

    grid.pull_messages = pull


@pytest.mark.parametrize("node", [1003, 1004], ids=["same id", "new id"])
def test_a_member_that_restarts_is_awaited_and_costs_no_round(api, notary, node, monkeypatch):
    """All three must answer."""
    sworn(api, notary)
    grid = notary.swear_in(api.grid(4), "abcc")
    grid.contexts[1004].node_config["partition-id"] = 2
    grid.connected.remove(1004)

    def stop():
        grid.connected.remove(1003)
        grid.contexts[1003].state = RecordDict()

    between_rounds(grid, stop)
    monkeypatch.setattr("time.sleep", lambda seconds: grid.connected.add(node))
    assert_close(run(api, grid, notary, rounds=3, committee_timeout=60).arrays, after(3))
    assert steps(grid) == ["key", *ROUND, "key", *ROUND * 2]


def test_a_member_that_is_still_listed_under_its_old_id_is_replaced(api, notary):
    sworn(api, notary)
    grid = notary.swear_in(api.grid(4), "abcc")
    grid.contexts[1004].node_config["partition-id"] = 2
    grid.connected.remove(1004)

    def restart():
        grid.silent = lambda node, request: node == 1003
        grid.connected.add(1004)

    between_rounds(grid, restart)
    assert_close(run(api, grid, notary, rounds=3).arrays, after(3))


def test_a_key_that_is_lost_unseen_is_renewed_after_one_sum(api, notary):
    grid = sworn(api, notary, sites="abcd")
    between_rounds(grid, lambda: grid.contexts[1004].state.clear())
    assert_close(run(api, grid, notary, rounds=3).arrays, after(3, range(4)))
    assert steps(grid) == ["key", *ROUND * 2, "key", *ROUND]
    assert not any(d.reply.has_error() for d in grid.exchanges[-1])


def test_too_few_nodes_stop_the_run_before_any_round_is_spent(api, notary):
    grid = sworn(api, notary)
    grid.connected.remove(1003)
    with pytest.raises(nfsa.Error, match="2 of the charter's sites are present and a sum needs 3"):
        run(api, grid, notary)
    assert steps(grid) == ["key"]


def test_nodes_without_the_charter_stop_the_run_at_once(api, notary):
    sworn(api, notary)
    with pytest.raises(nfsa.Error, match="must give the paths nfsa-charter and nfsa-identity"):
        run(api, api.grid(3), notary, committee_timeout=3600)


def test_nodes_that_were_killed_are_not_taken_for_refusals(api, notary, monkeypatch):
    def gone(message, context):
        return Message(Error(ErrorCode.NODE_UNAVAILABLE, "it is offline"), reply_to=message)

    sworn(api, notary)
    grid = notary.swear_in(api.grid(6), "abc")
    grid.connected = {1004, 1005, 1006}
    grid.apps.update(dict.fromkeys(grid.connected, gone))
    monkeypatch.setattr("time.sleep", lambda _: setattr(grid, "connected", {1001, 1002, 1003}))
    assert_close(run(api, grid, notary, committee_timeout=60).arrays, after(1))


def test_a_new_run_takes_the_study_up(api, notary, caplog):
    caplog.set_level(logging.INFO)
    first = run(api, sworn(api, notary), notary)
    grid = notary.swear_in(api.grid(3), "abc")
    saved = dict(zip(initial(), first.arrays, strict=True))
    got = run(api, grid, notary, api.strategy(model=saved, fraction_evaluate=1), 3, model=saved)
    assert_close(got.arrays, after(3))
    assert steps(grid) == ["key", *ROUND * 4]
    assert "taking the study up after round 1" in caplog.text
    assert "first model again" not in caplog.text
    with pytest.raises(nfsa.Error, match="spent the charter's rounds up to 3 of 3"):
        run(api, grid, notary, rounds=3)


@pytest.mark.parametrize(("sites", "played"), [("abc", 2), ("abcd", 3)])
def test_one_liar_costs_a_round_at_most(api, notary, sites, played):
    def liar(message, context, call_next):
        reply = call_next(message, context)
        if context.node_id == 1001 and "last-round" in reply.content["nfsa"]:
            reply.content["nfsa"]["last-round"] = 2
        return reply

    grid = sworn(api, notary, "--corrupt-clients", 0, sites=sites, mods=[liar, nfsa_mod])
    assert len(run(api, grid, notary, rounds=3).train) == played


def test_a_round_that_one_site_has_spent_is_left_out_if_it_is_needed(api, notary, caplog):
    grid = sworn(api, notary)
    grid.silent = lambda node, request: node != 1001 and "nfsa.payload" in request.content
    assert not run(api, grid, notary).train
    grid = notary.swear_in(api.grid(3), "abc")
    assert_close(run(api, grid, notary, rounds=3).arrays, after(2))
    assert steps(grid) == ["key", *ROUND * 2]
    assert "starts from the first model again" in caplog.text
