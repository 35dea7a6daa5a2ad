"""A run that the release began goes on with this checkout."""

from collections import defaultdict

import numpy as np
import pytest
from sites import Expected, fedavg

pytestmark = pytest.mark.compat


class FedAvgM:
    flags = ("--strategy", "fedavgm", "--server-momentum", 0.8)

    def __init__(self):
        self.m = defaultdict(float)

    def __call__(self, number, name, change):
        self.m[name] = 0.8 * self.m[name] + change
        return self.m[name]


class FedAdam:
    # With eta no larger than tau, the step does not magnify the mean's error.
    flags = ("--strategy", "fedadam", "--eta", 0.02, "--tau", 0.02)

    def __init__(self):
        self.m, self.v = defaultdict(float), defaultdict(float)

    def __call__(self, number, name, change):
        self.m[name] = 0.9 * self.m[name] + 0.1 * change
        self.v[name] = 0.99 * self.v[name] + 0.01 * change**2
        correction = np.sqrt(1 - 0.99 ** (number + 1)) / (1 - 0.9 ** (number + 1))
        return correction * 0.02 * self.m[name] / (np.sqrt(self.v[name]) + 0.02)


def train_and_resume(runs, released, current, *flags):
    """Two rounds on each. The second server has the first one's flags only from the folder."""
    runs.new_run(released, 2, *flags)
    runs.finish(runs.sites(released, "fl-client"))
    begun = runs.history()
    runs.server_of(current, "--resume", "--rounds", 4)
    runs.finish(runs.sites(released, "fl-client"))
    assert runs.history()[:2] == begun
    assert not (runs.out / "set-aside").exists(), runs.server.output()


@pytest.mark.parametrize("secagg", ["nfsa", "none"])
def test_fedavg_resumes(runs, released, current, secagg):
    train_and_resume(runs, released, current, "--secagg", secagg)
    runs.assert_like(Expected(4, fedavg))
    assert set(runs.masked()) == {secagg == "nfsa"}


@pytest.mark.parametrize("strategy", [FedAvgM, FedAdam])
def test_a_strategy_resumes_with_its_state(runs, released, current, strategy):
    train_and_resume(runs, released, current, *strategy.flags)
    runs.assert_like(Expected(4, strategy()))
    assert all(runs.masked())

    before, after = strategy(), strategy()
    forgetful = Expected(4, lambda number, *rest: (before if number < 3 else after)(number, *rest))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        runs.assert_like(forgetful)


def test_a_simulation_resumes(runs, released, current):
    """Its next round is the one that the release would have run."""
    flags = ("--clients-per-round", 4, "--lr", 0.02, "--seed", 5, "--status", "off")

    def simulate(version, *arguments):
        runs.launch(version, "fl-server", "simulate", "--out", runs.out, *arguments).wait()
        assert {line["status"] for line in runs.history()} == {"ok"}
        return runs.model()

    begun = simulate(released, "--rounds", 2, *flags)
    got = simulate(current, "--resume", "--rounds", 3)
    runs.out = runs.folder / "unbroken"
    want = simulate(released, "--rounds", 3, *flags)
    assert got.keys() == want.keys()
    step = max(np.abs(want[name] - begun[name]).max() for name in want)
    for name in want:
        np.testing.assert_allclose(got[name], want[name], rtol=0, atol=step / 100, err_msg=name)
