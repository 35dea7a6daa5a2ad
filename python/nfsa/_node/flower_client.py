"""Flower's legacy clients, whose arrays are a list without names."""

from collections.abc import Sequence
from typing import Any, Protocol

from flwr.client import NumPyClient
from numpy.typing import NDArray

from nfsa._core.logs import log
from nfsa._core.results import convert
from nfsa._core.tensor import Tensor
from nfsa._errors import Decline, Error
from nfsa._node import order
from nfsa._node.task import NO_FIRST_MODEL, Config, Pins, Result, Task, three


class Positional(Protocol):
    """A NumPyClient, or something that stands in for one."""

    def get_parameters(self, task: Task) -> object: ...
    def fit(self, arrays: list[NDArray[Any]], task: Task) -> object: ...
    def evaluate(self, arrays: list[NDArray[Any]], task: Task) -> object: ...
    def instance(self, task: Task) -> object:
        """Return the user's own client object, or None if it is out of reach."""


class Direct:
    """A NumPyClient, called without Flower's serialization."""

    def __init__(self, client: NumPyClient) -> None:
        self._client: Any = client

    def get_parameters(self, task: Task) -> object:
        return self._client.get_parameters(config=legacy_config(task))

    def fit(self, arrays: list[NDArray[Any]], task: Task) -> object:
        return self._client.fit(arrays, legacy_config(task))

    def evaluate(self, arrays: list[NDArray[Any]], task: Task) -> object:
        return self._client.evaluate(arrays, legacy_config(task))

    def instance(self, task: Task) -> object:
        return self._client


class LegacyAdapter:
    def __init__(self, client: Positional, names: list[str] | None, pins: Pins) -> None:
        self.pins = pins
        self._client = client
        self._given = names
        self._orders: dict[tuple[str, ...], list[str]] = {}

    def initial(self, task: Task) -> Result:
        arrays = _listed(self._client.get_parameters(task), "get_parameters")
        if not arrays:
            raise Decline(NO_FIRST_MODEL)
        shapes = [Tensor.of("", array).shape for array in arrays]
        found = (list(s) for s in self._state_shapes(task) if list(s.values()) == shapes)
        names = self._given or next(found, [str(i) for i in range(len(arrays))])
        return Result(name_arrays(names, arrays))

    def fit(self, task: Task) -> Result:
        names = self._names(task)
        result = self._client.fit(for_flower(task.parameters, names), task)
        arrays, num_examples, metrics = three(result, "fit", "parameters")
        if num_examples == 0:
            return Result()
        return Result(name_arrays(names, _listed(arrays, "fit")), num_examples, metrics)

    def evaluate(self, task: Task) -> Result:
        result = self._client.evaluate(for_flower(task.parameters, self._names(task)), task)
        loss, num_examples, metrics = three(result, "evaluate", "loss")
        return Result((), num_examples, {**metrics, "loss": loss})

    def _names(self, task: Task) -> list[str]:
        served = tuple(t.name for t in task.parameters)
        if served not in self._orders:
            self._orders[served] = self._find_order(task, served)
        return self._orders[served]

    def _find_order(self, task: Task, served: Sequence[str]) -> list[str]:
        names = order.numbered(served)
        if names is None and self._given is not None:
            order.check_names(self._given, task.parameters)
            names = self._given
        if names is None:
            names = next((list(s) for s in self._state_shapes(task) if set(s) == set(served)), None)
        own = self._own_shapes(task)
        names = names or order.infer(task.parameters, own)
        if own is not None:
            order.check_shapes(names, task.parameters, own)
        return names

    def _own_shapes(self, task: Task) -> list[order.Shape] | None:
        try:
            arrays = _listed(self._client.get_parameters(task), "get_parameters")
            return [Tensor.of("", array).shape for array in arrays] or None
        except Exception:  # Many clients have no parameters before their first fit.
            log.debug("get_parameters failed, so the client's shapes are unknown", exc_info=True)
            return None

    def _state_shapes(self, task: Task) -> list[dict[str, order.Shape]]:
        """Describe the state_dict of each PyTorch module among the client's attributes."""
        client = self._client.instance(task)
        client = getattr(client, "numpy_client", client)  # what to_client() wraps
        return [
            {name: tuple(getattr(value, "shape", ())) for name, value in m.state_dict().items()}
            for m in getattr(client, "__dict__", {}).values()
            if hasattr(m, "state_dict") and hasattr(m, "named_parameters")
        ]


def legacy_config(task: Task) -> Config:
    """Legacy strategies leave the round's key to the app, and Flower's tutorials use these two."""
    return {"server_round": task.round, "current_round": task.round, **task.full_config()}


def for_flower(model: Sequence[Tensor], names: Sequence[str]) -> list[NDArray[Any]]:
    """Return the named tensors as arrays. Flower cannot carry bfloat16, so that is widened."""
    by_name = {t.name: convert(t, "float32") if t.dtype == "bfloat16" else t for t in model}
    return [by_name[name].numpy() for name in names]


def name_arrays(names: Sequence[str], arrays: Sequence[object]) -> list[Tensor]:
    if len(arrays) != len(names):
        raise Error(f"the client returned {len(arrays)} arrays, but the model has {len(names)}")
    return [Tensor.of(name, array) for name, array in zip(names, arrays, strict=True)]


def _listed(arrays: object, method: str) -> Sequence[object]:
    if not isinstance(arrays, list | tuple):
        raise Error(f"{method} must return a list of arrays, not a {type(arrays).__name__}")
    return arrays
