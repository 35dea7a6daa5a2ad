"""Rounds in groups: what a strategy is given, what an attacker can do, and what is refused."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from flower_apps import (
    LegacyApi,
    MessageApi,
    asked,
    assert_close,
    damaging,
    fit,
    initial,
    step_of,
    steps,
)
from flwr.app import Context, Message, RecordDict
from flwr.common import parameters_to_ndarrays
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp.strategy import FedAvg

import nfsa
from bench.federation import Federation
from bench.local_grid import FIRST_NODE, run_legacy
from nfsa.flower import (
    NFSAMod,
    NFSAWorkflow,
    SecureServerApp,
    SecureStrategy,
    _native,
    nfsa_mod,
    secure_sum,
)
from nfsa.flower._messages import envelope
from nfsa.flower._node import upload

BAD = 1002  # the node that `damaging` picks
# Zeros are well-formed residues, and noise once their mask is taken off.
NOISE = damaging("upload", lambda data: data[: len(data) // 2].ljust(len(data), b"\0"))


def huge(client, arrays):
    moved, weight, metrics = fit(client, arrays)
    if client + FIRST_NODE == BAD:
        return [a + 1e6 for a in moved], weight, {"loss": 1e6}
    return moved, weight, metrics


def dealt(grid, exchange=0):
    """Return the groups of an exchange of uploads: the nodes that were sent the same offer."""
    groups = {}
    for d in [e for e in grid.exchanges if step_of(e[0].request) == "upload"][exchange]:
        groups.setdefault(envelope.unseal(d.request.content).payload, []).append(d.node)
    return list(groups.values())


def mean_of(nodes):
    updates = [fit(node - FIRST_NODE, list(initial().values()))[0] for node in nodes]
    return [np.mean(layer, axis=0) for layer in zip(*updates, strict=True)]


def recording(api, seen):
    """Return a user's own strategy, which notes the node, the weight and the arrays of replies."""

    def aggregate(self, number, results, *failures):
        for result in results:
            if isinstance(api, LegacyApi):
                arrays = parameters_to_ndarrays(result[1].parameters)
                seen.append((result[0].node_id, result[1].num_examples, arrays))
            elif result.has_content():
                weight = result.content["metrics"]["num-examples"]
                arrays = result.content["arrays"].to_numpy_ndarrays()
                seen.append((result.metadata.src_node_id, weight, arrays))
        return getattr(api.strategies.FedAvg, api.aggregate)(self, number, results, *failures)

    return api.strategy(type("Own", (api.strategies.FedAvg,), {api.aggregate: aggregate}))


def malicious(api, count):
    return {"num_malicious_clients" if isinstance(api, LegacyApi) else "num_malicious_nodes": count}


def test_a_strategy_gets_the_true_mean_of_each_group(api):
    grid, seen = api.grid(10), []
    api.run(grid, recording(api, seen), groups=3)
    assert steps(grid) == ["key", "upload", "answer"]
    assert sorted(weight for _, weight, _ in seen) == [3, 3, 4]
    for group in dealt(grid):
        ((weight, arrays),) = [(w, a) for node, w, a in seen if node in group]
        assert weight == len(group)
        assert_close(arrays, mean_of(group))


def test_a_strategy_that_needs_the_mean_gets_that_of_the_groups_that_pass(api):
    grid, seen = api.grid(10, [NOISE, nfsa_mod]), []
    got = api.run(grid, recording(api, seen), groups=3, needs_only_mean=True)
    rest = [node for group in dealt(grid) if BAD not in group for node in group]
    assert [weight for _, weight, _ in seen] == [len(rest)]
    assert_close(got.arrays, mean_of(rest))


def test_a_dropout_costs_at_most_its_group(api):
    grid = api.grid(9)
    grid.silent = lambda node, request: node == BAD and step_of(request) == "upload"
    got = api.run(grid, groups=3)
    assert_close(got.arrays, mean_of([n for g in dealt(grid) if BAD not in g for n in g]))


def test_a_huge_update_ruins_fedavg_and_no_robust_strategy(api):
    ruined = api.run(api.grid(6, fit=huge))
    assert np.abs(ruined.arrays[0]).min() > 1000
    assert ruined.train[1]["loss"] > 1000
    robust = {
        "FedMedian": {},
        "FedTrimmedAvg": {"beta": 0.2},
        "Krum": malicious(api, 1),
        "Bulyan": malicious(api, 1),
    }
    if isinstance(api, MessageApi):
        robust["MultiKrum"] = {"num_nodes_to_select": 3, **malicious(api, 1)}
    else:
        robust["Bulyan"]["to_keep"] = 0
    for name, settings in robust.items():
        groups = {"FedMedian": 3, "Bulyan": 7}.get(name, 5)
        grid, strategy = api.grid(2 * groups, fit=huge), api.strategy(name, **settings)
        got = api.run(grid, strategy, groups=groups, min_survivors=2, decryptors=3)
        honest = np.array([mean_of(group)[0] for group in dealt(grid) if BAD not in group])
        assert np.all(got.arrays[0] >= honest.min(axis=0) - 1e-5), name
        assert np.all(got.arrays[0] <= honest.max(axis=0) + 1e-5), name
        assert 0 < got.train[1]["loss"] < 1, name


