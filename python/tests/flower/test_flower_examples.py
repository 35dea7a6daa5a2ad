"""The examples, started with `flwr run` as a user would start them."""

import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from flower_processes import Federation

pytestmark = pytest.mark.processes

EXAMPLES = [
    Path(__file__).parents[3] / "examples" / f"flower-{api}" for api in ("message", "legacy")
]


def assert_examples_train(federation, rounds, distance, *flags):
    """Run the examples side by side, since each spends most of its time in Flower's polling."""

    def run(example):
        return federation.run(example, "--run-config", f"rounds={rounds}", *flags)

    with ThreadPoolExecutor() as pool:
        for log in pool.map(run, EXAMPLES):
            assert log.count("unmasked the sum of 4 of 4 clients") == rounds, log
            # Both initial models are 2 away.
            assert float(re.search(r"distance from the truth: ([0-9.]+)", log)[1]) < distance


def test_examples_train_in_the_simulation_engine(tmp_path):
    settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"
    with Federation(tmp_path) as federation:
        federation.superlink("--simulation")
        assert_examples_train(federation, 3, 0.05, "--federation-config", settings)


def test_examples_train_on_four_supernodes(tmp_path):
    """Here each message has a process of its own, and uploads travel in several chunks."""
    with Federation(tmp_path) as federation:
        federation.superlink()
        federation.supernodes(4)
        assert_examples_train(federation, 1, 0.5)
