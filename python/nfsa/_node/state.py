"""What the PyTorch modules among a client's attributes show of its tensors' names."""

from contextlib import suppress
from typing import Any

from nfsa._core.tensor import Tensor
from nfsa._core.ties import State


def states_of(client: object) -> list[State]:
    """Return the state_dict of each module among the client's attributes."""
    states: list[State] = []
    for each in list(getattr(client, "__dict__", {}).values()):
        with suppress(Exception):  # It may be a class, or anything else that has those names.
            if hasattr(each, "named_parameters"):
                states.append(dict(each.state_dict()))
    return states


def shape_of(value: Any) -> tuple[int, ...]:
    with suppress(Exception):  # A lazy tensor has none yet.
        return tuple(value.shape)
    return ()


def tensors_of(state: State) -> list[Tensor]:
    """Return those of state's values that can be read."""
    tensors = []
    for name, value in state.items():
        with suppress(Exception):
            tensors.append(Tensor.of(name, value))
    return tensors
