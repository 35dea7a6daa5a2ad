"""An app for Flower's own programs, whose last node of four trains until a file appears."""

import time
from pathlib import Path

import numpy as np
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg

from nfsa.flower import SecureServerApp, nfsa_mod


class Held(NumPyClient):
    def __init__(self, context):
        self.number = context.node_config["partition-id"]
        self.gate = Path(context.run_config["gate"])

    def fit(self, parameters, config):
        deadline = time.monotonic() + 600
        while self.number == 3 and not self.gate.exists() and time.monotonic() < deadline:
            time.sleep(0.1)
        return [parameters[0] + self.number + 1], 1, {}


def server_fn(context):
    def report(number, arrays, config):
        print(f"model: {arrays[0][0]:.3f}")
        if number == 2:
            Path(context.run_config["gate"]).touch()

    strategy = FedAvg(
        fraction_evaluate=0,
        min_fit_clients=4,
        min_available_clients=4,
        initial_parameters=ndarrays_to_parameters([np.zeros(3)]),
        evaluate_fn=report,
    )
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=2))


client = ClientApp(lambda context: Held(context).to_client(), mods=[nfsa_mod])
server = SecureServerApp(server_fn=server_fn, enough=3)
