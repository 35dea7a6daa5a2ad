"""Models as ArrayRecords and back, in any dtype: Flower's own conversions refuse bfloat16."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from flwr.app import ArrayRecord

from nfsa import _core
from nfsa._core.tensor import Tensor
from nfsa._core.ties import with_twins
from nfsa._errors import Error
from nfsa.flower._messages.arrays import array_of, tensors_of

if TYPE_CHECKING:
    import torch


def to_record(model: Mapping[str, Any] | str | os.PathLike[str]) -> ArrayRecord:
    """Return a model as an ArrayRecord, in which bfloat16 stays bfloat16.

    Args:
        model: A state_dict, a dict of NumPy arrays, or any path that `--init` takes, such as a
            Hugging Face folder.

    Raises:
        Error: The path holds no model, or an array has a dtype that cannot be averaged.
    """
    if isinstance(model, str | os.PathLike):
        tensors = _core.call("tensors.load", path=os.fspath(model))["tensors"]
    elif isinstance(model, Mapping):
        tensors = (Tensor.of(name, value) for name, value in model.items())
    else:
        raise Error(f"the model is of type {type(model).__name__}: give a state_dict, or a path")
    return ArrayRecord({t.name: array_of(t) for t in tensors})


def to_state_dict(
    record: ArrayRecord, module: torch.nn.Module | None = None
) -> dict[str, torch.Tensor]:
    """Return a copy of a record's arrays as torch tensors.

    Args:
        record: The arrays, in any dtype.
        module: The module that will load them. Weights that it ties, and that the record has once,
            are returned under each of its names for them.
    """
    state = {t.name: replace(t, data=t.data.copy()).torch() for t in tensors_of(record)}
    return state if module is None else with_twins(state, [module.state_dict()])
