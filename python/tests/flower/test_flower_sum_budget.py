"""secure_sum under a privacy budget: the clipping, the noise, and the count over a run."""

import math

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, initial, replies, steps
from flower_queries import ROWS, arrays, metrics, queries, query_grid, replying, with_queries
from flwr.app import Array, ArrayRecord, MetricRecord
from flwr.serverapp.strategy import FedAvg

import nfsa
from nfsa import Privacy
from nfsa.flower import NFSAMod, SecureStrategy, secure_sum
from nfsa.flower._server import history

FAINT = Privacy(500)  # over one round, the multiplier is 0.037


def ask(grid, privacy, **options):
    return secure_sum(grid, queries(grid), privacy=privacy, **{"like": ROWS, "norm": 50, **options})


def epsilon_of(multipliers, delta=1e-5):
    """Return the exact epsilon of Gaussian sums (Balle and Wang, 2018), which ours must cover."""
    mu, low, high = math.hypot(*(1 / z for z in multipliers)), 0, 100

    def tail(x):
        return math.erfc(x / math.sqrt(2)) / 2

    while high - low > 1e-6:
        e = (low + high) / 2
        over = tail(e / mu - mu / 2) - math.exp(e) * tail(e / mu + mu / 2) > delta
        low, high = (e, high) if over else (low, e)
    return high


def multiplier(result, norm=50):
    """Return it for the two honest nodes of three."""
    return result.noise * math.sqrt(2 / 3) / norm


def test_the_noise_is_as_large_as_is_said_and_as_the_budget_needs():
    zeros = arrays(x=np.zeros(20_000, np.int32))
    result = ask(replying(zeros, zeros, zeros), Privacy(2), like=zeros)
    noise = result.content["stats"]["x"].numpy() / result.noise
    # Each is beyond 6 of its own deviations once in 500 million runs.
    assert abs(noise.mean()) < 6 / math.sqrt(noise.size)
    assert abs(noise.std() - 1) < 6 / math.sqrt(2 * noise.size)
    assert abs(np.mean(noise**4) - 3) < 6.5 * math.sqrt(96 / noise.size)
    assert 1.7 < epsilon_of([multiplier(result)]) <= result.epsilon <= 2


def test_the_whole_reply_is_clipped_to_the_norm():
    def reply(scale):
        content = arrays(x=[30 * scale])
        content["m"] = MetricRecord({"y": 40 * scale})
        return content

    # Clipped apart, the long ones would give 50 and 50, and not 30 and 40.
    contents = [reply(1000)] * 20 + [reply(0.5)] * 10
    result = ask(replying(*contents), FAINT, like=reply(0))
    got = [result.content["stats"]["x"].numpy()[0], result.content["m"]["y"]]
    assert got == pytest.approx([20 * 30 + 10 * 15, 20 * 40 + 10 * 20], abs=6 * result.noise)
    assert result.noise < 2.5


@pytest.mark.parametrize("odd", [lambda: 1 / 0, lambda: metrics(rows=np.nan), lambda: metrics(x=1)])
def test_an_app_that_fails_sends_noise_alone(odd, caplog):
    grid = query_grid(3, lambda site, message: metrics(rows=50) if site else odd())
    result = ask(grid, FAINT)
    assert (result.survivors, result.failures) == (3, {})
    assert result.content["stats"]["rows"] == pytest.approx(100, abs=6 * result.noise)
    assert len({d.reply.content["nfsa.payload"]["bytes"].shape for d in grid.exchanges[1]}) == 1
    assert caplog.text.count("sending noise alone") == 1


def test_calls_share_the_budget_and_one_more_is_refused():
    grid = query_grid()
    results = [ask(grid, Privacy(2), num_rounds=3) for _ in range(3)]
    for calls, result in enumerate(results, 1):
        assert epsilon_of(map(multiplier, results[:calls])) <= result.epsilon <= 2
    assert results[-1].epsilon > 1.98
    with pytest.raises(nfsa.Error, match="spread over num_rounds=3"):
        ask(grid, Privacy(2), num_rounds=3)
    with pytest.raises(nfsa.Error, match="budget is spent"):
        ask(grid, Privacy(2))
    assert steps(grid).count("sum") == 3

    results.append(ask(grid, Privacy(3)))  # which takes the rest
    assert 2.6 < epsilon_of(map(multiplier, results)) <= results[-1].epsilon <= 3


