"""NumPy's and PyTorch's numbers from a NumPyClient that runs inside Flower, which refuses them."""

import copy
from collections.abc import Callable
from typing import Any

from flwr.app import Context

from nfsa._core.results import numeric_metrics, whole_number
from nfsa._node.task import three


def with_plain_numbers(client_fn: Callable[[Context], Any]) -> Callable[[Context], Any]:
    """Return a client_fn whose NumPyClients give Python's own numbers."""

    def converting(context: Context) -> Any:
        client = client_fn(context)
        if hasattr(client, "numpy_client"):  # what to_client() wraps
            client = copy.copy(client)
            client.numpy_client = _Converting(client.numpy_client)
        return client

    return converting


class _Converting:
    def __init__(self, client: Any) -> None:
        self._client = client

    def __getattr__(self, name: str) -> Any:
        return getattr(self._client, name)

    def fit(self, parameters: Any, config: Any) -> object:
        arrays, count, metrics = three(self._client.fit(parameters, config), "fit", "parameters")
        return arrays, whole_number(count), _plain(metrics)

    def evaluate(self, parameters: Any, config: Any) -> object:
        loss, count, metrics = three(self._client.evaluate(parameters, config), "evaluate", "loss")
        return _plain({"loss": loss})["loss"], whole_number(count), _plain(metrics)


def _plain(metrics: Any) -> dict[str, Any]:
    """Flatten the numbers. Text stands in for the rest, so that the node's loop warns of them."""
    numbers, others = numeric_metrics(metrics)
    return dict.fromkeys(others, "") | numbers
