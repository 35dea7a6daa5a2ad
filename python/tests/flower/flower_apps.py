"""One small task on both of Flower's APIs, so that a test can be written once for the two."""

from dataclasses import dataclass

import flwr.client.mod
import flwr.clientapp.mod
import flwr.server.strategy
import flwr.serverapp.strategy
import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters

from bench.local_grid import LocalGrid, run_legacy
from nfsa.flower import NFSAWorkflow, SecureStrategy, nfsa_mod


def initial(dtype=np.float64):
    rng = np.random.default_rng(0)
    return {"w": rng.normal(size=(20, 30)).astype(dtype), "b": rng.normal(size=7).astype(dtype)}


def fit(client, arrays):
    """Move every value by an amount that depends on the client and on the value."""
    rng = np.random.default_rng(client + 1)
    moved = [(0.95 * a + 0.1 * rng.normal(size=a.shape)).astype(a.dtype) for a in arrays]
    return moved, 100_003 + 7_919 * client, {"loss": float(np.abs(moved[0]).mean())}


def evaluate(client, arrays):
    return 50 + client, {"loss": float(np.abs(arrays[0]).mean()) + client, "accuracy": client / 10}


def step_of(message):
    header = message.content.config_records.get("nfsa", {})
    return header.get("step", message.metadata.message_type)


def steps(grid):
    return [step_of(exchange[0].request) for exchange in grid.exchanges]


def asked(grid, step):
    return [{d.node for d in e} for e in grid.exchanges if step_of(e[0].request) == step]


def damaging(step, damage):
    def mod(message, context, call_next):
        wanted = context.node_id == 1002 and step_of(message) == step
        reply = call_next(message, context)
        if wanted:
            data = damage(reply.content["nfsa.payload"]["bytes"].data)
            array = Array("uint8", (len(data),), "nfsa.bytes", data)
            reply.content["nfsa.payload"] = ArrayRecord({"bytes": array})
        return reply

    return mod


def hold(grid, nodes, *held):
    """Keep nodes busy with their next request of these steps, until `grid.release`."""
    grid.slow = lambda node, request: node in nodes and step_of(request) in held


def replies(grid):
    return [d.reply for exchange in grid.exchanges for d in exchange if d.reply]


@dataclass
class Outcome:
    arrays: list
    train: dict  # metrics by round
    evaluation: dict


class Api:
    def grid(self, nodes, mods=(nfsa_mod,), fit=fit):
        return LocalGrid([self.app(mods, fit)] * nodes)

    def __repr__(self):
        return type(self).__name__


class MessageApi(Api):
    strategies, mods = flwr.serverapp.strategy, flwr.clientapp.mod
    aggregate = "aggregate_train"

    def app(self, mods, fit=fit):
        app = ClientApp(mods=list(mods))

        @app.train()
        def _(message, context):
            record = message.content["arrays"]
            names = list(record)
            arrays = record.to_numpy_ndarrays()
            arrays, weight, metrics = fit(context.node_config["partition-id"], arrays)
            record = ArrayRecord({n: Array(a) for n, a in zip(names, arrays, strict=False)})
            metrics = MetricRecord({"num-examples": weight, **metrics})
            return Message(RecordDict({"arrays": record, "metrics": metrics}), reply_to=message)

        @app.evaluate()
        def _(message, context):
            arrays = message.content["arrays"].to_numpy_ndarrays()
            weight, metrics = evaluate(context.node_config["partition-id"], arrays)
            metrics = MetricRecord({"num-examples": weight, **metrics})
            return Message(RecordDict({"metrics": metrics}), reply_to=message)

        return app

    def strategy(self, kind="FedAvg", model=None, **settings):
        kind = getattr(self.strategies, kind) if isinstance(kind, str) else kind
        return kind(**{"fraction_evaluate": 0, **settings})

    def run(self, grid, strategy=None, rounds=1, model=None, secure=True, **options):
        strategy, timeout = strategy or self.strategy(), options.pop("timeout", 3600)
        if secure:
            strategy = SecureStrategy(strategy, **options)
        model = ArrayRecord({name: Array(a) for name, a in (model or initial()).items()})
        result = strategy.start(grid, model, rounds, timeout)
        return Outcome(
            (result.arrays or model).to_numpy_ndarrays(),
            {n: dict(metrics) for n, metrics in result.train_metrics_clientapp.items()},
            {n: dict(metrics) for n, metrics in result.evaluate_metrics_clientapp.items()},
        )


class LegacyApi(Api):
    strategies, mods = flwr.server.strategy, flwr.client.mod
    aggregate = "aggregate_fit"

    def app(self, mods, fit=fit):
        class Client(NumPyClient):
            def __init__(self, context):
                self.number = context.node_config["partition-id"]

            def get_parameters(self, config):
                return list(initial().values())

            def fit(self, parameters, config):
                return fit(self.number, parameters)

            def evaluate(self, parameters, config):
                weight, metrics = evaluate(self.number, parameters)
                return metrics["loss"], weight, {"accuracy": metrics["accuracy"]}

        return ClientApp(lambda context: Client(context).to_client(), mods=list(mods))

    def strategy(self, kind="FedAvg", model=None, **settings):
        kind = getattr(self.strategies, kind) if isinstance(kind, str) else kind
        defaults = {
            "fraction_evaluate": 0,
            "min_evaluate_clients": 0,
            "initial_parameters": ndarrays_to_parameters(list((model or initial()).values())),
            "fit_metrics_aggregation_fn": weighted_mean,
            "evaluate_metrics_aggregation_fn": weighted_mean,
        }
        return kind(**{**defaults, **settings})

    def run(self, grid, strategy=None, rounds=1, model=None, secure=True, **options):
        masked = options.pop("mask_evaluation", False)
        workflow = NFSAWorkflow(**options) if secure else None
        strategy = strategy or self.strategy(model=model)
        arrays, history = run_legacy(
            grid, strategy, rounds, workflow, workflow.evaluate if masked else None
        )
        evaluation = {"loss": history.losses_distributed, **history.metrics_distributed}
        return Outcome(arrays, _by_round(history.metrics_distributed_fit), _by_round(evaluation))


def weighted_mean(results):
    total = sum(weight for weight, _ in results)
    return {name: sum(w * m[name] for w, m in results) / total for name in results[0][1]}


def _by_round(series):
    rounds = {}
    for name, points in series.items():
        for number, value in points:
            rounds.setdefault(number, {})[name] = value
    return rounds


def assert_close(got, want, tolerance=1e-6):
    for a, b in zip(got, want, strict=True):
        assert a.shape == b.shape
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance)


def plain_mean(clients, arrays=None):
    """Return the weighted mean of one round of `fit`, worked out without Flower or nfsa."""
    results = [fit(client, arrays or list(initial().values())) for client in clients]
    weights = [weight for _, weight, _ in results]
    layers = zip(*(moved for moved, _, _ in results), strict=True)
    return [np.average(layer, axis=0, weights=weights) for layer in layers]


def rounds_of(*cohorts):
    arrays = None
    for cohort in cohorts:
        arrays = plain_mean(cohort, arrays)
    return arrays