def test_nodes_count_for_a_server_that_forgets():
    grid = query_grid()
    ask(grid, Privacy(2))
    history._histories.clear()
    with pytest.raises(nfsa.Error, match="nfsa_mod: its privacy budget is spent"):
        ask(grid, Privacy(2))


def test_training_gets_what_the_sums_have_left(api):
    grid, evaluation = with_queries(api), {"mask_evaluation": isinstance(api, LegacyApi)}
    ask(grid, Privacy(4))
    with pytest.raises(nfsa.Error, match="budget is spent"):
        api.run(grid, rounds=2, privacy=Privacy(4), **evaluation)
    spent = api.run(grid, rounds=2, privacy=Privacy(8), **evaluation).train
    assert 4 < spent[1]["epsilon"] < 7.9 < spent[2]["epsilon"] <= 8
    assert 8.9 < ask(grid, Privacy(9)).epsilon <= 9
    assert not [reply for reply in replies(grid) if reply.has_error()]


def test_a_sum_between_rounds_takes_one_from_the_training():
    grid, spent = with_queries(MessageApi()), []

    def between(number, arrays):
        if number == 1:
            with pytest.raises(ValueError, match="training is under way"):
                ask(grid, Privacy(9))
            spent.append(ask(grid, Privacy(8)).epsilon)

    first = ArrayRecord({name: Array(a) for name, a in initial().items()})
    strategy = SecureStrategy(FedAvg(), privacy=Privacy(8))
    result = strategy.start(grid, first, 3, evaluate_fn=between).train_metrics_clientapp
    assert [s for s in steps(grid) if s in ("upload", "sum")] == ["upload", "sum", "upload"]
    assert result[1]["epsilon"] < spent[0] < result[2]["epsilon"] <= 8
    assert not [reply for reply in replies(grid) if reply.has_error()]


def test_a_nodes_own_cap_holds_across_runs(tmp_path):
    def start():
        grid = query_grid(mods=[NFSAMod(max_epsilon=3)], ran=ran)
        for node, context in grid.contexts.items():
            context.node_config["nfsa-ledger-dir"] = str(tmp_path / str(node))
            (tmp_path / str(node)).mkdir(exist_ok=True)
        return grid

    ran = []
    with pytest.raises(nfsa.Error, match="not even the shapes"):
        ask(start(), None, like=None, norm=None)
    with pytest.raises(nfsa.Error, match="has no differential privacy"):
        ask(start(), None, norm=None)
    assert not ran
    assert ask(start(), Privacy(2.5)).survivors == 3
    with pytest.raises(nfsa.Error, match="beyond epsilon 3"):
        ask(start(), Privacy(2.5))
    assert "noised-uploads 1 unit client" in (tmp_path / "1001/budget.ledger").read_text()


def test_a_charters_budget_is_spread_over_its_rounds(notary):
    notary.charter(None, "--summed-replies", "query", "--epsilon", 2, rounds=2)
    results = [ask(notary.swear_in(query_grid(), "abc"), None, charter=notary.path) for _ in "12"]
    assert 1.7 < epsilon_of(map(multiplier, results)) <= results[1].epsilon <= 2
    assert results[0].epsilon < 1.5
    ledgers = [path.read_text() for path in notary.folder.glob("*.client.ledger")]
    assert ["noised-uploads 2 unit client" in text for text in ledgers] == [True] * 3


@pytest.mark.parametrize(
    ("privacy", "given", "said"),
    [
        (Privacy(1, unit="example", sample_rate=1, examples=9), {}, 'budget by "example"'),
        (Privacy(1, clip=5), {"norm": None}, "needs norm="),
        (Privacy(1), {"norm": math.inf}, "norm is inf"),
        (Privacy(1), {"like": None}, "give like="),
    ],
)
def test_what_a_budget_needs(privacy, given, said):
    grid = query_grid()
    with pytest.raises(ValueError, match=said):
        ask(grid, privacy, **given)
    assert not grid.exchanges


def test_a_sum_without_noise_in_a_private_run_is_warned_of(caplog):
    grid = query_grid()
    ask(grid, FAINT)
    assert ask(grid, None, norm=None).epsilon is None
    assert "this sum has no noise" in caplog.text
