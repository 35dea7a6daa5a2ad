"""Prints v1.json, following docs/spec/commitments.md with plain integers."""

import hashlib
import itertools
import json

P = 2**255 - 19
ORDER = 2**252 + 27742317777372353535851937790883648493
D = -121665 * pow(121666, -1, P) % P


def add(a, b):
    (x, y), (u, v) = a, b
    k = D * x * y * u * v
    return (x * v + y * u) * pow(1 + k, -1, P) % P, (y * v + x * u) * pow(1 - k, -1, P) % P


def times(n, point):
    total = (0, 1)
    for bit in f"{n:b}":
        total = add(total, total)
        if bit == "1":
            total = add(total, point)
    return total


def decode(data):
    sign, y = divmod(int.from_bytes(data, "little"), 2**255)
    square = (y * y - 1) * pow(D * y * y + 1, -1, P) % P
    root = pow(square, (P + 3) // 8, P)
    for x in (root, root * pow(2, (P - 1) // 4, P) % P):
        if x * x % P == square:
            return (x if x % 2 == sign else P - x), y
    return None


def encode(point):
    return (point[1] + (point[0] % 2 << 255)).to_bytes(32, "little").hex()


def generator(index):
    for attempt in itertools.count():
        message = (
            b"nfsa pedersen generator 1"
            + index.to_bytes(4, "little")
            + attempt.to_bytes(4, "little")
        )
        if point := decode(hashlib.new("sha512_256", message).digest()):
            return times(8, point)
    return None


def case(values, width, blinding):
    per_scalar = 252 // width
    total = times(blinding, decode(bytes.fromhex("58" + "66" * 31)))
    for index, start in enumerate(range(0, len(values), per_scalar)):
        scalar = sum(
            v << (width * place) for place, v in enumerate(values[start : start + per_scalar])
        )
        total = add(total, times(scalar % ORDER, generator(index)))
    return {
        "values": values,
        "width": width,
        "blinding": blinding.to_bytes(32, "little").hex(),
        "commitment": encode(total),
    }


generators = {index: encode(generator(index)) for index in (0, 1, 2, 127, 128, 65536, 209715)}
cases = [
    case([], 32, 0),
    case([], 32, 1),
    case([1], 32, 0),
    case([(-5) ** i for i in range(14)] + [2**31 - 1, 1 - 2**31], 32, ORDER - 1),
    case([i * 37 % 89 - 44 for i in range(40)], 14, 3**150),
    case([i * i % 3 - i % 2 for i in range(130)], 2, 5**100),
    case([2**31 - 1, -7, 0, 1, 1 - 2**31, 9], 48, 7**80),
]
lines = ",\n".join(json.dumps(c) for c in cases)
print(f'{{"generators": {json.dumps(generators, indent=1)},\n"cases": [\n{lines}\n]}}')
