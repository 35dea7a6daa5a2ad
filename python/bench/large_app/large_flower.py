"""Plain Flower's side of `bench.large`: stock FedAvg, with no evaluation."""

import time

from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg
from safetensors.numpy import load_file

client = ClientApp()
server = ServerApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    step = int(context.node_config["step"])
    model = message.content.array_records["arrays"]
    trained = ArrayRecord({name: Array(array.numpy() + step) for name, array in model.items()})
    metrics = MetricRecord({"num-examples": 1})
    return Message(RecordDict({"arrays": trained, "metrics": metrics}), reply_to=message)


def note_round(number: int, model: ArrayRecord) -> None:
    first = next(iter(model.values())).numpy()[0]
    print(f"round {number} ended at {time.time()} with {first}")


@server.main()
def main(grid: Grid, context: Context) -> None:
    clients, config = int(context.run_config["clients"]), context.run_config
    model = ArrayRecord({k: Array(v) for k, v in load_file(str(config["model"])).items()})
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=clients, min_available_nodes=clients)
    strategy.start(grid, model, num_rounds=int(config["rounds"]), evaluate_fn=note_round)
