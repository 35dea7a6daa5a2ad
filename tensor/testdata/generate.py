"""Writes this folder's fixtures with the reference libraries.

pip install numpy safetensors ml_dtypes && python generate.py
"""

import json
from pathlib import Path
from typing import Any

import ml_dtypes
import numpy as np
from numpy.typing import NDArray
from safetensors.numpy import save_file

HERE = Path(__file__).parent
DTYPES = "uint8 float64 int16 float32 bool int64 float16 uint32 int8 uint64 int32 uint16"


def main() -> None:
    arrays: dict[str, NDArray[Any]] = {}
    for dtype in DTYPES.split():
        values = np.arange(24) * (1.25 if "float" in dtype else 5) - (0 if "uint" in dtype else 10)
        arrays[f"layer.{dtype}"] = values.astype(dtype).reshape(2, 3, 4)
    arrays["scalar"] = np.array(7, dtype="int64")
    arrays["empty"] = np.zeros((3, 0), dtype="float32")
    arrays['größe/"x"'] = np.array([1e-30, -2.5, 3e30], dtype="float32")

    def savez(name: str, contents: dict[str, Any], compressed: bool = False) -> None:
        (np.savez_compressed if compressed else np.savez)(HERE / name, **contents)

    savez("stored.npz", arrays)
    savez("deflated.npz", arrays, compressed=True)
    swapped = {k: a.astype(a.dtype.newbyteorder(">"), order="F") for k, a in arrays.items()}
    savez("fortran-big-endian.npz", swapped, compressed=True)
    savez("pickled.npz", {"weights": np.array([np.zeros(2), np.zeros(3)], dtype=object)})
    savez("complex.npz", {"weights": np.zeros(2, dtype="complex64")})
    savez("bfloat16.npz", {"weights": np.zeros(2, dtype=ml_dtypes.bfloat16)})

    arrays["layer.bfloat16"] = np.array([-1.5, 0.1, 3e38], dtype=ml_dtypes.bfloat16)
    save_file(arrays, HERE / "reference.safetensors", metadata={"format": "np"})
    lines = [
        json.dumps(
            {
                "name": k,
                "dtype": a.dtype.name,
                "shape": a.shape,
                "values": a.astype(float).ravel().tolist(),
            }
        )
        for k, a in arrays.items()
    ]
    (HERE / "expected.json").write_text("[\n" + ",\n".join(lines) + "\n]\n")


if __name__ == "__main__":
    main()
