"""A client of a large model, for a process of its own, where its arrays are not copied."""

import os

import numpy as np


class Owner:
    """One of its results is its own weights, which each task overwrites. Nobody holds the other."""

    weights = None

    def fit(self, parameters, config):
        step = int(os.environ["STEP"])
        self.weights = np.add(parameters["own"], step, out=self.weights)
        return {"own": self.weights, "new": parameters["new"] + step}, 1, {}

    def evaluate(self, parameters, config):
        self.weights[:] = np.nan
        return 0.0, 1, {}


client = Owner()
