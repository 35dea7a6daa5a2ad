"""A Flower server and its nodes as processes, so that each can import another nfsa.

    python -m flower_peers server API ROUNDS OUT [CHARTER]    prints its port, and saves the outcome
    python -m flower_peers node API PORT

The apps, the strategies and the encoding are Flower's. A socket stands in for the SuperLink and
the SuperNodes, which carry the plugin's messages without looking into them.
"""

import json
import socket
import sys
from pathlib import Path

import flwr.server.strategy
import flwr.serverapp.strategy
import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, serde
from flwr.proto.message_pb2 import Context as ProtoContext
from flwr.proto.message_pb2 import Message as ProtoMessage
from sites import RATE, SITES, Site, initial

from bench.local_grid import LocalGrid, run_legacy
from nfsa.flower import NFSAMod, NFSAWorkflow, SecureStrategy

DEADLINE = 180  # seconds; only a failing test waits this long
NAMES = list(initial())
MOD = NFSAMod(min_threshold=len(SITES), mask_evaluation=True)  # it sends nothing in clear
COMMITTEE = {"decryptors": len(SITES), "threshold": len(SITES)}


def message_app():
    app = ClientApp(mods=[MOD])

    def arguments(message):
        model = {name: array.numpy() for name, array in message.content["arrays"].items()}
        return model, message.content["config"]

    @app.train()
    def _(message, context):
        model, count, metrics = _site(context).fit(*arguments(message))
        metrics = MetricRecord({"num-examples": count, **metrics})
        return Message(RecordDict({"arrays": _record(model), "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def _(message, context):
        loss, count, metrics = _site(context).evaluate(*arguments(message))
        metrics = MetricRecord({"num-examples": count, "loss": loss, **metrics})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def message_run(grid, rounds):
    strategy = SecureStrategy(flwr.serverapp.strategy.FedAvg(), mask_evaluation=True, **COMMITTEE)
    config = ConfigRecord({"rate": RATE})
    result = strategy.start(grid, _record(initial()), rounds, train_config=config)
    return (
        {name: array.numpy() for name, array in result.arrays.items()},
        [dict(metrics) for metrics in result.train_metrics_clientapp.values()],
        [dict(metrics) for metrics in result.evaluate_metrics_clientapp.values()],
    )


def legacy_app():
    class Client(NumPyClient):
        def __init__(self, site):
            self.site = site

        def fit(self, parameters, config):
            model, count, metrics = self.site.fit(_named(parameters), config)
            return [model[name] for name in NAMES], count, metrics

        def evaluate(self, parameters, config):
            return self.site.evaluate(_named(parameters), config)

    return ClientApp(lambda context: Client(_site(context)).to_client(), mods=[MOD])


def legacy_run(grid, rounds):
    fit, evaluation = [], []

    def keep(kept):
        def aggregate(results):
            [(_, metrics)] = results  # one result, which is the mean
            kept.append(dict(metrics))
            return metrics

        return aggregate

    strategy = flwr.server.strategy.FedAvg(
        initial_parameters=ndarrays_to_parameters(list(initial().values())),
        on_fit_config_fn=lambda number: {"rate": RATE},
        fit_metrics_aggregation_fn=keep(fit),
        evaluate_metrics_aggregation_fn=keep(evaluation),
    )
    workflow = NFSAWorkflow(**COMMITTEE)
    arrays, history = run_legacy(grid, strategy, rounds, workflow, workflow.evaluate)
    for metrics, (_, loss) in zip(evaluation, history.losses_distributed, strict=True):
        metrics["loss"] = loss
    return _named(arrays), fit, evaluation


def _site(context):
    return Site(context.node_config["partition-id"])


def _record(model):
    return ArrayRecord({name: Array(array) for name, array in model.items()})


def _named(arrays):
    return dict(zip(NAMES, arrays, strict=True))


class Link:
    """Carries a Message and the node's Context, either way."""

    def __init__(self, connection):
        connection.settimeout(DEADLINE)
        self._stream = connection.makefile("rwb")

    def send(self, message, context):
        for proto in (serde.message_to_proto(message), serde.context_to_proto(context)):
            data = proto.SerializeToString()
            self._stream.write(len(data).to_bytes(4, "little") + data)
        self._stream.flush()

    def receive(self):
        message = serde.message_from_proto(ProtoMessage.FromString(self._read()))
        return message, serde.context_from_proto(ProtoContext.FromString(self._read()))

    def is_closed(self):
        return not self._stream.peek(1)

    def _read(self):
        return self._stream.read(int.from_bytes(self._stream.read(4), "little"))

    def __call__(self, message, context):
        """Act as the ClientApp at the other end."""
        self.send(message, context)
        reply, changed = self.receive()
        context.state = changed.state
        return reply


def serve(api, rounds, out, charter=None):
    if charter:
        COMMITTEE["charter"] = charter
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(DEADLINE)
        print(f"port {listener.getsockname()[1]}", flush=True)
        grid = LocalGrid([Link(listener.accept()[0]) for _ in SITES])
    model, fit, evaluation = {"message": message_run, "legacy": legacy_run}[api](grid, int(rounds))
    np.savez(Path(out, "model.npz"), **model)
    Path(out, "metrics.json").write_text(json.dumps([fit, evaluation]))


def node(api, port):
    app = {"message": message_app, "legacy": legacy_app}[api]()
    LocalGrid([])  # gives this process the identity that Flower's Messages need
    link = Link(socket.create_connection(("127.0.0.1", int(port)), DEADLINE))
    while not link.is_closed():
        message, context = link.receive()
        link.send(app(message, context), context)


if __name__ == "__main__":
    {"server": serve, "node": node}[sys.argv[1]](*sys.argv[2:])
