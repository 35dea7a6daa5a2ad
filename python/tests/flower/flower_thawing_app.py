"""A compact run of two rounds, whose backbone is trained only in the second."""

import json

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from nfsa.flower import SecureStrategy, nfsa_mod

STEP = np.random.default_rng(0).normal(size=(64, 64)).astype(np.float32)
STEPS = {"backbone": 1, "head": 2}

client = ClientApp(mods=[nfsa_mod])
server = ServerApp()


@client.train()
def train(message, context):
    number, arrays = message.content["config"]["server-round"], ArrayRecord()
    for name, array in message.content["arrays"].items():
        arrays[name] = Array(array.numpy() + STEP * (name == "head" or number == 2))
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 10})})
    return Message(content, reply_to=message)


@server.main()
def main(grid, context):
    inner = FedAvg(fraction_evaluate=0, min_train_nodes=3, min_available_nodes=3)
    first = ArrayRecord({name: Array(np.zeros_like(STEP)) for name in STEPS})
    last = SecureStrategy(inner, compact=True).start(grid, first, num_rounds=2).arrays
    errors = {name: float(np.std(last[name].numpy() - n * STEP)) for name, n in STEPS.items()}
    print("errors", json.dumps(errors))
