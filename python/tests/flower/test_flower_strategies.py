"""A secure run gives what Flower's own plain run gives, or is refused before it starts."""

from types import SimpleNamespace

import numpy as np
import pytest
from flower_apps import (
    LegacyApi,
    MessageApi,
    assert_close,
    fit,
    initial,
    plain_mean,
    step_of,
    steps,
)

import nfsa
from nfsa.flower import NFSAWorkflow, SecureStrategy, nfsa_mod

STRATEGIES = {
    "FedAvg": {},
    "FedProx": {"proximal_mu": 0.1},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.8},
    # With the legacy default of 1e-9 a step is the sign of the change, however small that is.
    "FedAdam": {"tau": 1e-3},
    "FedYogi": {},
    "FedAdagrad": {"tau": 1e-3},
}
# An adaptive step magnifies any rounding of the mean by eta / tau, up to 100.
ADAPTIVE = ("FedAdam", "FedAdagrad", "FedYogi")
LOST = {1002, 1005}
# When the lost nodes fall silent, and whether their updates are in the mean.
FAILURES = {
    "never": (set(), True),
    "before the key exchange": ({"key", "upload", "answer"}, False),
    "before the upload": ({"upload", "answer"}, False),
    "after the upload": ({"answer"}, True),
}


def grids(api, failure, mods=(), fit=fit):
    """Return a secure grid whose nodes fail as named, and a plain one with the same survivors."""
    silent_in, counted = FAILURES[failure]
    secure, plain = api.grid(7, [nfsa_mod, *mods], fit), api.grid(7, mods, fit)
    secure.silent = lambda node, request: node in LOST and step_of(request) in silent_in
    plain.silent = lambda node, request: node in LOST and not counted
    return secure, plain


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("name", STRATEGIES)
def test_strategy_matches_plain_flower(api, name, failure):
    secure, plain = grids(api, failure)
    got = api.run(secure, api.strategy(name, **STRATEGIES[name]), rounds=3, decryptors=7)
    want = api.run(plain, api.strategy(name, **STRATEGIES[name]), rounds=3, secure=False)
    assert_close(got.arrays, want.arrays)
    assert got.train == {n: pytest.approx(want.train[n], abs=1e-6) for n in (1, 2, 3)}


@pytest.mark.parametrize("name", STRATEGIES)
def test_float32_round_matches_plain_flower(api, name):
    def run(grid, secure):
        model = {key: values / 10 for key, values in initial(np.float32).items()}
        strategy = api.strategy(name, model, **STRATEGIES[name])
        return api.run(grid, strategy, model=model, secure=secure).arrays

    secure, plain = grids(api, "never")
    got = run(secure, True)
    assert [a.dtype for a in got] == [np.float32] * 2
    assert_close(got, run(plain, False), 1e-5 if name in ADAPTIVE else 1e-6)


def test_fault_tolerant_fedavg_still_counts_the_survivors():
    api = LegacyApi()
    for rate, want in (0.7, plain_mean([0, 2, 3, 5, 6])), (0.8, initial().values()):
        grid = api.grid(
            7, fit=lambda client, arrays: 1 / 0 if client in (1, 4) else fit(client, arrays)
        )
        strategy = api.strategy("FaultTolerantFedAvg", min_completion_rate_fit=rate)
        assert_close(api.run(grid, strategy).arrays, want)
        assert ("answer" in steps(grid)) == (rate == 0.7), "a discarded sum is not unmasked"


def fixed(api, inner=None, **settings):
    wrapper = api.strategies.DifferentialPrivacyClientSideFixedClipping
    return wrapper(inner or api.strategy(), 0.5, 2.0, 7, **settings)


