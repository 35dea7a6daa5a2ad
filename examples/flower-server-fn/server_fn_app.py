"""Estimating a mean in an app that is built on a server_fn. Two lines add secure aggregation."""

import numpy as np
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, Metrics, NDArrays, ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

from nfsa.flower import SecureServerApp, nfsa_mod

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


def report(server_round: int, arrays: NDArrays, config: Config) -> tuple[float, Metrics]:
    distance = float(np.linalg.norm(arrays[0] - TRUTH))
    print(f"after round {server_round}, distance from the truth: {distance:.4f}")
    return distance, {}


def server_fn(context: Context) -> ServerAppComponents:
    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=4,
        min_available_clients=4,
        initial_parameters=ndarrays_to_parameters([np.zeros(len(TRUTH), np.float32)]),
        fit_metrics_aggregation_fn=lambda results: results[0][1],  # one result: the weighted mean
        evaluate_fn=report,
    )
    config = ServerConfig(num_rounds=int(context.run_config["rounds"]))
    return ServerAppComponents(strategy=strategy, config=config)


client = ClientApp(client_fn, mods=[nfsa_mod])  # the first line
server = SecureServerApp(server_fn=server_fn)  # the second line
