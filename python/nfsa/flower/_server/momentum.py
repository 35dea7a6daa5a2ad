"""Keeping Flower's server optimizers from moving an array of which a round has no mean.

They see no change in it, and would still take a step on their momentum.
"""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from nfsa._core.tensor import Tensor
from nfsa.flower._server.buffers import move

_MOMENTS = ("momentum_vector", "m_t", "v_t")  # lists by position, or dicts by name


class Momentum:
    """The moments that are set aside for one step."""

    def __init__(self) -> None:
        self._aside: list[tuple[object, str, int | str, Any]] = []

    def pause(
        self, optimizers: Iterable[object], mean: list[Tensor], skipped: Collection[str]
    ) -> None:
        """Give the optimizers back what the last call took, and take that of the skipped arrays."""
        for optimizer, name, key, moment in self._aside:
            if moments := getattr(optimizer, name):
                moments[key] = moment
        self._aside = []
        still = {i: t for i, t in enumerate(mean) if t.name in skipped}
        for optimizer in optimizers if still else ():
            move(optimizer, still)
            for name in _MOMENTS:
                moments = getattr(optimizer, name, None) or {}
                for i, t in still.items() if moments else ():
                    key = t.name if isinstance(moments, dict) else i
                    self._aside.append((optimizer, name, key, moments[key]))
                    if name != "v_t":  # which divides
                        moments[key] = np.zeros_like(moments[key])
