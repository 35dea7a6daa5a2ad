"""The "Notation" and "Building blocks" sections of docs/spec/protocol.md.

A row is a numpy array of Python integers, so nothing here can overflow.
"""

import hashlib
import hmac
import math
from functools import cache
from itertools import count, islice

import numpy as np
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

LOW_ORDER = [
    bytes.fromhex("0000000000000000000000000000000000000000000000000000000000000000"),
    bytes.fromhex("0100000000000000000000000000000000000000000000000000000000000000"),
    bytes.fromhex("ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f"),
    bytes.fromhex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800"),
    bytes.fromhex("5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157"),
]


class Refused(Exception):
    """The page tells the receiver to refuse this."""


def require(condition, what):
    if not condition:
        raise Refused(what)


def row(numbers):
    return np.array([int(x) for x in numbers], dtype=object)


def ceil_div(a, b):
    return -(-a // b)


def number(data):
    return int.from_bytes(data, "little")


def pack(elements, width):
    if width == 0:
        return b""
    bits = "".join(format(x, f"0{width}b") for x in reversed(elements))
    return int(bits, 2).to_bytes(ceil_div(len(bits), 8), "little")


class Reader:
    """Takes the fields of one message in turn."""

    def __init__(self, message, kind, version=1):
        self.rest = message
        require(self.take(2) == bytes([version, kind]), "version and kind")

    def take(self, size):
        require(size <= len(self.rest), "too short")
        field, self.rest = self.rest[:size], self.rest[size:]
        return field

    def row(self, length, bound):
        """Undo pack, for elements below bound."""
        width = (bound - 1).bit_length()
        if width == 0:
            return row([0] * length)
        packed = number(self.take(ceil_div(length * width, 8)))
        require(packed >> (length * width) == 0, "unused bits")
        bits = format(packed, f"0{length * width}b")
        elements = row(int(bits[end - width : end], 2) for end in range(len(bits), 0, -width))
        require(elements.max() < bound, "residue")
        return elements

    def end(self):
        require(not self.rest, "too long")


def valid(key):
    return number(key) < 2**255 - 19 and key not in LOW_ORDER


def public_key(private):
    return X25519PrivateKey.from_private_bytes(private).public_key().public_bytes_raw()


def sha256(data):
    return hashlib.sha256(data).digest()


def x25519(private, public):
    other = X25519PublicKey.from_public_bytes(public)
    return X25519PrivateKey.from_private_bytes(private).exchange(other)


def pair_secret(shared, client, decryptor):
    """HKDF-Extract is one HMAC."""
    return hmac.digest(b"nfsa v1 pair" + client + decryptor, shared, "sha256")


def seed(secret, label, nonce):
    """So is HKDF-Expand, for 32 bytes."""
    return hmac.digest(secret, b"nfsa v1 pad" + label + nonce + b"\x01", "sha256")


def size(p):
    return ceil_div(p.bit_length(), 8)


def sample(key, basis, length, start=0):
    """Sample rows from the stream of an AES key, from start, a multiple of 16 bytes."""
    stream = Cipher(algorithms.AES(key), modes.CTR((start // 16).to_bytes(16, "big"))).encryptor()
    rows = []
    for p in basis:
        step, low_bits, residues = size(p), 2 ** p.bit_length() - 1, []
        while missing := length - len(residues):
            data = stream.update(bytes(missing * step))
            words = (number(data[i : i + step]) & low_bits for i in range(0, len(data), step))
            residues += [word for word in words if word < p]
        rows.append(row(residues))
    return rows


def is_prime(p):
    """Miller-Rabin, with bases that decide every odd number from 25 to 2^61."""
    twos = ((p - 1) & (1 - p)).bit_length() - 1
    odd = (p - 1) >> twos
    return all(
        pow(a, odd, p) == 1 or any(pow(a, odd << r, p) == p - 1 for r in range(twos))
        for a in (2, 3, 5, 7, 11, 13, 17, 19, 23)
    )


@cache
def primes(width):
    """The eight largest primes below 2^width that are 1 modulo 16,384."""
    return list(islice(filter(is_prime, count(2**width - 16383, -16384)), 8))


@cache
def psi(p, n):
    odd = (p - 1) // 16384
    divisors = [d for d in range(1, math.isqrt(odd) + 1) if odd % d == 0]
    divisors = {2, *divisors, *(odd // d for d in divisors)} - {1}
    g = next(g for g in count(2) if all(pow(g, (p - 1) // d, p) != 1 for d in divisors))
    return pow(g, (p - 1) // (2 * n), p)


@cache
def inverse_powers(p, n):
    """psi^-j for each j below n."""
    step, powers = pow(psi(p, n), -1, p), [1]
    while len(powers) < n:
        powers.append(powers[-1] * step % p)
    return row(powers)


def intt(v, p):
    """A Fourier transform at psi^-2, whose input is already in bit-reversed order, and a twist."""
    n, half = len(v), 1
    powers = inverse_powers(p, n)
    while half < n:
        pairs = v.reshape(-1, 2, half)
        even, odd = pairs[:, 0], pairs[:, 1] * powers[:: n // half] % p
        v = np.concatenate([even + odd, even - odd], axis=1)
        half *= 2
    return v.ravel() * powers * pow(n, -1, p) % p


def interpolate(points, x, p):
    """The row at x of the polynomials that have the row points[a] at each a."""
    total = 0
    for a, at_a in points.items():
        weight = math.prod((x - b) * pow(a - b, -1, p) for b in points if b != a)
        total = total + at_a * (weight % p)
    return total % p
