"""What the PyTorch modules among a client's attributes show of its tensors' names."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

from nfsa._core.tensor import is_torch

State = Mapping[str, Any]
"""Tensors by name, as in a state_dict. Only the names are known where the values are None."""


def states_of(client: object) -> list[State]:
    """Return the state_dict of each module among the client's attributes."""
    return [
        each.state_dict()
        for each in getattr(client, "__dict__", {}).values()
        if hasattr(each, "state_dict") and hasattr(each, "named_parameters")
    ]


def served_as(state: State, served: Collection[str]) -> dict[str, str]:
    """Map each of state's names to the server's, which has tied weights under only one of them."""
    stored = {_storage(name, value): name for name, value in state.items() if name in served}
    return {
        name: name if name in served else stored.get(_storage(name, value), name)
        for name, value in state.items()
    }


def _storage(name: str, value: Any) -> Hashable:
    if is_torch(value) and not value.is_sparse and value.data_ptr():
        return value.data_ptr(), value.dtype, value.shape, value.stride()
    return name
