"""The round message of docs/spec/protocol.md, and all that follows from it in public."""

import struct

import numpy as np
from reference_blocks import (
    Reader,
    ceil_div,
    interpolate,
    intt,
    primes,
    require,
    row,
    sample,
    sha256,
    size,
    valid,
)

FIELDS = (
    *("length", "clients", "min_survivors", "bits", "decryptors", "threshold", "packing"),
    *("log_degree", "slots", "digits", "width"),
)
NUMBERS = {1: struct.Struct("<IHH8B"), 2: struct.Struct("<QHH8B")}
RING_BOUND = {11: 50, 12: 105, 13: 214}
CHECK_COLUMNS = 8


def version_for(length):
    return 1 if length < 2**31 else 2


def round_message(parameters, context, salt, committee):
    version = version_for(parameters["length"])
    numbers = NUMBERS[version].pack(*(parameters[name] for name in FIELDS))
    return bytes([version, 1]) + numbers + context + salt + b"".join(committee)


class Round:
    """A round that has passed the checks. The attributes are the page's symbols."""

    def __init__(self, message):
        version = 2 if message[:1] == b"\x02" else 1
        reader = Reader(message, 1, version)
        numbers = NUMBERS[version].unpack(reader.take(NUMBERS[version].size))
        L, N, min_survivors, B, M, T, K, log_degree, S, V, W = numbers
        reader.take(32 + 32)
        committee = [reader.take(32) for _ in range(M)]
        reader.end()

        require(version == version_for(L), "version")
        require(1 <= L <= 2**40 and 2 <= min_survivors <= N and 4 <= B <= 32, "range")
        require(K in (1, 2, 4, 8, 16, 32) and M // 2 + K <= T <= M, "threshold")
        require(log_degree in (0, *RING_BOUND) and 1 <= S <= 8, "range")
        require(1 <= V <= 50 // B and 26 <= W <= 50, "range")
        self.slots = primes(W)[:S]
        capacity = 2 ** (B - 1) - 1 if B < 26 else (primes(B)[7] - 1) // 2
        self.limit = capacity // N
        largest = self.limit * N * sum(2 ** (d * B) for d in range(V))
        require(self.limit >= 1, "limit")
        require(all(largest <= (p - 1) // 2 for p in self.slots), "overflow")
        require(all(map(valid, committee)) and len(set(committee)) == M, "committee")

        self.L, self.N, self.B, self.M, self.T, self.K, self.S, self.V = L, N, B, M, T, K, S, V
        self.W, self.short = W, log_degree == 0
        if self.short:
            self.n, self.D = ceil_div(CHECK_COLUMNS + ceil_div(L, V), K) * K, 1
            self.basis = self.slots
            require(S == 1 and self.n <= 2048, "not short")
        else:
            self.n, self.D = 2**log_degree, 2 ** N.bit_length()
            self.G = 16_760_833 if N < 32768 else 33_538_049
            self.basis = [*self.slots, self.G]
            require(S * W + N.bit_length() <= RING_BOUND[log_degree], "weak ring")
        self.message, self.committee, self.min_survivors = message, committee, min_survivors
        self.label = sha256(b"nfsa v1 label" + message)
        self.mask_input = sha256(b"nfsa v1 mask" + self.label)[:16]

    def blocks(self):
        """For each block: b, the index of its first value, and r."""
        most = (self.n - CHECK_COLUMNS) * self.S * self.V
        for b, first in enumerate(range(0, self.L, most)):
            yield b, first, ceil_div(min(most, self.L - first), self.S * self.V)

    def pad(self, seed):
        return sample(seed, self.basis, self.n // self.K)

    def at(self, shares, x):
        """The rows f(x), from the shares of T seats."""
        return [
            interpolate({m + 1: rows[i] for m, rows in shares.items()}, x, p)
            for i, p in enumerate(self.basis)
        ]

    def key(self, shares):
        parts = [self.at(shares, -j) for j in range(self.K)]
        return [np.concatenate(rows) for rows in zip(*parts, strict=True)]

    def h(self, b):
        stride = (self.n + self.n // 32) * sum(map(size, self.basis))
        return sample(self.mask_input, self.basis, self.n, b * stride)

    def points(self):
        return list(sample(self.mask_input, self.basis, CHECK_COLUMNS)[0])

    def short_mask(self, k):
        p, hi = self.slots[0], k.copy()
        for j, a in enumerate(self.points()):
            hi[j] = (k[j] + sum(k[t] * pow(a, t - 7, p) for t in range(8, self.n))) % p
        return hi

    def mask(self, b, key):
        """The rows y (none for a short vector), the rows hi, and the row lo."""
        if self.short:
            return None, [self.short_mask(key[0])], row([0] * self.n)
        y = [intt(h * k, p) for h, k, p in zip(self.h(b), key, self.basis, strict=True)]
        hi = [(y[i] - y[-1]) * pow(self.G, -1, p) % p for i, p in enumerate(self.slots)]
        return y, hi, y[-1] * self.D // self.G

    def place(self, values, first, r):
        """The rows x of one block."""
        taken = np.zeros(self.S * self.V * r, dtype=object)
        present = values[first : first + len(taken)]
        taken[: len(present)] = present
        checks = np.zeros(CHECK_COLUMNS, dtype=object)
        return [
            np.concatenate([checks, sum(digits[d] * 2 ** (d * self.B) for d in range(self.V)) % p])
            for digits, p in zip(taken.reshape(self.S, self.V, r), self.slots, strict=True)
        ]
