"""docs/spec/charter.md and the protocol's locks, as read here, give the bytes of Go's fixtures."""

import base64
import hmac
import json
import struct
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from reference import Decryptor
from reference_blocks import interpolate, pack, pair_secret, sample, sha256, x25519
from reference_round import Round

ROOT = Path(__file__).parents[3]
LOCK_PRIME = 2**48 - 59


def fixture(name):
    return (ROOT / "charter/testdata/v1" / name).read_bytes()


def locked_answer(decryptor, request):
    round_ = Round(request[2 : 84 + 32 * request[13]])

    def pad(owner, holder):
        other = holder if owner == decryptor.public else owner
        secret = pair_secret(x25519(decryptor.private, other), owner, holder)
        seed = hmac.digest(secret, b"nfsa v1 lock" + sha256(request) + b"\x01", "sha256")
        return sample(seed, [LOCK_PRIME], 6)[0]

    dealt = [pad(decryptor.public, holder) for holder in round_.committee]
    shares = {j + 1: dealt[j] for j in range(round_.T)}
    rows = [
        (interpolate(shares, j + 1, LOCK_PRIME) - dealt[j]) % LOCK_PRIME
        for j in range(round_.T, round_.M)
    ] + [pad(owner, decryptor.public) for owner in round_.committee]
    key = sha256(b"nfsa v1 lock" + pack(interpolate(shares, 0, LOCK_PRIME), 48))
    plain = decryptor.answer(request)
    sealed = ChaCha20Poly1305(key).encrypt(bytes(12), plain[35:], None)
    return b"\x01\x06" + plain[2:35] + b"".join(pack(row, 48) for row in rows) + sealed


def test_locked_answers():
    known = json.loads((ROOT / "secagg/testdata/locks.json").read_text())
    assert len(known["committee"]) == 5
    for seat in known["committee"]:
        decryptor = Decryptor(bytes.fromhex(seat["private_key"]))
        answer = locked_answer(decryptor, bytes.fromhex(known["request"]))
        assert answer.hex() == seat["locked_answer"]


def encode(value):
    match value:
        case bool():
            return b"y" if value else b"n"
        case int():
            return b"i" + struct.pack("<q", value)
        case float():
            return b"f" + struct.pack("<d", value)
        case str():
            return b"s" + struct.pack("<I", len(value.encode())) + value.encode()
        case list():
            return b"l" + struct.pack("<I", len(value)) + b"".join(map(encode, value))
    entries = b"".join(encode(key) + encode(value[key]) for key in sorted(value, key=str.encode))
    return b"t" + struct.pack("<I", len(value)) + entries


@pytest.fixture(scope="module")
def terms():
    return pytest.importorskip("tomllib").loads(fixture("study.charter").decode())


def digest_of(terms):
    return sha256(b"nfsa v1 charter\0" + encode(terms))


def signer(terms, signed, purpose, statement):
    """Return the name of whoever signed, or raise."""
    whole = b"nfsa v1 charter " + purpose + b"\0" + digest_of(terms) + statement
    Ed25519PublicKey.from_public_bytes(signed[:32]).verify(signed[32:96], whole)
    key = "ed25519:" + base64.urlsafe_b64encode(signed[:32]).decode().rstrip("=")
    return {v: k for k, v in (terms["clients"] | terms["decryptors"]).items()}[key]


def test_fingerprint(terms):
    assert digest_of(terms).hex("-", 4) == fixture("fingerprint").decode().strip()


def test_the_offer_seats_the_members_in_order(terms):
    offer, seat = fixture("offer.bin"), fixture("seat.bin")
    assert offer[:5] == b"C\x01\x01\x03\x00"
    keys = offer[-3 * 32 :]
    names = [signer(terms, offer[5 + 96 * i :], b"seat", keys[32 * i :][:32]) for i in range(3)]
    assert names == terms["committee"]["members"]
    assert signer(terms, seat[32:], b"seat", seat[:32]) == "a"


def test_the_request_has_a_receipt_for_each_survivor(terms):
    request, upload = fixture("request.bin"), fixture("upload.bin")
    turn = struct.pack("<IB", 1, 0)
    assert request[:10] == b"C\x01\x03" + turn + b"\x03\x00"
    inner = request[10 + 3 * 96 :]
    label, survivors = Round(inner[2 : 84 + 3 * 32]).label, inner[-3 * 48 :]
    names = {
        signer(terms, request[10 + 96 * i :], b"upload", turn + label + survivors[48 * i :][:48])
        for i in range(3)
    }
    assert names == {"a", "b", "zürich"}
    assert upload[:3] == b"C\x01\x02"
    assert upload[3:99] in request
    assert locked_answer(Decryptor(fixture("decryptor.bin")[2:34]), inner) == fixture("answer.bin")
