"""Writes flower.safetensors: five rounds of each strategy, as Flower itself computes them.

pip install flwr safetensors && python generate.py

In round R, client C returns the global model plus "delta/R/C", with EXAMPLES[C] as its weight.
"CASE/R" is the global model after round R.
"""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

os.environ["FLWR_TELEMETRY_ENABLED"] = "0"

import flwr
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy
from flwr.supercore.task_identity import TaskIdentity
from numpy.typing import NDArray
from safetensors.numpy import save_file

ROUNDS = 5
EXAMPLES = [10, 250, 37, 1, 90, 64]
LAYOUT = {"weight": ((4, 5), np.float32), "bias": ((4,), np.float32), "scale": ((3,), np.float64)}

CASES = {
    "fedavg": strategy.FedAvg(),
    "fedprox": strategy.FedProx(proximal_mu=0.01),
    "fedavgm": strategy.FedAvgM(server_momentum=0.9),
    "fedavgm-tuned": strategy.FedAvgM(server_learning_rate=0.7, server_momentum=0.5),
    "fedavgm-no-momentum": strategy.FedAvgM(server_learning_rate=1.5),
    "fedadam": strategy.FedAdam(),
    "fedadam-tuned": strategy.FedAdam(eta=0.03, beta_1=0.0, beta_2=0.9, tau=0.01),
    "fedyogi": strategy.FedYogi(),
    "fedyogi-tuned": strategy.FedYogi(eta=0.05, beta_1=0.5, beta_2=0.3, tau=0.01),
    "fedadagrad": strategy.FedAdagrad(),
    "fedadagrad-tuned": strategy.FedAdagrad(eta=0.02, tau=0.05),
    "median": strategy.FedMedian(),
    "trimmed-mean": strategy.FedTrimmedAvg(),
    "trimmed-mean-tuned": strategy.FedTrimmedAvg(beta=0.4),
    "krum": strategy.Krum(),
    "krum-tuned": strategy.Krum(num_malicious_nodes=1),
}


class Clients:
    """The part of a Grid that a strategy uses."""

    def __init__(self, fixture: dict[str, NDArray[Any]]) -> None:
        self.fixture = fixture

    def get_node_ids(self) -> list[int]:
        return [100 + client for client in range(len(EXAMPLES))]

    def send_and_receive(self, messages: Iterable[Message], timeout: float) -> list[Message]:
        trains = [m for m in messages if m.metadata.message_type == "train"]
        return [self.train(m) for m in sorted(trains, key=lambda m: m.metadata.dst_node_id)]

    def train(self, message: Message) -> Message:
        client = message.metadata.dst_node_id - 100
        number = message.content.config_records["config"]["server-round"]
        arrays = ArrayRecord()
        for name, array in message.content.array_records["arrays"].items():
            delta = self.fixture[f"delta/{number!s}/{client}/{name}"]
            arrays[name] = Array(array.numpy().astype(delta.dtype) + delta)
        metrics = MetricRecord({"num-examples": EXAMPLES[client]})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)


def main() -> None:
    TaskIdentity.task_id = TaskIdentity.run_id = TaskIdentity.node_id = 1
    random = np.random.default_rng(1)
    fixture: dict[str, NDArray[Any]] = {"examples": np.array(EXAMPLES, dtype=np.int64)}
    for name, (shape, dtype) in LAYOUT.items():
        fixture[f"initial/{name}"] = random.normal(0, 0.2, shape).astype(dtype)
        for number in range(1, ROUNDS + 1):
            for client in range(len(EXAMPLES)):
                fixture[f"delta/{number}/{client}/{name}"] = random.normal(0, 0.1, shape).astype(
                    dtype
                )

    for case, flower in CASES.items():

        def record(number: int, arrays: ArrayRecord, case: str = case) -> None:
            if number > 0:
                fixture.update({f"{case}/{number}/{name}": a.numpy() for name, a in arrays.items()})

        initial = ArrayRecord({name: Array(fixture[f"initial/{name}"]) for name in LAYOUT})
        grid: Any = Clients(fixture)
        flower.start(grid, initial, num_rounds=ROUNDS, evaluate_fn=record)

    path = Path(__file__).with_name("flower.safetensors")
    save_file(fixture, path, metadata={"flwr": flwr.__version__})


if __name__ == "__main__":
    main()
