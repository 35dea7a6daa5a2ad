"""Write v1.json and v1-changes.json from docs/spec/wire.md, and not from the Go code.

Needs the cryptography package.
"""

import base64
import json
import struct
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

SEED, NONCE = bytes(range(32)), bytes(range(32, 64))
CLIENT_KEY, DECRYPTOR_KEY = bytes([9] * 32), bytes([7] * 32)
IDENTITY = Ed25519PrivateKey.from_private_bytes(SEED)


def text(data: bytes) -> str:
    return base64.b64encode(data).decode()


def signed(role: bytes, key: bytes) -> dict[str, str]:
    signature = IDENTITY.sign(b"nfsa v1 key\0" + role + b"\0" + key)
    credential = IDENTITY.public_key().public_bytes_raw() + signature
    return {"key": text(key), "credential": text(credential)}


def message(kind: int, task: int, header: object, body: bytes = b"") -> str:
    encoded = b"" if header is None else json.dumps(header, separators=(",", ":")).encode()
    return (struct.pack("<BBIIQ", 1, kind, task, len(encoded), len(body)) + encoded + body).hex()


proof = IDENTITY.sign(b"nfsa v1 hello\0" + NONCE + b"client\0site-a\0" + DECRYPTOR_KEY + CLIENT_KEY)
hello = {
    "name": "site-a",
    "role": "client",
    "client": signed(b"client", CLIENT_KEY),
    "decryptor": signed(b"decryptor", DECRYPTOR_KEY),
    "credentials": True,
    "proof": text(proof),
}
task = {"round": 3, "timeout_ms": 1000, "seed": 7, "config": {"lr": 0.5}, "aggregation": "nfsa"}
secure_task = task | {"offer": text(b"offer"), "committee": text(b"committee")}
unmask = {"round": 3, "timeout_ms": 1000, "evaluate": True, "credentials": 2}
messages = {
    "challenge": message(1, 0, {"nonce": text(NONCE)}),
    "hello": message(2, 0, hello),
    "welcome": message(3, 0, {"run": "run", "idle_ms": 60000}),
    "init": message(4, 258, task),
    "fit": message(5, 258, secure_task, b"body"),
    "evaluate": message(6, 258, secure_task, b"body"),
    "upload": message(7, 258, {"num_examples": 5, "metrics": {"loss": 0.5}, "mask_us": 9}, b"body"),
    "unmask": message(8, 258, unmask, b"body"),
    "answer": message(9, 258, None, b"body"),
    "decline": message(10, 258, {"reason": "why"}),
    "refusal": message(11, 258, {"reason": "why"}),
    "bye": message(12, 0, {"code": "retry", "reason": "why"}),
}
Path(__file__).with_name("v1.json").write_text(json.dumps(messages, indent=1) + "\n")

held = {"round": 2, "hash": text(bytes([5] * 32))}
brief = {"round": 3, "timeout_ms": 1000, "seed": 7, "aggregation": "nfsa"}
unsigned = {"name": "site-a", "role": "client", "decryptor": None}
features = {"features": ["changes", "freeze", "compact"], "holds": held, "proof": None}
messages = {
    "fit with changes": message(5, 258, brief | {"model": held | {"quick": True, "changes": True}}),
    "fit after a thaw": message(5, 258, brief | {"thaw": True}),
    "hello with features": message(2, 0, unsigned | features),
    "fetch": message(14, 258, None),
}
Path(__file__).with_name("v1-changes.json").write_text(json.dumps(messages, indent=1) + "\n")

certify = {"round": 3, "timeout_ms": 1000, "model_bytes": 1, "memory_bytes": 2}
messages = {
    "certify": message(15, 258, certify, b"body"),
    "signature": message(16, 258, None, b"body"),
}
Path(__file__).with_name("v1-verify.json").write_text(json.dumps(messages, indent=1) + "\n")
