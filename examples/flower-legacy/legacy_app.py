"""Estimating a mean on Flower's legacy API. Two lines add secure aggregation."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, Metrics, NDArrays, ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp import Grid, ServerApp

from nfsa.flower import NFSAWorkflow, nfsa_mod

TRUTH = np.linspace(-1, 1, 10)


class Estimator(NumPyClient):
    def __init__(self, node_id: int) -> None:
        rng = np.random.default_rng(node_id)  # each node makes up its own private data
        self.samples = rng.normal(TRUTH, 0.1, size=(rng.integers(100, 200), len(TRUTH)))

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Metrics]:
        (estimate,) = parameters
        estimate += 0.9 * (self.samples.mean(axis=0) - estimate)
        return [estimate], len(self.samples), {"loss": float(np.var(self.samples - estimate))}


def client_fn(context: Context) -> Client:
    return Estimator(context.node_id).to_client()


client = ClientApp(client_fn, mods=[nfsa_mod])  # the first line
server = ServerApp()


@server.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=4,
        min_available_clients=4,
        initial_parameters=ndarrays_to_parameters([np.zeros(len(TRUTH), np.float32)]),
        fit_metrics_aggregation_fn=lambda results: results[0][1],  # one result: the weighted mean
    )
    config = ServerConfig(num_rounds=int(context.run_config["rounds"]))
    workflow = DefaultWorkflow(fit_workflow=NFSAWorkflow())  # the second line
    workflow(grid, LegacyContext(context, config, strategy))

    (estimate,) = context.state.array_records["parameters"].to_numpy_ndarrays()
    print(f"distance from the truth: {np.linalg.norm(estimate - TRUTH):.4f}")
