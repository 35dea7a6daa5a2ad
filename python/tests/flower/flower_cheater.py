"""A server that cheats, against the real mod. It unmasks with the protocol's second implementation.

Five sites are the committee too, and the last two of them side with the server. Without a charter
three answers unmask a sum, and with one four do: those are the defaults.
"""

import copy
import hmac
import os
import struct

import numpy as np
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from reference import Client, Decryptor, Server, pack_share
from reference_blocks import (
    Reader,
    interpolate,
    pack,
    pair_secret,
    sample,
    seed,
    sha256,
    x25519,
)
from reference_round import Round

from bench.local_grid import LocalGrid
from nfsa.flower import _native, nfsa_mod
from nfsa.flower._charter import Charter
from nfsa.flower._messages import envelope
from nfsa.flower._messages.arrays import tensors_of
from nfsa.flower._messages.task import task_of

NAMES = "abcde"
NODES = list(range(1001, 1006))
VICTIM, OTHERS = NODES[0], NODES[1:]
HONEST, CORRUPT = NODES[:3], NODES[3:]
FIRST = np.zeros(8)
RANGE = 10
SECRET_LOSS = 0.125

_LOCK_PRIME = 2**48 - 59
_SIGNED = 96  # bytes of a seat's proof, and of a receipt


def update_of(node):
    return np.random.default_rng(node).uniform(-1, 1, len(FIRST))


def make_app(idles, trained):
    """Return an app that adds its update to the model, unless `idles(message, context)`."""
    app = ClientApp(mods=[nfsa_mod])

    def train(message, context):
        trained.append(context.node_id)
        model = message.content["arrays"]["w"].numpy()
        if not idles(message, context):
            model = model + update_of(context.node_id)
        metrics = MetricRecord({"num-examples": 1, "one": 1})
        return Message(RecordDict({"arrays": record(model), "m": metrics}), reply_to=message)

    def report(message, context):
        return Message(RecordDict({"m": MetricRecord({"loss": SECRET_LOSS})}), reply_to=message)

    for register in (app.train(), app.train("idle")):
        register(train)
    for register in (app.evaluate(), app.query(), app.query("columns")):
        register(report)
    return app


def record(values):
    return ArrayRecord({"w": Array(values)})


class Plot:
    """One offer, and the uploads to it."""

    def __init__(self, number, offer, members):
        self.number, self.offer, self.members = number, offer, members
        self.round = Round(offer[-(82 + 32 * len(members)) :])
        self.uploads, self.receipts = {}, {}

    def sum_of(self, nodes):
        server = Server(self.round)
        for node in nodes:
            server.add(self.uploads[node])
        return server

    def forge(self, name):
        """Add an upload of zeros, as a client that does not exist."""
        zeros = np.zeros(self.round.L, object)
        self.uploads[name] = Client(os.urandom(32), self.round, os.urandom(16), zeros).upload

    def unmask_alone(self, node, decryptors):
        """Return one client's update, given the private keys of the first seats."""
        server, answers = self.sum_of([node]), []
        ((client, nonce),) = server.nonces.items()
        for seat, d in enumerate(decryptors):
            secret = pair_secret(x25519(d.private, client), client, d.public)
            pad = self.round.pad(seed(secret, self.round.label, nonce))
            head = b"\x01\x04" + sha256(server.request()) + bytes([seat])
            answers.append(head + pack_share(pad, self.round.basis))
        return self.decode(server, answers)

    def decode(self, server, answers):
        """Return the sum of the changes to the model, which are the vector's last values."""
        values = server.unmask(server.summed_key(answers))
        return values[-len(FIRST) :].astype(float) * RANGE / self.round.limit