def adaptive(api, inner=None):
    wrapper = api.strategies.DifferentialPrivacyClientSideAdaptiveClipping
    return wrapper(inner or api.strategy(), 0.5, 7, 2.75, clipped_count_stddev=0.5)


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("wrap", [fixed, adaptive])
def test_differential_privacy_adds_the_same_noise(api, wrap, failure, caplog):
    mod = getattr(api.mods, f"{wrap.__name__}clipping_mod")
    secure, plain = grids(api, failure, [mod])
    ours, theirs = wrap(api), wrap(api)
    np.random.seed(1)
    got = api.run(secure, ours, rounds=3, decryptors=7)
    assert ("differs from the number of sampled" in caplog.text) == (not FAILURES[failure][1])
    np.random.seed(1)
    want = api.run(plain, theirs, rounds=3, secure=False)

    assert_close(got.arrays, want.arrays)
    assert ours.clipping_norm == pytest.approx(theirs.clipping_norm, rel=1e-12)
    if wrap is adaptive:
        assert 0 < want.train[1]["norm_bit"] < 1, "some clients must be clipped, and some not"


def test_differential_privacy_keeps_every_clients_weight(api):
    """Automatic ranges would limit a client whose update suddenly grows."""
    calls = []

    def sudden(client, arrays):
        calls.append(client)
        scale = 0.05 if client == 0 and calls.count(0) % 2 == 0 else 1e-5
        return [a + scale for a in arrays], 10, {}

    secure, plain = grids(api, "never", [api.mods.fixedclipping_mod], sudden)
    np.random.seed(1)
    got = api.run(secure, fixed(api), rounds=2)
    np.random.seed(1)
    assert_close(got.arrays, api.run(plain, fixed(api), rounds=2, secure=False).arrays)


def test_differential_privacy_skips_a_round_with_limited_clients(api, caplog):
    grid = api.grid(7, [nfsa_mod, api.mods.fixedclipping_mod])
    assert_close(api.run(grid, fixed(api), fixed_range=1).arrays, initial().values(), 0)
    assert "raise fixed_range" in caplog.text


def test_a_round_that_the_strategy_would_discard_is_not_unmasked(api):
    def one_fails(client, arrays):
        return fit(client, arrays) if client else 1 / 0

    grid = api.grid(7, [nfsa_mod, api.mods.fixedclipping_mod], one_fails)
    assert_close(api.run(grid, fixed(api)).arrays, initial().values(), 0)
    assert steps(grid) == ["key", "upload"]


def accountant():
    accounting = pytest.importorskip("flwr.supercore.privacy_accounting")

    class Accountant:
        """In place of Flower's, which needs one more package."""

        config = SimpleNamespace(
            sampling_method=accounting.SamplingMethod.NO_AMPLIFICATION,
            population_size=7,
            max_epsilon=None,
        )
        releases = 0

        def compose(self, event):
            self.releases += 1

        def get_privacy_spent(self):
            return SimpleNamespace(epsilon=0, delta=0, num_releases=self.releases)

    return Accountant()


def test_a_round_that_the_accountant_would_not_count_is_not_unmasked(caplog):
    api = MessageApi()
    mods = [api.mods.fixedclipping_mod]
    secure, plain = grids(api, "before the upload", mods, lambda c, a: (fit(c, a)[0], 10, {}))
    for grid in plain, secure:
        strategy = fixed(api, accountant=accountant())
        got = api.run(grid, strategy, secure=grid is secure)
        assert_close(got.arrays, initial().values(), 0)
        assert strategy.accountant.releases == 0
    assert steps(secure) == ["key", "upload"]
    assert "5 clients uploaded, and the privacy accountant needs exactly" in caplog.text


@pytest.mark.parametrize("odd_one_out", [0, 1])
def test_privacy_accountant_still_checks_for_equal_weights(odd_one_out):
    api = MessageApi()

    def weighed(client, arrays):
        return fit(client, arrays)[0], 60_000 + (odd_one_out and client == 3), {}

    grid = api.grid(7, [nfsa_mod, api.mods.fixedclipping_mod], weighed)
    strategy = fixed(api, accountant=accountant())
    if odd_one_out:
        with pytest.raises(ValueError, match="needs equal num-examples"):
            api.run(grid, strategy)
    else:
        api.run(grid, strategy, rounds=2)
        assert strategy.accountant.releases == 2


def test_adaptive_clipping_around_the_wrapper_is_refused():
    api = MessageApi()
    grid = api.grid(7, [nfsa_mod, api.mods.adaptiveclipping_mod])
    with pytest.raises(ValueError, match="inside SecureStrategy, not around it"):
        api.run(grid, adaptive(api, SecureStrategy(api.strategy())), secure=False)


