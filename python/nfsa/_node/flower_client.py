"""Flower's legacy clients, whose arrays are a list without names."""

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from flwr.client import Client, NumPyClient
from flwr.common import GetParametersIns, parameters_to_ndarrays
from numpy.typing import NDArray

from nfsa._core.logs import log
from nfsa._core.results import convert
from nfsa._core.tensor import Tensor
from nfsa._core.ties import State, served_as
from nfsa._errors import Decline, Error
from nfsa._node import order
from nfsa._node.state import shape_of, states_of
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
    def __init__(self, client: Positional, names: State | None, pins: Pins) -> None:
        self.pins = pins
        self._client = client
        self._given = names
        self._orders: dict[tuple[str, ...], list[str]] = {}

    def initial(self, task: Task) -> Result:
        arrays = _listed(self._client.get_parameters(task), "get_parameters")
        if not arrays:
            raise Decline(NO_FIRST_MODEL)
        names = list(self._given or self._own_names(task) or map(str, range(len(arrays))))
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

    def _own_names(self, task: Task) -> list[str] | None:
        own, states = self._inspect(task)
        shapes = [t.shape for t in own or ()]
        state = order.likeliest([s for s in states if sorted(_shapes(s, s)) == sorted(shapes)], own)
        if state is None:
            return None
        names = order.of_state(state, own)
        return names if _shapes(state, names) == shapes else None

    def _names(self, task: Task) -> list[str]:
        served = tuple(t.name for t in task.parameters)
        if served not in self._orders:
            self._orders[served] = self._find_order(task, served)
        return self._orders[served]

    def _find_order(self, task: Task, served: Sequence[str]) -> list[str]:
        own, states = self._inspect(task)
        wanted = set(served)
        states = [s for s in states if set(served_as(s, wanted).values()) == wanted]
        state = order.likeliest(states, own)
        if (numbered := order.numbered(served)) is not None:
            names = numbered
        elif self._given is not None:
            names = order.check_names(self._given, task.parameters)
            if own is not None and state is not None and len(own) == len(names):
                order.check_sources(list(self._given), order.sources(own, state))
        elif state is not None:
            if own is not None and len(own) == len(served):  # it lists tied weights once
                state = {name: value for name, value in state.items() if name in wanted}
            on_server = served_as(state, wanted)
            names = [on_server[name] for name in order.of_state(state, own)]
        else:
            names = order.infer(task, own)
        if own is not None:
            order.check_shapes(names, task.parameters, [t.shape for t in own])
        return names

    def _inspect(self, task: Task) -> tuple[list[Tensor] | None, list[State]]:
        """Return the client's own arrays and states. A client_fn makes new ones in each call."""
        client: Any = None
        try:
            client = self._client.instance(task)
            client = getattr(client, "numpy_client", client)  # what to_client() wraps
            if isinstance(client, NumPyClient):
                arrays: object = client.get_parameters(config={**legacy_config(task)})
            elif isinstance(client, Client):
                reply = client.get_parameters(GetParametersIns({**legacy_config(task)}))
                arrays = parameters_to_ndarrays(reply.parameters)
            else:
                arrays = self._client.get_parameters(task)
            own = [Tensor.of("", array) for array in _listed(arrays, "get_parameters")]
        except Exception:  # Many clients have no parameters before their first fit.
            log.debug("get_parameters failed, so the client's arrays are unknown", exc_info=True)
            own = []
        return own or None, states_of(client)


def _shapes(state: State, names: Iterable[str]) -> list[order.Shape]:
    return [shape_of(state[name]) for name in names]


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
    once = dict(zip(names, arrays, strict=True))  # tied weights have the same name
    return [Tensor.of(name, array) for name, array in once.items()]


def _listed(arrays: object, method: str) -> Sequence[object]:
    if not isinstance(arrays, list | tuple):
        raise Error(f"{method} must return a list of arrays, not a {type(arrays).__name__}")
    return arrays
