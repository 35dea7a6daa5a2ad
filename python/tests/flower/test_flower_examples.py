"""The examples, started with `flwr run` as a user would start them."""

import re
from pathlib import Path

import pytest
from flower_processes import Federation

EXAMPLES = [
    Path(__file__).parents[3] / "examples" / f"flower-{api}" for api in ("message", "legacy")
]

pytestmark = [
    pytest.mark.processes,
    pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name),
]


@pytest.fixture(scope="class")
def federation(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("flower")) as federation:
        yield federation


def assert_trained(log, rounds):
    assert log.count("unmasked the sum of 4 of 4 clients") == rounds, log
    # The initial models are 2 and 17 away.
    assert float(re.search(r"distance from the truth: ([0-9.]+)", log)[1]) < 0.2


class TestSimulation:
    @pytest.fixture(scope="class", autouse=True)
    def _start(self, federation):
        federation.superlink("--simulation")

    def test_example_trains(self, federation, example):
        settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"
        assert_trained(federation.run(example, "--federation-config", settings), 3)


class TestDeployment:
    @pytest.fixture(scope="class", autouse=True)
    def _start(self, federation):
        federation.superlink()
        federation.supernodes(4)

    def test_example_trains(self, federation, example):
        assert_trained(federation.run(example, "--run-config", "rounds=2"), 2)