@pytest.mark.parametrize("wrap", [lambda api, inner: inner, fixed], ids=["bare", "wrapped"])
@pytest.mark.parametrize("name", ["FedMedian", "FedTrimmedAvg", "Krum", "Bulyan", "QFedAvg"])
def test_strategies_that_need_single_updates_are_refused(api, name, wrap):
    needed = {"QFedAvg": {"client_learning_rate": 0.1}} if isinstance(api, MessageApi) else {}
    strategy = wrap(api, api.strategy(name, **needed.get(name, {})))
    grid = api.grid(5)
    with pytest.raises(ValueError, match=f"{name} needs each client's update"):
        api.run(grid, strategy, needs_only_mean=True)
    assert not grid.exchanges


def test_server_side_clipping_is_refused(api):
    strategy = api.strategies.DifferentialPrivacyServerSideFixedClipping(api.strategy(), 1, 1, 5)
    with pytest.raises(ValueError, match=r"use .*ClientSideFixedClipping"):
        api.run(api.grid(5), strategy)


def test_own_aggregation_needs_the_users_word(api):
    seen = []

    def aggregate(self, number, results, *failures):
        seen.append(len(results))
        return getattr(api.strategies.FedAvg, api.aggregate)(self, number, results, *failures)

    # The name must not pass for Flower's own class.
    saving = type("FedAvg", (api.strategies.FedAvg,), {api.aggregate: aggregate})
    with pytest.raises(ValueError, match="needs_only_mean=True"):
        api.run(api.grid(5), api.strategy(type("Child", (saving,), {})))
    got = api.run(api.grid(5), api.strategy(saving), needs_only_mean=True)
    assert_close(got.arrays, plain_mean(range(5)))
    assert seen == [1]


def test_a_strategys_own_loop_is_kept():
    api = MessageApi()

    class Twice(api.strategies.FedAvg):
        def start(self, num_rounds, **settings):
            return super().start(num_rounds=2 * num_rounds, **settings)

    grid = api.grid(5)
    got = api.run(grid, api.strategy(Twice, fraction_evaluate=1))
    assert steps(grid) == ["key"] + ["upload", "answer", "evaluate"] * 2
    assert_close(got.arrays, plain_mean(range(5), plain_mean(range(5))))

    model = {"w": np.zeros(2, np.float16), "steps": np.array(7)}
    got = api.run(api.grid(5), api.strategy(Twice), model=model)
    assert [a.dtype for a in got.arrays] == [np.float16, np.int64]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"decryptors": 0}, "decryptors is 0"),
        ({"decryptors": 2.5}, "whole number"),
        ({"threshold": 2}, "threshold"),
        ({"threshold": 6}, "threshold"),
        ({"min_survivors": 1}, "at least 2"),
        ({"bits": 64}, "64 bits"),
        ({"max_metrics": 10**6}, "metrics"),
        ({"fixed_range": float("nan")}, "fixed_range is nan"),
        ({"buffers": "*.ema"}, "give a list"),
        ({"committee_timeout": None}, "finite"),
        ({"committee": [1, 1, 2]}, "each once"),
        ({"committee": "123"}, "node ids"),
        ({"committee": [1, 2], "decryptors": 3}, "names 2 nodes"),
    ],
)
def test_bad_settings_are_refused_at_once(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        NFSAWorkflow(**options)
    with pytest.raises(ValueError, match=complaint):
        SecureStrategy(MessageApi().strategy(), **options)


def test_a_strategy_of_the_other_api_is_refused():
    from flwr.server.strategy import FedAvg

    with pytest.raises(TypeError, match="use NFSAWorkflow"):
        SecureStrategy(FedAvg())


def test_a_federation_that_is_too_small_says_so(api):
    with pytest.raises(nfsa.Error, match="sampled 2 nodes and min_survivors is 3"):
        api.run(api.grid(2), committee_timeout=0.01)
    got = api.run(api.grid(2), min_survivors=2, decryptors=2)
    assert_close(got.arrays, plain_mean(range(2)))
