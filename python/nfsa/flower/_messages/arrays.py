"""Flower's arrays as the core's tensors, without copying them, and back."""

import io
import math
from dataclasses import replace
from functools import lru_cache
from logging import WARNING
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.common import log
from flwr.common.constant import SType
from numpy.lib import format as npy
from numpy.typing import NDArray

from nfsa._core.results import check_whole, conform, convert
from nfsa._core.tensor import DTYPES, Tensor
from nfsa._errors import Error

BFLOAT16 = "bfloat16"

_NPY_1_0 = npy.magic(1, 0)
_TWO_BYTES = np.dtype("V2")  # all that a .npy header can say of bfloat16


class _Widening(Array):
    """An Array of bfloat16 that a strategy can compute with: it reads as float32.

    It costs no memory until it is read. It must not be sent, since Flower sends a class's name.
    """

    def numpy(self) -> NDArray[Any]:
        return values_of(_tensor("array", self))


def values_of(tensor: Tensor) -> NDArray[Any]:
    """Return a tensor's values in a dtype that NumPy has."""
    if tensor.dtype != BFLOAT16:
        return tensor.numpy()
    bits: NDArray[np.uint32] = np.left_shift(tensor.data.view("<u2"), 16, dtype=np.uint32)
    return bits.view(np.float32).reshape(tensor.shape)


def array_of(tensor: Tensor) -> Array:
    """Return a copy of a tensor. For bfloat16 that is what Flower makes of an ml_dtypes array."""
    if tensor.dtype != BFLOAT16:
        return Array(tensor.numpy())
    header = io.BytesIO()
    about = {"descr": "<V2", "fortran_order": False, "shape": tensor.shape}
    npy.write_array_header_1_0(header, about)
    data = b"".join([header.getvalue(), tensor.data.data])
    return Array(BFLOAT16, tensor.shape, SType.NUMPY, data)


def widening(record: ArrayRecord) -> ArrayRecord:
    """Return a record for a strategy to read. It is the same one unless it has bfloat16."""
    if all(array.dtype != BFLOAT16 for array in record.values()):
        return record
    wide = ArrayRecord()  # Given a dict, it would make plain Arrays.
    for name, a in record.items():
        wide[name] = _Widening(a.dtype, a.shape, a.stype, a.data) if a.dtype == BFLOAT16 else a
    return wide


def narrowed(record: ArrayRecord, model: ArrayRecord) -> ArrayRecord:
    """Return a strategy's record as it is sent: plain Arrays, in bfloat16 where the model is."""
    arrays = dict(record)
    for name, array in record.items():
        if name in model and model[name].dtype == BFLOAT16 != array.dtype:
            arrays[name] = array_of(convert(_tensor(name, array), BFLOAT16))
    return ArrayRecord(arrays)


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
    if array.dtype == BFLOAT16 and dtype == _TWO_BYTES:
        bits = np.frombuffer(data, "<u2", math.prod(shape), start)
        bits = bits.reshape(shape, order="F" if fortran else "C")
        return replace(Tensor.of(name, bits), dtype=BFLOAT16)
    if dtype == _TWO_BYTES:
        raise Error(
            f"array {name!r} has lost its dtype, as bfloat16 does in Flower's legacy API: use "
            "float32, or the Message API"
        )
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
    """Undo the widening that Flower's strategies apply, to integers and bfloat16 above all."""
    restored = dict(record)
    found = tensors_of(record)
    exact = {t.name: t for t in mean if t.dtype in ("int64", "uint64")}  # more than a float holds
    for before, after in zip(found, conform(found, mean), strict=True):
        if before.dtype != after.dtype:
            whole = exact.get(after.name)
            if whole and np.array_equal(whole.numpy().astype(float), values_of(before)):
                after = whole
            restored[after.name] = array_of(after)
    return ArrayRecord(restored)
