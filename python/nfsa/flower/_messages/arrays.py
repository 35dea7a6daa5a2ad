"""Flower's arrays as the core's tensors, without copying them."""

import io
import math
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from numpy.lib import format as npy
from numpy.typing import NDArray

from nfsa._core.results import check_whole, conform
from nfsa._core.tensor import Tensor
from nfsa._errors import Error

_NPY_1_0 = npy.magic(1, 0)


def tensors_of(record: ArrayRecord) -> list[Tensor]:
    """Return read-only views of a record's arrays. They outlive any change to the record."""
    tensors = []
    for name, array in record.items():
        try:
            tensors.append(Tensor.of(name, _view(array)))
        except (TypeError, ValueError, EOFError):
            raise Error(f"array {name!r} is not a NumPy array of numbers") from None
    return tensors


def _view(array: Array) -> NDArray[Any]:
    data = array.data
    if not data.startswith(_NPY_1_0):
        return array.numpy()
    start = 10 + int.from_bytes(data[8:10], "little")
    shape, fortran, dtype = _header(data[8:start])
    values = np.frombuffer(data, dtype, math.prod(shape), start)
    return values.reshape(shape, order="F" if fortran else "C")


@lru_cache(maxsize=1024)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Parse a .npy header, which is the only place where a legacy Array has its dtype and shape."""
    return npy.read_array_header_1_0(io.BytesIO(header))


def as_update(record: ArrayRecord, model: list[Tensor]) -> list[Tensor]:
    """Return a client's arrays in the model's dtypes, which NumPy's arithmetic often widens."""
    update = tensors_of(record)
    check_whole(update, model)
    return conform(update, model)


def in_dtypes_of(record: ArrayRecord, model: list[Tensor]) -> ArrayRecord:
    """Undo the widening to float64 that Flower's strategies apply, to integers above all."""
    restored = dict(record)
    found = tensors_of(record)
    for before, after in zip(found, conform(found, model), strict=True):
        if before.dtype != after.dtype:
            restored[after.name] = Array(after.numpy())
    return ArrayRecord(restored)
