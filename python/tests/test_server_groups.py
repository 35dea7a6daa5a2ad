"""nfsa.simulate in groups."""

import numpy as np
from loopback import Adder
from safetensors.numpy import load_file

import nfsa


def test_a_robust_strategy_outvotes_an_attacker(tmp_path):
    for strategy, poisoned in (("fedavg", True), ("median", False)):
        out = tmp_path / strategy
        clients = [Adder(1, examples=i + 1) for i in range(9)]
        nfsa.simulate(
            clients, rounds=1, groups=3, strategy=strategy, attackers=1, attack="huge", out=out
        )
        for values in load_file(out / "model.safetensors").values():
            assert np.all(np.abs(values) > 1000) == poisoned