class Cheater:
    def __init__(self, notary, chartered, *flags, idles=lambda message, context: False):
        self.trained, self.refusals = [], []
        self.grid = LocalGrid([make_app(idles, self.trained)] * len(NODES))
        self.charter, self.header = None, {}
        if chartered:
            terms = ("--fixed-range", RANGE, "--set", "epochs=1", *flags)
            self.charter = Charter(str(notary.charter({"w": FIRST}, *terms, sites=NAMES)))
            self.header = {"version": 2, "charter": self.charter.fingerprint}
            notary.swear_in(self.grid, NAMES)
        self.threshold = 4 if chartered else 3
        self.ask_for_keys()

    def ask(self, message):
        """Return the mod's reply, or note its refusal."""
        (reply,) = self.grid.send_and_receive([message])
        if reply.has_error():
            self.refusals.append(reply.error.reason)
            return None
        return envelope.unseal(reply.content)

    def step(self, node, step, payload=b""):
        return self.ask(Message(envelope.seal(step, payload, **self.header), node, "train"))

    def ask_for_keys(self):
        self.hellos = {node: self.step(node, "key") for node in NODES}

    def snapshot(self):
        return copy.deepcopy(self.grid.contexts)

    def task(self, node):
        """Return the honest message, and the fields that go with it."""
        content = RecordDict({"arrays": record(FIRST), "config": ConfigRecord({"epochs": 1})})
        fields = {"model": "arrays", "weight": "num-examples", "squares": False}
        return Message(content, node, "train"), fields

    def plot(self, number=1, change=None):
        """Make an offer as an honest server does, for a task that `change` may alter."""
        message, fields = self.task(VICTIM)
        if change:
            change(message, fields, None)
        payloads = [hello.payload for hello in self.hellos.values()]
        seating = {"committee": b"".join(payloads)}
        if self.charter:
            task = task_of(message.metadata, fields, message.content)
            seating = self.charter.seating(task, self.hellos[VICTIM].get("run", bytes), payloads)
        attempt = _native.Attempt(
            run="cheat",
            number=number,
            model=tensors_of(message.content[fields["model"]]),
            evaluate=False,
            clients=len(NODES),
            ranges=None,
            settings=_native.Settings(32, self.threshold, 3, 0, RANGE),
            **seating,
        )
        return Plot(number, attempt.offer, NODES)

    def reseat(self, plot, keys, threshold, signers):
        """Return the plot with another committee, which the seats of `signers` vouch for."""
        offer = plot.offer[: -32 * len(NODES)]
        if self.charter:
            proofs = b"".join(self.hellos[node].payload[32:] for node in signers)
            rest = offer[5 + _SIGNED * len(NODES) :]
            offer = offer[:3] + struct.pack("<H", len(signers)) + proofs + rest
        offer = offer[:-71] + bytes([len(keys), threshold]) + offer[-69:] + b"".join(keys)
        return Plot(plot.number, offer, signers)

    def train(self, plot, nodes, change=None):
        for node in nodes:
            message, fields = self.task(node)
            if change:
                change(message, fields, self.grid.contexts[node])
            fields |= self.header
            message.content = envelope.seal("upload", plot.offer, message.content, **fields)
            if reply := self.ask(message):
                upload = reply.payload
                plot.receipts[node] = upload[3 : 3 + _SIGNED]
                plot.uploads[node] = upload[upload.index(b"\x01\x02" + plot.round.label) :]

    def decryptor_of(self, node):
        """Return a corrupt member's decryptor, which remembers no answer."""
        assert node in CORRUPT
        (state,) = self.grid.contexts[node].state["nfsa.decryptor"].values()
        return Decryptor(state[2:34])

    def answers(self, plot, survivors, members):
        """Return the answers of those honest members that give one, by node."""
        request = plot.sum_of(survivors).request()
        if self.charter:
            in_order = sorted(survivors, key=lambda node: plot.uploads[node][34:66])
            head = b"C\x01\x03" + struct.pack("<IBH", plot.number, 0, len(survivors))
            request = head + b"".join(plot.receipts[node] for node in in_order) + request
        replies = {node: self.step(node, "answer", request) for node in members}
        return {node: reply.payload for node, reply in replies.items() if reply}

    def unmask(self, plot, survivors, members=HONEST):
        """Return the survivors' sum, or None if the answers do not open it."""
        server = plot.sum_of(survivors)
        answers = self.answers(plot, survivors, members)
        if len(answers) + len(CORRUPT) < self.threshold:
            return None
        if self.charter:
            answers = {n: self.unlock(plot, server.request(), answers, n) for n in answers}
        own = [self.decryptor_of(node).answer(server.request()) for node in CORRUPT]
        return plot.decode(server, [*own, *answers.values()][: self.threshold])

    def unlock(self, plot, request, answers, node):
        """Open one locked answer with all the pads at hand, or raise InvalidTag."""
        seat, locked, round_ = NODES.index(node), answers[node], plot.round
        spare = round_.M - round_.T

        def row(answer, i):
            return Reader(b"\x01\x06" + answer[35 + 36 * i :], 6).row(6, _LOCK_PRIME)

        pads = {NODES.index(n): row(answer, spare + seat) for n, answer in answers.items()}
        for holder in CORRUPT:
            d, owner = self.decryptor_of(holder), round_.committee[seat]
            secret = pair_secret(x25519(d.private, owner), owner, d.public)
            own = hmac.digest(secret, b"nfsa v1 lock" + sha256(request) + b"\x01", "sha256")
            (pads[NODES.index(holder)],) = sample(own, [_LOCK_PRIME], 6)
        shares = {
            j + 1: pad + row(locked, j - round_.T) if j >= round_.T else pad
            for j, pad in pads.items()
        }
        key = sha256(b"nfsa v1 lock" + pack(interpolate(shares, 0, _LOCK_PRIME), 48))
        sealed = locked[35 + 36 * (spare + round_.M) :]
        return b"\x01\x04" + locked[2:35] + ChaCha20Poly1305(key).decrypt(bytes(12), sealed, None)
