"""Turning what trainers return into what the core takes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from nfsa import _core
from nfsa._core.tensor import Tensor, is_torch
from nfsa._errors import Error

_MOST_METRICS = 1024  # that any round has room for
_DEEPEST = 8


def conform(tensors: Sequence[Tensor], model: Sequence[Tensor]) -> list[Tensor]:
    """Give each tensor the dtype of its namesake in the model, and a lone value its shape too.

    Trainers often return float64 for float32, or a 0-d counter as an array of one. Every other
    difference is left for the core to refuse.
    """
    wanted = {t.name: t for t in model}
    # A tied weight under a further name must stay equal to the one that the model has.
    twins = {(t.dtype, t.shape): wanted[t.name] for t in tensors if t.name in wanted}
    result = []
    for tensor in tensors:
        want = wanted.get(tensor.name) or twins.get((tensor.dtype, tensor.shape), tensor)
        if math.prod(tensor.shape) == math.prod(want.shape) == 1:
            tensor = replace(tensor, shape=want.shape)
        result.append(tensor if tensor.dtype == want.dtype else convert(tensor, want.dtype))
    return result


def check_whole(update: Sequence[Tensor], model: Sequence[Tensor]) -> list[str]:
    """Refuse an update that rounding to the model's integers would quietly spoil.

    A lone value may be a counter, which Flower's clipping mods scale too. So it is rounded, and
    the result holds a warning for each that is not known to be one.
    """
    whole = {t.name: t.dtype for t in model if "float" not in t.dtype}
    warnings = []
    for t in update:
        if t.name not in whole or "float" not in t.dtype or t.name.endswith("num_batches_tracked"):
            continue
        values = convert(t, "float64").numpy()
        if not (np.floor(values) < values).any():
            continue
        problem = f'tensor "{t.name}" is {whole[t.name]} in the server\'s model but has fractions'
        advice = "give that tensor a floating-point dtype in the first model, as in 0.0 for 0"
        if values.size > 1:
            raise Error(f"{problem} after training: if it is meant to learn, {advice}")
        warnings.append(f"{problem}, which are rounded away: unless it is a counter, {advice}")
    return warnings


def convert(tensor: Tensor, dtype: str) -> Tensor:
    """Return a copy of tensor in dtype, rounded to nearest."""
    out = _core.call("tensors.convert", tensors=[tensor], dtypes=[dtype])
    converted: Tensor = out["tensors"][0]
    return converted


def numeric_metrics(metrics: Mapping[str, object]) -> tuple[dict[str, float], list[str]]:
    """Return the metrics that can be averaged, and the names of the others.

    A list, array or dict of numbers becomes one metric for each: "recall.0", "confusion.0.1" or
    "report.f1". None is a metric without a value, like NaN.
    """
    numbers: dict[str, float] = {}
    others = []
    for name, value in metrics.items():
        entries = list(islice(_entries(str(name), value, 0), _MOST_METRICS + 1))
        if name in ("loss", "accuracy") and len(entries) == 1:
            entries = [(name, entries[0][1])]  # a run's curves, even as an array of one
        found = {key: number for key, number in entries if number is not None}
        if len(found) < len(entries) or len(found) > _MOST_METRICS or found.keys() & numbers:
            others.append(str(name))
        else:
            numbers |= found
    return numbers, others


def _entries(name: str, value: object, depth: int) -> Iterator[tuple[str, float | None]]:
    """Yield each number in value under its own name, and None for anything else."""
    size = math.prod(getattr(value, "shape", ()))
    if size > _MOST_METRICS or depth > _DEEPEST:
        yield name, None
    elif isinstance(value := _plain(value), Mapping | list | tuple):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _entries(f"{name}.{key}", item, depth + 1)
    elif isinstance(value, Real | Decimal):
        yield name, math.inf if isinstance(value, int) and abs(value) >> 1023 else float(value)
    else:
        yield name, math.nan if value is None else None


def whole_number(num_examples: object) -> int:
    """Return a count of examples as an int, whichever type of number holds it."""
    value = _plain(num_examples)
    if not isinstance(value, int | float) or not 0 <= value < 2**53 or value != int(value):
        raise Error(f"num_examples must be a whole number from 0 up, not {num_examples!r:.40}")
    return int(value)


def _plain(value: Any) -> Any:
    """Replace NumPy's and PyTorch's numbers and arrays with Python's numbers and lists."""
    if is_torch(value):
        return value.to_dense().tolist()
    if isinstance(value, np.generic) or hasattr(value, "__array__"):
        return np.asanyarray(value).tolist()  # a masked value becomes None
    return value
