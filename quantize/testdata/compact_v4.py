"""Write compact-v4.json from docs/spec/compact.md alone, with no code of the package."""

import hashlib
import json
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

BITS, DIGITS, SEED, OWN_SEED, WEIGHT, BOUND, PRIME = 8, 3, 7, 9, 3, 24.0, 67_043_329
SHAPES = [(20, 15), (50, 70), (128, 80)]


def stream(purpose, seed, index, size):
    key = hashlib.sha256(f"nfsa compact v1 {purpose}\0".encode() + seed.to_bytes(8, "little"))
    counter = index.to_bytes(8, "big") + bytes(8)
    return Cipher(algorithms.AES(key.digest()), modes.CTR(counter)).encryptor().update(bytes(size))


def rotate(x, index):
    rows = 1024 if len(x) >= 1024 else 256
    columns = len(x) // rows
    columns -= columns >= 8 and columns % 2 == 0
    whole, last = columns * rows, min(columns, 7) * rows
    signs = np.frombuffer(stream("signs", SEED, index, (whole + last) // 8), np.uint8)
    signs = 1 - 2 * np.unpackbits(signs, bitorder="little").astype(np.float32)
    for part, flips in ((x[:whole], signs[:whole]), (x[-last:], signs[whole:])):
        part *= flips / np.float32(rows**0.5)
        for level in range(rows.bit_length() - 1):
            pairs = part.reshape(-1, 2, len(part) // rows << level)
            pairs[:, 0], pairs[:, 1] = pairs[:, 0] + pairs[:, 1], pairs[:, 0] - pairs[:, 1]
    return x


def residues(index, length):
    x = rotate(((np.arange(length) * 37 % 101 - 50) / 64).astype(np.float32), index)
    root = np.float32((WEIGHT / BOUND * (2 ** (BITS - 1) - 1) * 256) ** 0.5)
    dither = np.frombuffer(stream("dither", OWN_SEED, index, length), np.uint8)
    digits = ((np.rint(x * root * root).astype(np.int64) + dither) >> 8).tolist()
    rows, packed = [], []
    while digits:
        columns = min(1024, -(-len(digits) // DIGITS))
        group = [digits[d * columns :][:columns] for d in range(DIGITS)]
        rows, digits = rows + group, digits[DIGITS * columns :]
        for j in range(columns):
            packed.append(sum(row[j] << BITS * d for d, row in enumerate(group) if j < len(row)))
    factors = np.frombuffer(stream("factors", SEED, 0, 8192), "<u4").reshape(2, -1) >> 1
    outer = np.frombuffer(stream("rows", SEED, index, 16 * len(rows)), "<u8").reshape(2, -1)
    sums = []
    for inner, each in zip(factors.tolist(), outer.tolist(), strict=True):
        dots = [sum(a * b for a, b in zip(row, inner, strict=False)) for row in rows]
        total = sum(a * b for a, b in zip(dots, each, strict=True))
        sums.append((total + PRIME // 2) % PRIME - PRIME // 2)
    return sums + packed


layout = bytes([4, 0xE8, 3, 0, 0, 64, 0, BITS, DIGITS, 2]) + SEED.to_bytes(8, "little")
layout += bytes([1]) + hashlib.sha256(b"nfsa metric v1\0loss").digest()[:8]
layout += len(SHAPES) * (bytes([8]) + np.float64(BOUND).tobytes())
values = [r for i, (a, b) in enumerate(SHAPES) for r in residues(i, a * b)]
answers = {
    "layout": layout.hex(),
    "residues": len(values),
    "first": values[:6],
    "sha256": hashlib.sha256(np.array(values, "<i8").tobytes()).hexdigest(),
}
Path(__file__).with_name("compact-v4.json").write_text(json.dumps(answers, indent=2) + "\n")
