"""Turning what trainers return into what the core takes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from nfsa import _core
from nfsa._core.tensor import Tensor, is_torch
from nfsa._errors import Error


def conform(tensors: Sequence[Tensor], model: Sequence[Tensor]) -> list[Tensor]:
    """Give each tensor the dtype of its namesake in the model, and a lone value its shape too.

    Trainers often return float64 for float32, or a 0-d counter as an array of one. Every other
    difference is left for the core to refuse.
    """
    wanted = {t.name: t for t in model}
    result = []
    for tensor in tensors:
        want = wanted.get(tensor.name, tensor)
        if math.prod(tensor.shape) == math.prod(want.shape) == 1:
            tensor = replace(tensor, shape=want.shape)
        result.append(tensor if tensor.dtype == want.dtype else convert(tensor, want.dtype))
    return result


def check_whole(update: Sequence[Tensor], model: Sequence[Tensor]) -> None:
    """Refuse an update that rounding to the model's integers would quietly spoil.

    A lone counter may be rounded: Flower's clipping mods scale those too.
    """
    whole = {t.name: t.dtype for t in model if "float" not in t.dtype}
    for t in update:
        if t.name in whole and "float" in t.dtype and math.prod(t.shape) > 1:
            values = convert(t, "float64").numpy()
            if (np.floor(values) < values).any():
                raise Error(
                    f'tensor "{t.name}" is {whole[t.name]} in the server\'s model but has '
                    "fractions after training: give the first model a floating-point dtype"
                )


def convert(tensor: Tensor, dtype: str) -> Tensor:
    """Return a copy of tensor in dtype, rounded to nearest."""
    out = _core.call("tensors.convert", tensors=[tensor], dtypes=[dtype])
    converted: Tensor = out["tensors"][0]
    return converted


def numeric_metrics(metrics: Mapping[str, object]) -> tuple[dict[str, float], list[str]]:
    """Return the metrics that can be averaged, and the names of the others.

    A list of numbers becomes one metric for each: "recall.0", "recall.1" and so on.
    """
    numbers: dict[str, float] = {}
    others = []
    for name, value in metrics.items():
        value = _plain(value)
        if isinstance(value, Real):
            entries = {str(name): float(value)}
        elif isinstance(value, list) and all(isinstance(item, Real) for item in value):
            entries = {f"{name}.{i}": float(item) for i, item in enumerate(value)}
        else:
            others.append(str(name))
            continue
        if twice := entries.keys() & numbers.keys():
            raise Error(f'two metrics are named "{min(twice)}"')
        numbers |= entries
    return numbers, others


def whole_number(num_examples: object) -> int:
    """Return a count of examples as an int, whichever type of number holds it."""
    value = _plain(num_examples)
    if not isinstance(value, int | float) or not 0 <= value < 2**53 or value != int(value):
        raise Error(f"num_examples must be a whole number from 0 up, not {num_examples!r:.40}")
    return int(value)


def _plain(value: Any) -> object:
    """Replace NumPy's and PyTorch's numbers and arrays with Python's numbers and lists."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if is_torch(value):
        return value.tolist()
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return value
