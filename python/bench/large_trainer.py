"""A client of `bench.large`, apart from all that the benchmark itself imports."""

import os
from typing import Any


class Trainer:
    """The same as Flower's client. It returns new arrays, which takes the most memory."""

    def fit(self, parameters: dict[str, Any], _: object) -> tuple[dict[str, Any], int, Any]:
        return {name: a + int(os.environ["STEP"]) for name, a in parameters.items()}, 1, {}

    def evaluate(self, parameters: object, _: object) -> tuple[float, int, Any]:
        return 0.0, 1, {}


client = Trainer()
