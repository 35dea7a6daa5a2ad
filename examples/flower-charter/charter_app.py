"""Linear regression under a charter. A new run takes the study up where the last one stopped."""

from pathlib import Path
from typing import cast

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from nfsa.flower import SecureStrategy, nfsa_mod

TRUTH = np.linspace(-1, 1, 10)

client = ClientApp(mods=[nfsa_mod])  # the charter comes from each node's operator
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(context.node_id)  # each node makes up its own private data
    x = rng.normal(size=(rng.integers(100, 200), len(TRUTH)))
    y = x @ TRUTH + rng.normal(scale=0.1, size=len(x))

    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    lr = cast(float, message.content["config"]["lr"])  # the charter's
    for _ in range(10):
        weights -= lr * x.T @ (x @ weights - y) / len(x)

    metrics = MetricRecord({"num-examples": len(x)})
    content = RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    study = Path(str(context.run_config["study"])).expanduser()
    latest = study / "latest.npz"

    def save(number: int, arrays: ArrayRecord) -> None:
        np.savez(study / "next.npz", *arrays.to_numpy_ndarrays())
        (study / "next.npz").replace(latest)

    with np.load(latest if latest.exists() else study / "first.npz") as saved:
        arrays = ArrayRecord(list(saved.values()))
    strategy = SecureStrategy(FedAvg(fraction_evaluate=0), charter=study / "study.charter")
    result = strategy.start(grid, arrays, int(context.run_config["rounds"]), evaluate_fn=save)

    (weights,) = result.arrays.to_numpy_ndarrays()
    print(f"distance from the truth: {np.linalg.norm(weights - TRUTH):.4f}")
