"""Released nodes know of no charters, so a run with one tells them to upgrade."""

import pytest
from charters import Notary
from sites import RATE, SITES, initial

pytestmark = pytest.mark.compat


@pytest.fixture
def notary(current, runs):
    return Notary(current.bin, runs.folder)


@pytest.mark.parametrize("program", ["fl-client", "nfsa"])
def test_a_released_site_is_told_to_upgrade(runs, notary, current, released, program):
    charter = notary.charter(initial(), sites=[f"site-{number}" for number in SITES])
    runs.server_of(current, "--charter", charter, "--init", "first.npz")
    site = runs.site(released, program, 0, "--identity", "site-0.key")
    assert "upgrade nfsa" in site.wait(1)


@pytest.mark.parametrize("api", ["message", "legacy"])
def test_a_released_mod_is_told_to_upgrade(runs, notary, current, released, api):
    model = initial() if api == "message" else list(initial().values())
    charter = notary.charter(model, "--set", f"rate={RATE}")
    peers = ("python", "-m", "flower_peers")
    server = runs.launch(current, *peers, "server", api, 1, runs.folder, charter)
    port = server.expect(r"^port (\d+)\n")[1]
    nodes = [runs.launch(released, *peers, "node", api, port) for _ in SITES]
    assert "install the same release of nfsa" in server.wait(1).rpartition("cannot start")[2]
    assert all("install the same release of nfsa" in node.wait() for node in nodes)
