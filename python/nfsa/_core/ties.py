"""Tied weights: one tensor that a PyTorch state_dict has under several names."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from nfsa._core.tensor import is_torch

State = Mapping[str, Any]
"""Tensors by name, as in a state_dict. Only the names are known where the values are None."""


def with_twins(arrays: dict[str, Any], states: Iterable[State]) -> dict[str, Any]:
    """Return arrays, with tied weights under each name that the states have for them."""
    for state in states:
        names = served_as(state, arrays)
        arrays = arrays | {own: arrays[name] for own, name in names.items() if name in arrays}
    return arrays


def served_as(state: State, served: Collection[str]) -> dict[str, str]:
    """Map each of state's names to the server's, which has tied weights under only one of them."""
    stored = {storage_of(name, value): name for name, value in state.items() if name in served}
    return {
        name: name if name in served else stored.get(storage_of(name, value), name)
        for name, value in state.items()
    }


def storage_of(name: str, value: Any) -> Hashable:
    """Return what is equal only for tensors that share their memory, or else the name."""
    with suppress(Exception):  # A lazy or sparse tensor has no storage.
        if is_torch(value) and value.data_ptr():
            return value.data_ptr(), value.dtype, value.shape, value.stride()
    return name
