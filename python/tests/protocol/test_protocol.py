"""The protocol page, as reference.py reads it, gives every byte of the known-answer vectors."""

import json
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from reference import Client, Decryptor, Server
from reference_blocks import LOW_ORDER, Refused, intt, pack, psi, public_key, row, sha256, x25519
from reference_round import FIELDS, Round, round_message

TESTDATA = Path(__file__).parents[3] / "secagg/testdata"
VECTORS = json.loads((TESTDATA / "vectors.json").read_text())


def rows(rows):
    samples = [[row[j] for j in (0, 1, 8, -1)] for row in rows]
    return {"samples": samples, "sha256": digest(np.concatenate(rows), "<u8")}


def values(values):
    return {"head": list(values[:8]), "sha256": digest(values, "<i4")}


def digest(numbers, dtype):
    return sha256(numbers.astype(dtype).tobytes()).hex()


def message(data):
    return {"size": len(data), "head": data[:96].hex(), "sha256": sha256(data).hex()}


def public_part_of_mask(round_):
    if round_.short:
        return {"points": round_.points()}
    return {
        "psi": [psi(p, round_.n) for p in round_.basis],
        "h": [rows(round_.h(b)) for b, _, _ in round_.blocks()],
    }


def survivor(given, client, vector):
    return {
        "private_key": given["private_key"],
        "nonce": given["nonce"],
        "public_key": client.public.hex(),
        "input": values(vector),
        "pairs": [
            {"x25519": x.hex(), "pair_secret": secret.hex(), "seed": seed.hex(), "pad": rows(pad)}
            for x, secret, seed, pad in client.pairs
        ],
        "key": rows(client.key),
        "corrections": [rows(correction) for correction in client.corrections],
        "blocks": [
            {"hi": rows(hi), "lo": rows([lo]), "x": rows(x)} | ({"y": rows(y)} if y else {})
            for y, hi, lo, x in client.blocks
        ],
        "upload": message(client.upload),
    }


@pytest.fixture(scope="module", params=VECTORS["cases"], ids=lambda case: case["name"])
def played(request):
    """One case, played from its given fields up to the decryptors' answers."""
    case = request.param
    decryptors = [Decryptor(bytes.fromhex(seat["private_key"])) for seat in case["committee"]]
    context, salt = bytes.fromhex(case["context"]), bytes.fromhex(case["salt"])
    round_ = Round(round_message(case, context, salt, [d.public for d in decryptors]))
    server, limit, survivors, total = Server(round_), round_.limit, [], 0
    for c, given in enumerate(case["survivors"]):
        vector = row(j * (2654435761 + c) % (2 * limit + 1) - limit for j in range(round_.L))
        private, nonce = bytes.fromhex(given["private_key"]), bytes.fromhex(given["nonce"])
        client = Client(private, round_, nonce, vector)
        server.add(client.upload)
        survivors.append(survivor(given, client, vector))
        total = total + vector
    return SimpleNamespace(
        case=case,
        round=round_,
        server=server,
        survivors=survivors,
        total=total,
        decryptors=decryptors,
        answers=[decryptor.answer(server.request()) for decryptor in decryptors],
    )


def test_every_field(played):
    case, round_, server = played.case, played.round, played.server
    key = server.summed_key(played.answers[-round_.T :])
    total = server.unmask(key)
    assert VECTORS["version"] == 1
    assert list(total) == list(played.total)
    assert case == {
        **{name: case[name] for name in ("name", *FIELDS, "context", "salt")},
        "limit": round_.limit,
        "delta": round_.D,
        "primes": round_.basis,
        "round": round_.message.hex(),
        "label": round_.label.hex(),
        "mask_input": round_.mask_input.hex(),
        **public_part_of_mask(round_),
        "survivors": played.survivors,
        "request": server.request().hex(),
        "committee": [
            {
                "private_key": decryptor.private.hex(),
                "public_key": decryptor.public.hex(),
                "answer": message(answer),
                "saved": decryptor.saved().hex(),
            }
            for decryptor, answer in zip(played.decryptors, played.answers, strict=True)
        ],
        "summed_key": rows(key),
        "sum": values(total),
    }


def test_any_threshold_of_answers_gives_the_key(played):
    for answers in combinations(played.answers, played.round.T):
        assert rows(played.server.summed_key(answers)) == played.case["summed_key"]


def test_one_answer_too_few_fails_the_check_columns(played):
    if played.round.T == 1:
        key = [np.zeros(played.round.n, dtype=object)] * len(played.round.basis)
    else:
        key = played.server.summed_key(played.answers[: played.round.T - 1])
    with pytest.raises(Refused, match="check columns"):
        played.server.unmask(key)


def test_a_round_of_version_2():
    stored = {path.stem: path.read_bytes() for path in (TESTDATA / "v2").iterdir()}
    round_ = Round(stored["round"])
    assert round_.L == 2**40
    assert Decryptor(bytes(range(32))).answer(stored["request"]) == stored["answer"]
    assert last_mask(round_) == stored["mask"]


def last_mask(round_):
    """The first low parts of the last block's mask, under a key of ones."""
    block = (round_.L - 1) // ((round_.n - 8) * round_.S * round_.V)
    _, _, lo = round_.mask(block, [row([1] * round_.n)] * len(round_.basis))
    return bytes(list(lo[:64]))


def test_the_example_of_pack():
    assert pack([1, 2, 3], 3).hex() == "d100"


def test_the_fast_transform_is_the_formula():
    p, n = 16_760_833, 16
    v, root = row(pow(3, 100 + i, p) for i in range(n)), psi(p, n)
    exponents = [2 * int(f"{i:04b}"[::-1], 2) + 1 for i in range(n)]
    sums = [sum(v[i] * pow(root, -exponents[i] * j, p) for i in range(n)) for j in range(n)]
    assert list(intt(v, p)) == [total * pow(n, -1, p) % p for total in sums]


def test_the_listed_points_have_low_order():
    private = bytes(range(32))
    assert any(x25519(private, public_key(private)))
    for point in LOW_ORDER:
        with pytest.raises(ValueError, match="shared key"):
            x25519(private, point)
