"""Named arrays in the layout that Go reads, and views of them for NumPy and PyTorch."""

from __future__ import annotations

import sys
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from nfsa._errors import Error

if TYPE_CHECKING:
    import torch

DTYPES = (
    *("bool", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float16", "bfloat16", "float32", "float64"),
)


@dataclass(frozen=True, eq=False)
class Tensor:
    """Go's tensor.Tensor."""

    name: str
    dtype: str
    shape: tuple[int, ...]
    data: NDArray[np.uint8] = field(repr=False)
    """Flat, aligned for the dtype, row-major and little-endian."""

    @classmethod
    def of(cls, name: str, value: object) -> Tensor:
        """Wrap an array or a torch tensor, copying it only if its layout or device requires."""
        if is_torch(value):
            array, dtype = _from_torch(name, value)
        else:
            array = np.asarray(value)
            dtype = array.dtype.name
        _check_dtype(name, dtype)
        little = array.dtype.newbyteorder("<") if array.dtype.byteorder == ">" else array.dtype
        flat = np.require(array, little, ("C", "ALIGNED")).reshape(-1)
        return cls(name, dtype, array.shape, flat.view(np.uint8))

    def numpy(self) -> NDArray[Any]:
        """Return an array that shares this tensor's memory."""
        if self.dtype == "bfloat16":
            try:
                import ml_dtypes  # noqa: F401  (teaches NumPy the name)
            except ImportError:
                raise Error(
                    f'tensor "{self.name}" is bfloat16, which NumPy lacks: pip install ml_dtypes'
                ) from None
        return self.data.view(np.dtype(self.dtype)).reshape(self.shape)

    def torch(self) -> torch.Tensor:
        """Return a torch tensor that shares this tensor's memory."""
        import torch

        if self.dtype != "bfloat16":
            return torch.from_numpy(self.numpy())
        return torch.from_numpy(self.data.view(np.int16).reshape(self.shape)).view(torch.bfloat16)


def is_torch(value: object) -> bool:
    """Report whether value is a torch tensor, without importing torch."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _from_torch(name: str, value: Any) -> tuple[NDArray[Any], str]:
    dtype = str(value.dtype).removeprefix("torch.")
    _check_dtype(name, dtype)
    if dtype == "bfloat16":
        value = value.detach().view(sys.modules["torch"].int16)
    return value.numpy(force=True), dtype


def _check_dtype(name: str, dtype: str) -> None:
    if dtype not in DTYPES:
        raise Error(f'tensor "{name}" is {dtype}, but nfsa averages only {", ".join(DTYPES)}')
