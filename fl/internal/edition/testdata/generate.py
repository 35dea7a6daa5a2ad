"""Write v1.json, the known answers of changes, from docs/spec/wire.md and not from the Go code.

Needs NumPy.
"""

import json
from pathlib import Path

import numpy as np

RANDOM = np.random.default_rng(1)
VALUES = 259  # a whole block, and an odd rest


def bfloat16(values):
    """Round float64 to 8 significant bits, ties to even, and return float32 of that value."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.rint(fraction * 256) / 256, exponent).astype("<f4")


def rounded(values, dtype):
    return bfloat16(values) if dtype == "bfloat16" else values.astype(dtype)


def stored(values, dtype):
    return (values.view("<u2")[1::2] if dtype == "bfloat16" else values).tobytes()


def take_step(values, dtype):
    step, result = b"", []
    for block in np.split(values, [256]):
        scale = bfloat16(RANDOM.normal(size=1) / 100)
        codes = RANDOM.integers(16, size=len(block) + len(block) % 2, dtype=np.uint8)
        codes[len(block) :] = 0
        step += stored(scale, "bfloat16") + (codes[0::2] | codes[1::2] << 4).tobytes()
        added = float(scale[0]) * (codes[: len(block)].astype(float) - 8)
        result.append(rounded(block.astype(float) + added, dtype))
    return step, np.concatenate(result)


tensors, ways, data = [], [], b""
for dtype, way in [
    ("float32", 2),
    ("float16", 1),
    ("float32", 0),
    ("bfloat16", 3),
    ("int16", 255),
    ("float64", 1),
]:
    before = after = rounded(RANDOM.normal(size=VALUES), dtype)
    if way == 255:
        after = before + 1
        data += after.tobytes()
    for _ in range(way % 255):
        step, after = take_step(after, dtype)
        data += step
    ways.append(way)
    hexes = {"before": stored(before, dtype).hex(), "after": stored(after, dtype).hex()}
    tensors.append({"dtype": dtype, **hexes})
answers = {"tensors": tensors, "changes": (bytes(ways) + data).hex()}
Path(__file__).with_name("v1.json").write_text(json.dumps(answers, indent=1) + "\n")
