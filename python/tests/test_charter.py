"""Python nodes of `fl-server serve` under a charter."""

import numpy as np
import pytest
from flwr.client import NumPyClient
from loopback import DEADLINE, Adder, free_address, in_thread

import nfsa

MODEL = {"w": np.zeros(4, np.float32)}


def test_functions_and_the_command_find_the_charters_server(net, notary):
    address = free_address()
    named = ("--server", f"wss://{address}", "--tls", "--out", net.out)
    charter = notary.charter(MODEL, *named, decryptors="xy", rounds=2)
    net.server = net.start(
        *(net.binaries / "fl-server", "serve", "--charter", charter, "--init", "first.npz"),
        *("--listen", address, "--tls", "--out", net.out, "--status", "off"),
    )
    ledgers = net.folder / "ledgers"
    ledgers.mkdir()

    def own(name):
        return {"charter": charter, "identity": net.folder / f"{name}.key", "ledger_dir": ledgers}

    nodes = [in_thread(nfsa.join, Adder(step), **own(name)) for step, name in enumerate("ab", 1)]
    nodes.append(in_thread(nfsa.decrypt, **own("x")))
    nodes.append(net.nfsa("decrypt", "--charter", charter, "--identity", "y.key"))
    nodes.append(net.nfsa("join", "loopback:Adder", "--charter", charter, "--identity", "c.key"))
    np.testing.assert_allclose(net.finish(nodes)["w"], 2 * 4 / 3, atol=1e-6)
    for folder, count in {ledgers: 3, net.folder: 2}.items():
        assert ["last-round 2" in f.read_text() for f in folder.glob("*.ledger")] == [True] * count
    assert net.nfsa("charter", charter).wait() == notary.run("fl-client", "charter", charter)


def test_a_verified_study_lets_the_server_choose_no_order_of_arrays(net, notary):
    class Listing(NumPyClient):
        def fit(self, parameters, config):
            return parameters, 1, {}

    address, model = free_address(), {"w2": np.zeros(4), "w1": np.ones(4)}
    charter = notary.charter(model, "--verify")
    net.server = net.start(
        *(net.binaries / "fl-server", "serve", "--charter", charter, "--init", "first.npz"),
        *("--listen", address, "--out", net.out, "--status", "off"),
    )
    node = {"server": f"ws://{address}", "charter": charter}
    nodes = [
        in_thread(nfsa.join, Listing(), identity=net.folder / f"{n}.key", **node) for n in "abc"
    ]
    for each in nodes:
        with pytest.raises(nfsa.Error, match="the server must not choose their order"):
            each.result(DEADLINE)


def test_settings_that_would_leave_a_node_without_its_charter(notary, nowhere):
    charter, identity = notary.charter(MODEL), notary.folder / "a.key"
    for settings, cause in [
        ({}, "give its URL, or a charter"),
        ({"server": nowhere, "charter": ""}, "charter is ''"),
        ({"server": nowhere, "ledger_dir": notary.folder}, "ledger_dir is for a node with a"),
        ({"server": nowhere, "charter": charter}, "needs this node's identity"),
        ({"server": nowhere, "charter": identity, "identity": identity}, "charter .*a.key"),
    ]:
        with pytest.raises(nfsa.Error, match=cause):
            nfsa.join(Adder(), patience=1, **settings)
        with pytest.raises(nfsa.Error, match=cause):
            nfsa.decrypt(patience=1, **settings)


@pytest.mark.parametrize("key", ["nfsa-charter", "nfsa-identity", "nfsa_charter"])
def test_a_supernodes_settings_are_not_ignored(key, nowhere):
    app = pytest.importorskip("flwr.clientapp").ClientApp()
    with pytest.raises(nfsa.Error, match=f"node_config has '{key}'.*--charter"):
        nfsa.join(app, nowhere, node_config={key: "/study"}, patience=1)