def test_one_node_cannot_drop_or_add_a_metric():
    def lying(client, arrays):
        lies = {"loss": [1.0, 2.0], "norm_bit": 1, "made-up": 3.0}
        moved, weight, _ = fit(client, arrays)
        return moved, weight, lies if client == 0 else {"loss": 0.5}

    api = MessageApi()
    assert "loss" not in api.run(api.grid(9, fit=lying), needs_only_mean=True).train[1]
    got = api.run(api.grid(9, fit=lying), api.strategy("FedMedian"), groups=3)
    assert got.train[1] == {"loss": pytest.approx(0.5)}


@pytest.mark.parametrize("guarded", [False, True])
def test_no_count_of_examples_goes_into_an_upload(api, monkeypatch, guarded):
    def counting(client, arrays):
        return arrays, 250, {"num_examples": 250, "norm_bit": 1}

    def spy(self, tensors, weight, metrics):
        sent.update([weight, *metrics.values()])
        return masking(self, tensors, weight, metrics)

    sent, masking = set(), _native.Offer.upload
    monkeypatch.setattr(_native.Offer, "upload", spy)
    if not guarded:
        monkeypatch.setattr(upload, "_without_count", lambda report: report)
    api.run(api.grid(6, fit=counting), groups=2)
    assert sent == ({1} if guarded else {1, 250, 1 / 250})


def test_evaluation_is_masked_and_gives_the_median_of_the_groups(api):
    grid, masked = api.grid(9), isinstance(api, LegacyApi)
    got = api.run(grid, api.strategy(fraction_evaluate=1), groups=3, mask_evaluation=masked)
    assert steps(grid) == ["key", "upload", "answer", "upload", "answer"]
    means = [np.mean(group) - FIRST_NODE for group in dealt(grid, 1)]
    assert got.evaluation[1]["accuracy"] == pytest.approx(np.median(means) / 10)


def test_a_node_that_uploads_noise_costs_no_round_and_is_named(api, caplog):
    """It fails by chance if node BAD is seldom sampled, or another is named: 1 run in 1,000."""
    assert not api.run(api.grid(3, [NOISE, nfsa_mod])).train
    grid = api.grid(13, [NOISE, nfsa_mod])
    options = {"groups": 6, "min_survivors": 2, "decryptors": 3}
    if isinstance(api, LegacyApi):
        secure = NFSAWorkflow(max_attackers=1, **options)
        strategy = api.strategy(fraction_fit=0.1, min_fit_clients=12, min_available_clients=13)
        played = run_legacy(grid, strategy, 12, secure)[1].metrics_distributed_fit["loss"]
    else:
        strategy = api.strategy(fraction_train=0.1, min_train_nodes=12, min_available_nodes=13)
        secure = SecureStrategy(strategy, max_attackers=1, **options)
        played = api.run(grid, secure, 12, secure=False).train
    assert len(played) == 12
    ((node, number),) = secure.named_nodes.items()
    assert node == BAD
    assert f"node {BAD} is named in round {number}" in caplog.text
    later = asked(grid, "upload")[number:]
    assert later
    assert all(cohort == set(grid.apps) - {BAD} for cohort in later)


def test_a_server_fn_app_runs_in_groups():
    api = LegacyApi()
    grid, models = api.grid(9, fit=huge), []
    strategy = api.strategy(
        "FedMedian",
        fraction_evaluate=1,
        min_available_clients=9,
        evaluate_fn=lambda number, arrays, config: models.append(arrays),
    )
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(1))
    app = SecureServerApp(server_fn=lambda _: parts, groups=3)
    app(grid, Context(7, 1, {}, RecordDict(), {}))
    assert steps(grid) == ["key", "upload", "answer", "upload", "answer"]
    assert np.abs(models[-1][0]).max() < 10
    assert app.named_nodes == {}


def test_a_charter_fixes_the_groups(api, notary):
    model = initial() if isinstance(api, MessageApi) else list(initial().values())
    path = notary.charter(model, "--groups", 2, sites="abcdef")
    grid, seen = notary.swear_in(api.grid(6), "abcdef"), []
    api.run(grid, recording(api, seen), charter=path)
    assert len(seen) == 2
    for group in dealt(grid):
        assert_close(next(arrays for node, _, arrays in seen if node in group), mean_of(group))

    with pytest.raises(ValueError, match="groups is 3, but the charter has 2"):
        api.run(grid, charter=path, groups=3)
    with pytest.raises(ValueError, match="another charter for the queries"):
        secure_sum(grid, [Message(RecordDict(), BAD, "query")], charter=path)
    with pytest.raises(ValueError, match="groups is 2, but the charter has none"):
        api.run(grid, charter=notary.charter(model, sites="abcdef", name="one.charter"), groups=2)


