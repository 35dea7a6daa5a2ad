"""A second implementation of the client, the decryptor and the server.

It follows docs/spec/protocol.md and shares nothing with the Go code, so the page is complete for as
long as the two agree. It is slow and not constant-time: a test, never a library.
"""

import struct

import numpy as np
from reference_blocks import (
    Reader,
    ceil_div,
    number,
    pack,
    pair_secret,
    public_key,
    require,
    seed,
    sha256,
    valid,
    x25519,
)
from reference_round import CHECK_COLUMNS, Round


def add(a, b, basis):
    return [(x + y) % p for x, y, p in zip(a, b, basis, strict=True)]


def pack_share(rows, basis):
    return b"".join(pack(row, p.bit_length()) for row, p in zip(rows, basis, strict=True))


def read_share(reader, round_):
    return [reader.row(round_.n // round_.K, p) for p in round_.basis]


class Client:
    """One upload, and each step on the way to it."""

    def __init__(self, private, round_, nonce, values):
        require(len(values) == round_.L and abs(values).max() <= round_.limit, "values")
        self.public = public_key(private)
        self.pairs = []
        for decryptor in round_.committee:
            shared = x25519(private, decryptor)
            secret = pair_secret(shared, self.public, decryptor)
            pad_seed = seed(secret, round_.label, nonce)
            self.pairs.append((shared, secret, pad_seed, round_.pad(pad_seed)))

        pads = [pair[-1] for pair in self.pairs]
        shares = dict(enumerate(pads[: round_.T]))
        self.key = round_.key(shares)
        self.corrections = [
            add(round_.at(shares, m + 1), [-row for row in pads[m]], round_.basis)
            for m in range(round_.T, round_.M)
        ]
        self.upload = b"\x01\x02" + round_.label + self.public + nonce
        self.upload += b"".join(pack_share(rows, round_.basis) for rows in self.corrections)

        self.blocks = []
        for b, first, r in round_.blocks():
            y, hi, lo = round_.mask(b, self.key)
            x, columns = round_.place(values, first, r), CHECK_COLUMNS + r
            self.blocks.append((y, hi, lo, x))
            for c in add(x, [-row[:columns] for row in hi], round_.slots):
                self.upload += pack(c, round_.W)
            self.upload += pack(lo[:columns], (round_.D - 1).bit_length())


class Decryptor:
    def __init__(self, private):
        self.private, self.public, self.answered = private, public_key(private), {}

    def answer(self, request):
        reader = Reader(request, 3)
        head = reader.take(86 if reader.rest[:1] == b"\x02" else 82)
        round_ = Round(head + reader.take(32 * head[-71]))
        survivors = [(reader.take(32), reader.take(16)) for _ in range(number(reader.take(2)))]
        reader.end()
        keys, digest = [key for key, _ in survivors], sha256(request)
        require(self.public in round_.committee, "no seat")
        require(round_.min_survivors <= len(keys) <= round_.N, "number of survivors")
        require(all(map(valid, keys)) and keys == sorted(set(keys)), "survivors' keys")
        require(self.answered.setdefault(round_.label, digest) == digest, "already answered")

        total = [0] * len(round_.basis)
        for client, nonce in survivors:
            secret = pair_secret(x25519(self.private, client), client, self.public)
            total = add(total, round_.pad(seed(secret, round_.label, nonce)), round_.basis)
        seat = round_.committee.index(self.public)
        return b"\x01\x04" + digest + bytes([seat]) + pack_share(total, round_.basis)

    def saved(self):
        state = b"\x01\x05" + self.private + struct.pack("<I", len(self.answered))
        state += b"".join(label + digest for label, digest in sorted(self.answered.items()))
        return state + sha256(state)


class Server:
    def __init__(self, round_):
        self.round, self.nonces = round_, {}
        self.corrections = {m: [0] * len(round_.basis) for m in range(round_.T, round_.M)}
        self.blocks = [([0] * round_.S, 0) for _ in round_.blocks()]

    def add(self, upload):
        round_, reader = self.round, Reader(upload, 2)
        label, client, nonce = reader.take(32), reader.take(32), reader.take(16)
        require(label == round_.label and valid(client), "label and key")
        require(client not in self.nonces and len(self.nonces) < round_.N, "one too many")
        corrections = {
            m: add(total, read_share(reader, round_), round_.basis)
            for m, total in self.corrections.items()
        }
        blocks = []
        for (C, LO), (_, _, r) in zip(self.blocks, round_.blocks(), strict=True):
            c = [reader.row(CHECK_COLUMNS + r, p) for p in round_.slots]
            blocks.append((add(C, c, round_.slots), LO + reader.row(CHECK_COLUMNS + r, round_.D)))
        reader.end()
        self.nonces[client], self.corrections, self.blocks = nonce, corrections, blocks

    def request(self):
        survivors = b"".join(key + nonce for key, nonce in sorted(self.nonces.items()))
        return b"\x01\x03" + self.round.message + struct.pack("<H", len(self.nonces)) + survivors

    def summed_key(self, answers):
        shares = {}
        for answer in answers:
            reader = Reader(answer, 4)
            require(reader.take(32) == sha256(self.request()), "another request")
            m = number(reader.take(1))
            shares[m] = read_share(reader, self.round)
            reader.end()
            if m >= self.round.T:
                shares[m] = add(shares[m], self.corrections[m], self.round.basis)
        return self.round.key(shares)

    def unmask(self, key):
        round_, B, values = self.round, self.round.B, []
        for b, (C, LO) in enumerate(self.blocks):
            _, hi, lo = round_.mask(b, key)
            carry = ceil_div(LO - lo[: len(LO)], round_.D)
            for i, p in enumerate(round_.slots):
                X = (C[i] + hi[i][: len(LO)] - carry) % p
                require(not X[:CHECK_COLUMNS].any(), "check columns")
                z = np.where((p - 1) // 2 < X, X - p, X)[CHECK_COLUMNS:]
                for _ in range(round_.V):
                    digit = (z + 2 ** (B - 1)) % 2**B - 2 ** (B - 1)
                    z = (z - digit) // 2**B
                    values.append(digit)
        return np.concatenate(values)[: round_.L]
