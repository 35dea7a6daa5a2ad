"""What every system is given, and what is reported of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

LARGEST = 0.2
"""No trained value exceeds this in magnitude."""


@dataclass(frozen=True)
class Workload:
    """A model, what each client makes of it, and who drops out: the last clients."""

    model: NDArray[np.float32]
    trained: NDArray[np.float32]  # a row for each client
    weights: NDArray[np.int64]
    dropout: float = 0

    @classmethod
    def draw(cls, values: int, clients: int) -> "Workload":
        """Return seeded updates. No system's time or traffic depends on what the values are."""
        rng = np.random.default_rng(0)
        weights = rng.integers(50, 250, clients)
        model = rng.uniform(-0.1, 0.1, values).astype(np.float32)
        trained = rng.standard_normal((clients, values), np.float32)
        trained *= 0.01
        trained += model
        return cls(model, trained.clip(-LARGEST, LARGEST, out=trained), weights)

    @property
    def clients(self) -> int:
        return len(self.weights)

    @property
    def survivors(self) -> int:
        return self.clients - int(self.dropout * self.clients + 0.5)

    def mean(self) -> NDArray[np.float64]:
        """Return the survivors' weighted mean, worked out in float64."""
        total = np.zeros(len(self.model))
        for weight, row in zip(self.weights[: self.survivors], self.trained, strict=False):
            total += np.multiply(row, weight, dtype=np.float64)
        return total / int(self.weights[: self.survivors].sum())


@dataclass(frozen=True)
class Cost:
    """One round. A client's figures are means over the survivors, decryptors' work included."""

    client_ms: float  # CPU time, with the app's own decoding and encoding of arrays
    protocol_ms: float  # the part of client_ms that secure aggregation adds
    server_ms: float
    bytes_up: float
    bytes_down: float | None  # None if the system does not report it
    exchanges: float
    error: float  # the largest distance of a value from Workload.mean: in a compact row, its noise


@dataclass(frozen=True)
class Row:
    """One system on one workload."""

    values: int
    clients: int
    dropout: float
    system: str
    cost: Cost
