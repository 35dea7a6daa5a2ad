"""Flower's arrays as the core's tensors, without copying them."""

import io
import math
from functools import lru_cache
from logging import WARNING
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common import log
from numpy.lib import format as npy

from nfsa._core.results import check_whole, conform
from nfsa._core.tensor import DTYPES, Tensor
from nfsa._errors import Error

_NPY_1_0 = npy.magic(1, 0)


def tensors_of(record: ArrayRecord) -> list[Tensor]:
    """Return read-only views of a record's arrays. They outlive any change to the record."""
    tensors = []
    for name, array in record.items():
        if name == "_empty" and not array.data:  # how the legacy API sends an empty list
            continue
        try:
            tensors.append(_tensor(name, array))
        except (TypeError, ValueError, EOFError):
            raise Error(f"array {name!r} is not a NumPy array of numbers") from None
    return tensors


def _tensor(name: str, array: Array) -> Tensor:
    data = array.data
    if not data.startswith(_NPY_1_0):
        return Tensor.of(name, array.numpy())
    start = 10 + int.from_bytes(data[8:10], "little")
    shape, fortran, dtype, ready = _header(data[8:start])
    if ready and start % 8 == 0:  # and so aligned, as the start of any bytes is
        size = math.prod(shape) * dtype.itemsize
        return Tensor(name, ready, shape, np.frombuffer(data, np.uint8, size, start))
    values = np.frombuffer(data, dtype, math.prod(shape), start)
    return Tensor.of(name, values.reshape(shape, order="F" if fortran else "C"))


@lru_cache(maxsize=1024)
def _header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype[Any], str]:
    """Parse a .npy header, which is the only place where a legacy Array has its dtype and shape.

    The last result is the dtype's name if the values lie as the core reads them, or else "".
    """
    shape, fortran, dtype = npy.read_array_header_1_0(io.BytesIO(header))
    ready = dtype.name in DTYPES and dtype.str[0] != ">" and not fortran
    return shape, fortran, dtype, dtype.name if ready and min(shape, default=1) > 0 else ""


def as_update(record: ArrayRecord, model: list[Tensor]) -> list[Tensor]:
    """Return a client's arrays in the model's dtypes, which NumPy's arithmetic often widens."""
    update = tensors_of(record)
    if [(t.name, t.dtype, t.shape) for t in update] == [(t.name, t.dtype, t.shape) for t in model]:
        return update
    if len(update) < len(model) and list(record) == [str(i) for i in range(len(update))]:
        raise Error(
            f"the reply lists {len(update)} of the model's {len(model)} arrays, so one is missing, "
            "and without names nothing says which"
        )
    for warning in check_whole(update, model):
        log(WARNING, "nfsa_mod: %s", warning)
    return conform(update, model)


def in_dtypes_of(record: ArrayRecord, mean: list[Tensor]) -> ArrayRecord:
    """Undo the widening to float64 that Flower's strategies apply, to integers above all."""
    restored = dict(record)
    found = tensors_of(record)
    exact = {t.name: t for t in mean if t.dtype in ("int64", "uint64")}  # more than a float holds
    for before, after in zip(found, conform(found, mean), strict=True):
        if before.dtype != after.dtype:
            whole = exact.get(after.name, after).numpy()
            same = after.name in exact and np.array_equal(whole.astype(float), before.numpy())
            restored[after.name] = Array(whole if same else after.numpy())
    return ArrayRecord(restored)
