"""TLS, identities, the roster and pins, from Python."""

import numpy as np
import pytest
from loopback import DEADLINE, Adder

import nfsa

SITES = ["a", "b", "c"]
AUDITORS = ["x", "y", "z"]


@pytest.fixture
def roster(net):
    """A roster of three clients and three decryptors, beside their identities."""
    roles = dict.fromkeys(SITES, "client") | dict.fromkeys(AUDITORS, "decryptor")
    keygen = (net.binaries / "fl-client", "keygen")
    made = [net.start(*keygen, "--name", name, "--role", role) for name, role in roles.items()]
    lines = [line for each in made for line in each.wait().splitlines() if "ed25519:" in line]
    path = net.folder / "roster.txt"
    path.write_text("\n".join(lines))
    return path


def test_a_pinned_deployment_admits_its_own_and_nobody_else(net, roster):
    net.serve("--tls", "--roster", roster, "--decryptors", 3)
    pin = net.server.expect(r"^Certificate +(sha256:\w{64})")[1]

    def node(name):
        return {"identity": net.folder / f"{name}.key", "certificate": pin, "roster": roster}

    refused = [
        ({"certificate": pin, "name": "a"}, "roster"),
        (node("x"), "roster"),  # a decryptor's identity, as a client
        (node("a") | {"certificate": "sha256:" + "0" * 64}, "certificate"),
        (node("a") | {"certificate": None}, "certificate"),
    ]
    for settings, cause in refused:
        with pytest.raises(nfsa.Error, match=cause):
            nfsa.join(Adder(), net.url, patience=1, **settings)

    by_file = {"certificate": net.out / "certificate.pem"}
    nodes = [net.decrypt(min_survivors=3, **node(name) | by_file) for name in AUDITORS]
    nodes += [net.join(Adder(), min_threshold=2, min_survivors=3, **node(name)) for name in SITES]
    np.testing.assert_allclose(net.finish(nodes)["w"], 1, atol=1e-6)
    assert net.history()[0]["committee"]["size"] == 3


def test_clients_refuse_rounds_that_break_their_pins(net, roster):
    class Untouched(Adder):
        def fit(self, parameters, config):
            raise AssertionError

    net.serve(init={"w": np.zeros(4, np.float32)}, clients=6)
    pins = {"a": {"roster": roster}, "b": {"min_threshold": 4}, "c": {"min_survivors": 4}}
    nodes = [net.join(Untouched(), identity=net.folder / f"{n}.key", **pins[n]) for n in SITES]
    net.finish(nodes + [net.join(Adder()) for _ in range(3)])

    reasons = {d["name"]: d["reason"] for d in net.history()[0]["dropouts"]}
    assert "committee is not the pinned one" in reasons["a"]
    assert "threshold is 3" in reasons["b"]
    assert "sum of 3 survivors" in reasons["c"]


@pytest.mark.parametrize(
    ("pin", "cause"),
    [("min_survivors", "unmasks no less than 4"), ("roster", "not all pinned clients")],
)
def test_decryptors_refuse_sums_that_break_their_pins(net, roster, pin, cause):
    pins = {"min_survivors": 4, "roster": roster}
    net.serve("--decryptors", 3, "--max-failures", 1, rounds=2)
    nodes = [net.decrypt(**{pin: pins[pin]}) for _ in AUDITORS]
    net.await_nodes("decryptor", 3)
    nodes += [net.join(Adder()) for _ in SITES]
    net.server.wait(1)
    assert all(isinstance(node.exception(DEADLINE), nfsa.Error) for node in nodes)
    assert cause in net.seen_by_server()
    assert not net.model()["w"].any()


def test_a_pinned_client_sends_plain_results_only_if_allowed(net):
    net.serve("--secagg", "none", clients=2)
    strict = net.join(Adder(1), name="strict", min_survivors=2)
    model = net.finish([strict, net.join(Adder(2), min_survivors=2, allow_plain=True)])
    assert model["w"].tolist() == [2] * 4
    assert [d["name"] for d in net.history()[0]["dropouts"]] == ["strict"]
