"""A run of FedMedian in three groups, in which the first node adds a million to every value."""

import json

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedMedian

from nfsa.flower import SecureStrategy, nfsa_mod

client = ClientApp(mods=[nfsa_mod])
server = ServerApp()


@client.train()
def train(message, context):
    step = 1e6 if context.node_config["partition-id"] == 0 else 1
    arrays = ArrayRecord([a + step for a in message.content["arrays"].to_numpy_ndarrays()])
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 10})})
    return Message(content, reply_to=message)


@server.main()
def main(grid, context):
    strategy = SecureStrategy(FedMedian(fraction_evaluate=0), groups=3, min_survivors=2)
    last = strategy.start(grid, ArrayRecord([np.zeros(4)]), num_rounds=2).arrays
    print("model", json.dumps(last.to_numpy_ndarrays()[0].tolist()))
