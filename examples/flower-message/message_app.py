"""Linear regression on Flower's Message API. Two lines add secure aggregation."""

import numpy as np
from flwr.app import ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from nfsa.flower import SecureStrategy, nfsa_mod

TRUTH = np.linspace(-1, 1, 10)

client = ClientApp(mods=[nfsa_mod])  # the first line
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    rng = np.random.default_rng(context.node_id)  # each node makes up its own private data
    x = rng.normal(size=(rng.integers(100, 200), len(TRUTH)))
    y = x @ TRUTH + rng.normal(scale=0.1, size=len(x))

    (weights,) = message.content.array_records["arrays"].to_numpy_ndarrays()
    for _ in range(10):
        weights -= 0.2 * x.T @ (x @ weights - y) / len(x)

    loss = float(np.mean((x @ weights - y) ** 2))
    metrics = MetricRecord({"num-examples": len(x), "loss": loss})
    content = RecordDict({"arrays": ArrayRecord([weights]), "metrics": metrics})
    return Message(content, reply_to=message)


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = SecureStrategy(FedAvg(fraction_evaluate=0, min_train_nodes=4))  # the second line
    initial = ArrayRecord([np.zeros(len(TRUTH), np.float32)])
    result = strategy.start(grid, initial, num_rounds=int(context.run_config["rounds"]))

    (weights,) = result.arrays.to_numpy_ndarrays()
    print(f"distance from the truth: {np.linalg.norm(weights - TRUTH):.4f}")
