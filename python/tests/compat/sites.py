"""Three sites with a small task, and what they must come to, worked out with NumPy alone."""

import os
import time

import numpy as np

EXAMPLES = [100, 250, 40]
SITES = range(len(EXAMPLES))

# The most by which a secure mean may be off, as a share of the round's largest change.
PRECISION = 1e-4


def initial():
    rng = np.random.default_rng(0)
    return {
        "bias": rng.normal(size=7),
        "steps": np.zeros(2, np.int64),
        "weight": rng.normal(size=(40, 30)).astype(np.float32),
    }


class Site:
    """A trainer that moves each value by an amount that depends on the site and on the value."""

    def __init__(self, number):
        self.number = number

    def get_parameters(self, config):
        return initial()

    def fit(self, parameters, config):
        rng = np.random.default_rng(self.number + 1)
        trained = {"bias": None, "steps": parameters["steps"] + 3, "weight": None}
        for name in ("bias", "weight"):
            old = parameters[name]
            pull = rng.normal(size=old.shape) - old
            trained[name] = (old + config["rate"] * pull).astype(old.dtype)
        return trained, EXAMPLES[self.number], {"loss": self._loss(trained)}

    def evaluate(self, parameters, config):
        return self._loss(parameters), 50 + self.number, {"accuracy": 0.3 + self.number / 5}

    def _loss(self, parameters):
        return float(np.abs(parameters["weight"] - self.number).mean())


class Slow(Site):
    """It returns only once the test has made the file `over`."""

    def fit(self, parameters, config):
        while not os.path.exists("over"):
            time.sleep(0.01)
        return super().fit(parameters, config)


class Tuner(Site):
    """It leaves the weight alone until the model has been trained three times."""

    def fit(self, parameters, config):
        trained, count, metrics = super().fit(parameters, config)
        if parameters["steps"][0] < 3 * 3:
            trained["weight"] = parameters["weight"]
        return trained, count, metrics


slow = Slow(0)
tuner0, tuner1, tuner2 = map(Tuner, SITES)
RATE = 0.1
first, second, third = map(Site, SITES)  # for `nfsa join`


def fedavg(number, name, change):
    return change


class Expected:
    """A run of all sites. `step` is the strategy: the move for a tensor's mean change."""

    def __init__(self, rounds, step=fedavg, kind=Site):
        self.model, self.fit, self.evaluation = initial(), [], []
        self.tolerance = drift = 0
        for number in range(1, rounds + 1):
            results = [kind(site).fit(self.model, {"rate": RATE}) for site in SITES]
            self.fit.append(_mean_metrics([(count, metrics) for _, count, metrics in results]))
            largest = 0
            for name in ("bias", "weight"):
                old = self.model[name]
                changes = [trained[name].astype(float) - old for trained, _, _ in results]
                change = np.average(changes, axis=0, weights=EXAMPLES)
                self.model[name] = (old + step(number, name, change)).astype(old.dtype)
                largest = max(largest, np.abs(changes).max())
            self.model["steps"] = results[0][0]["steps"]  # the same at every site
            # A strategy with momentum adds each round's error again in every later round.
            drift += PRECISION * largest
            self.tolerance += drift
            results = [Site(site).evaluate(self.model, {}) for site in SITES]
            self.evaluation.append(_mean_metrics([(n, {"loss": x, **m}) for x, n, m in results]))

    def assert_model(self, model):
        assert model.keys() == self.model.keys()
        for name, want in self.model.items():
            np.testing.assert_allclose(model[name], want, rtol=0, atol=self.tolerance, err_msg=name)
            assert (model[name].dtype, model[name].shape) == (want.dtype, want.shape), name

    def assert_metrics(self, fit, evaluation):
        """Each argument has a dict for each round."""
        for got, want in zip([*fit, *evaluation], [*self.fit, *self.evaluation], strict=True):
            assert got.keys() == want.keys()
            for name in want:
                np.testing.assert_allclose(got[name], want[name], 0, self.tolerance, err_msg=name)


def _mean_metrics(results):
    total = sum(count for count, _ in results)
    return {name: sum(n * m[name] for n, m in results) / total for name in results[0][1]}
