"""A model in bfloat16 travels as that, and Flower's own strategies compute on it in float32."""

import sys

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, initial, plain_mean
from flower_apps import fit as step
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from loopback import ROOT
from ml_dtypes import bfloat16

from bench.local_grid import LocalGrid
from nfsa import Error
from nfsa.flower import SecureStrategy, nfsa_mod, to_record

FOLDERS = ROOT / "tensor/testdata/huggingface"
ULP = 2.0**-7  # the most that neighbours in bfloat16 differ by, relatively


def values(record):
    assert {(type(a), a.dtype) for a in record.values()} == {(Array, "bfloat16")}
    return [array.numpy().view(bfloat16).astype(np.float32) for array in record.values()]


def grid_of(nodes):
    app = ClientApp(mods=[nfsa_mod])

    @app.train()
    def _(message, context):
        record = message.content["arrays"]
        moved, weight, _ = step(context.node_config["partition-id"], values(record))
        arrays = to_record({n: a.astype(bfloat16) for n, a in zip(record, moved, strict=True)})
        content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": weight})}
        return Message(RecordDict(content), reply_to=message)

    @app.evaluate()
    def _(message, context):
        metrics = {"num-examples": 1, "first": float(values(message.content["arrays"])[1][0])}
        return Message(RecordDict({"metrics": MetricRecord(metrics)}), reply_to=message)

    return LocalGrid([app] * nodes)


class OwnLoop(FedAvg):
    def start(self, *arguments, **settings):
        return super().start(*arguments, **settings)


class Copying(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        copy = ArrayRecord({name: Array(array.numpy()) for name, array in arrays.items()})
        return super().configure_train(server_round, copy, config, grid)


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("FedAvg", {}),
        ("FedAvgM", {"server_momentum": 0.5}),
        ("FedAdam", {"tau": 0.1}),
        (OwnLoop, {}),
        (Copying, {}),
    ],
)
def test_a_strategy_gives_what_it_does_in_float32(kind, settings):
    api, grid, first = MessageApi(), grid_of(3), to_record(initial(bfloat16))
    secure = SecureStrategy(api.strategy(kind, fraction_evaluate=1, **settings))
    result = secure.start(grid, first, 2)
    wide = dict(zip(first, values(first), strict=True))
    plain = api.run(api.grid(3, mods=()), api.strategy(kind, **settings), 2, wide, secure=False)

    for got, want in zip(values(result.arrays), plain.arrays, strict=True):
        np.testing.assert_allclose(got, want, rtol=3 * ULP, atol=ULP / 2)
    assert result.evaluate_metrics_clientapp[2]["first"] == pytest.approx(
        values(result.arrays)[1][0]
    )
    # Flower would send the name of any other class than Array, and nodes would refuse it.
    message, *_ = secure.configure_evaluate(3, result.arrays, ConfigRecord(), grid)
    assert values(message.content["arrays"])


def test_a_robust_strategy_takes_the_means_of_groups():
    first = to_record(initial(bfloat16))
    strategy = SecureStrategy(MessageApi().strategy("FedTrimmedAvg", beta=0), groups=3)
    got = values(strategy.start(grid_of(9), first, 1).arrays)[0]
    want = np.mean([step(client, values(first))[0][0] for client in range(9)], axis=0)
    np.testing.assert_allclose(got, want, rtol=2 * ULP, atol=ULP / 4)


def test_a_charter_takes_the_folder_however_it_is_sharded(notary):
    charter = notary.charter(FOLDERS / "whole")
    first = to_record(FOLDERS / "sharded")
    strategy = SecureStrategy(MessageApi().strategy(), charter=charter)
    result = strategy.start(notary.swear_in(grid_of(3), "abc"), first, 1)
    for got, want in zip(values(result.arrays), plain_mean(range(3), values(first)), strict=True):
        np.testing.assert_allclose(got, want, rtol=2 * ULP, atol=ULP / 4)


def test_a_record_is_what_flower_makes_of_ml_dtypes():
    arrays = {"w": np.arange(6).reshape(2, 3).astype(bfloat16), "n": np.array(3)}
    arrays |= {"lone": np.array(1, bfloat16), "none": np.zeros((0, 2), bfloat16)}
    assert dict(to_record(arrays)) == {name: Array(array) for name, array in arrays.items()}


def test_the_server_does_without_ml_dtypes(monkeypatch):
    monkeypatch.setitem(sys.modules, "ml_dtypes", None)
    strategy = SecureStrategy(MessageApi().strategy("FedAdam"), buffers=["*norm.weight"])
    assert values(strategy.start(grid_of(3), to_record(FOLDERS / "whole"), 1).arrays)


def test_mistakes_are_named():
    with pytest.raises(Error, match="only one shard"):
        to_record(FOLDERS / "sharded/model-00001-of-00003.safetensors")
    with pytest.raises(Error, match="of type list"):
        to_record([np.zeros(1)])
    with pytest.raises(Error, match="use float32, or the Message API"):
        LegacyApi().run(LegacyApi().grid(3), model=initial(bfloat16))