def test_under_a_charter_noise_costs_its_group(notary, caplog):
    api = MessageApi()
    path = notary.charter(initial(), "--groups", 2, sites="abcdef")
    grid = notary.swear_in(api.grid(6, [NOISE, nfsa_mod]), "abcdef")
    got = api.run(grid, charter=path)
    assert "1 of 2 groups have passed" in caplog.text
    assert_close(got.arrays, mean_of(next(group for group in dealt(grid) if BAD not in group)))


def test_a_pin_on_the_survivors_applies_to_the_group(caplog):
    api, mods = MessageApi(), [NFSAMod(min_survivors=4)]
    assert api.run(api.grid(8, mods), groups=2, min_survivors=4).train
    grid = api.grid(8, mods)
    assert not api.run(grid, groups=2).train
    assert "answer" not in steps(grid)
    assert all(d.reply.has_error() for d in grid.exchanges[-1])
    assert re.search(r"gave no upload: .*\b4\b", caplog.text)


def test_a_node_of_an_earlier_release_refuses(monkeypatch):
    monkeypatch.setattr(envelope, "NEWEST", envelope.COMPACT_PRIVATE)
    api = MessageApi()
    grid = api.grid(6)
    with pytest.raises(nfsa.Error, match="too old for groups: upgrade it"):
        api.run(grid, groups=2)
    assert set(steps(grid)) == {"key"}


def test_too_few_nodes_for_the_groups_stop_the_run():
    api = MessageApi()
    with pytest.raises(nfsa.Error, match="3 groups of at least 3 survivors need 9 nodes"):
        api.run(api.grid(8), groups=3, committee_timeout=0.01)


def test_a_median_skips_a_round_that_a_dropout_has_left_too_few_groups(api, caplog):
    grid = api.grid(9, [damaging("upload", lambda data: b""), nfsa_mod])
    assert not api.run(grid, api.strategy("FedMedian"), groups=3).train
    assert "only 2 of 3 groups have passed, and a robust strategy needs 3" in caplog.text


def test_bulyan_skips_a_round_with_too_few_groups(api, caplog):
    grid = api.grid(9, [NOISE, nfsa_mod])
    assert not api.run(grid, api.strategy("Bulyan"), groups=3).train
    assert "2 groups have passed, and the strategy needs 3" in caplog.text


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"groups": 1}, "groups is 1: it must be a whole number, at least 2"),
        ({"groups": 256}, "use 2 to 255"),
        ({"groups": 3, "privacy": nfsa.Privacy(8)}, "groups cannot have a privacy budget"),
        ({"groups": 3, "compact": True}, "groups cannot be compact"),
        ({"groups": 3, "enough": 9}, "leave out enough"),
        ({"groups": 3, "max_attackers": 0}, "max_attackers is 0"),
        ({"max_attackers": 2}, "max_attackers has no effect without groups"),
    ],
)
def test_settings_that_are_refused(options, said):
    for make in (NFSAWorkflow, lambda **given: SecureStrategy(FedAvg(), **given)):
        with pytest.raises(ValueError, match=said):
            make(**options)


def test_strategies_that_are_refused():
    kinds = MessageApi.strategies
    clipping = kinds.DifferentialPrivacyClientSideFixedClipping(FedAvg(), 1.0, 1.0, 9)
    for strategy, groups, said in [
        (kinds.FedMedian(), None, "use groups=5"),
        (kinds.Krum(num_malicious_nodes=1), 4, "needs the means of 5 groups, and there are 4"),
        (kinds.Bulyan(num_malicious_nodes=1), 6, "needs the means of 7 groups, and there are 6"),
        (kinds.FedMedian(), 2, "needs the means of 3 groups, and there are 2"),
        (kinds.FedTrimmedAvg(), 4, "needs the means of 5 groups, and there are 4"),
        (kinds.QFedAvg(0.1), 3, "needs each client's update"),
        (clipping, 3, "leave out the groups, or the wrapper"),
    ]:
        with pytest.raises(ValueError, match=said):
            SecureStrategy(strategy, groups=groups)


def test_the_legacy_loop_must_mask_evaluation():
    api = LegacyApi()
    grid = api.grid(6)
    with pytest.raises(ValueError, match="in groups no node may evaluate without a mask"):
        api.run(grid, api.strategy(fraction_evaluate=1), groups=2)
    assert not grid.exchanges


@pytest.mark.processes
@pytest.mark.slow
def test_fedmedian_withstands_a_huge_update_in_the_simulation_engine(tmp_path):
    example = Path(__file__).parents[3] / "examples" / "flower-message"
    app = shutil.copytree(example, tmp_path / "groups")
    shutil.copy(Path(__file__).with_name("flower_groups_app.py"), app / "message_app.py")
    with Federation(tmp_path) as federation:
        federation.superlink("--simulation")
        settings = "num-supernodes=6 client-resources-num-cpus=1 init-args-num-cpus=1"
        log = federation.run(app, "--federation-config", settings)
    assert log.count("3 of 3 groups have passed") == 2, log
    assert json.loads(re.search(r"model (\[.*\])", log)[1]) == pytest.approx([2] * 4, abs=1e-4)
