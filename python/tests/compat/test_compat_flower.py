"""The mod of one version answers the strategy and the workflow of the other."""

import json

import numpy as np
import pytest
from sites import SITES, Expected

pytestmark = pytest.mark.compat

ROUNDS = 3


@pytest.mark.parametrize("api", ["message", "legacy"])
def test_nodes_reach_their_mean(runs, sides, api):
    """The last node has the server's version, so that both share a sum and a committee."""
    ours, other = sides
    server = runs.launch(ours, "python", "-m", "flower_peers", "server", api, ROUNDS, runs.folder)
    port = server.expect(r"^port (\d+)\n")[1]
    versions = [other] * (len(SITES) - 1) + [ours]
    nodes = [runs.launch(v, "python", "-m", "flower_peers", "node", api, port) for v in versions]
    for process in [*nodes, server]:
        process.wait()

    expected = Expected(ROUNDS)
    with np.load(runs.folder / "model.npz") as model:
        expected.assert_model(dict(model))
    expected.assert_metrics(*json.loads((runs.folder / "metrics.json").read_text()))
