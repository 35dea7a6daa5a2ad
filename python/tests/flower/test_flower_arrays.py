"""Arrays and metrics come back as they went in, and a client with a bad update is left out."""

import numpy as np
import pytest
from flower_apps import MessageApi, assert_close, fit, initial, plain_mean
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from bench.local_grid import LocalGrid
from nfsa import _core
from nfsa.flower import SecureStrategy, nfsa_mod

MIXED = {
    "z.weight": np.asfortranarray(np.arange(6, dtype=np.float32).reshape(2, 3)),
    "a.num_batches_tracked": np.array(10**12, np.int64),
    "half": np.ones(3, np.float16),
    "empty": np.zeros((0, 4), np.float32),
    "bytes": np.array([1, 200], np.uint8),
    "mask": np.array([True, False]),
    "causal": np.array([0, -np.inf], np.float32),
}


def add_client_number(client, arrays):
    return [a if a.dtype == bool else np.asarray(a + client, a.dtype) for a in arrays], 1, {}


def test_order_shapes_and_dtypes_survive(api):
    got = api.run(api.grid(5, fit=add_client_number), rounds=2, model=MIXED).arrays
    for array, before in zip(got, MIXED.values(), strict=True):
        assert (array.dtype, array.shape) == (before.dtype, before.shape)
    assert_close(got, add_client_number(4, MIXED.values())[0])
    assert got[1] == 10**12 + 4


def test_dtypes_survive_a_server_optimizer(api):
    model = {"w": np.ones(3, np.float32), "steps": np.array(7, np.int64)}
    got = api.run(api.grid(3, fit=add_client_number), api.strategy("FedAdam", model), 2, model)
    assert [a.dtype for a in got.arrays] == [np.float32, np.int64]


def test_integers_beyond_float64_come_back_exact(api):
    model = {"w": np.ones(3), "seed": np.array([2**62 + 1, 5])}
    grid = api.grid(3, fit=lambda client, arrays: ([arrays[0] + 1, arrays[1]], 1, {}))
    assert api.run(grid, rounds=2, model=model).arrays[1].tolist() == [2**62 + 1, 5]


def test_a_rounded_lone_value_is_named(api, caplog):
    grid = api.grid(3, fit=lambda client, arrays: ([np.asarray(a + 0.4) for a in arrays], 1, {}))
    assert api.run(grid, model={"w": np.zeros(2), "b": np.array(0)}).arrays[1] == 0
    assert "is int64 in the server's model but has fractions, which are rounded" in caplog.text


def test_the_apps_own_names_are_used():
    app = ClientApp(mods=[nfsa_mod])

    @app.train()
    def _(message, context):
        assert list(message.content) == ["net", "knobs"]
        sent = message.content["net"]
        # This empties the record, and returns the arrays in another order.
        net = ArrayRecord({name: Array(sent.pop(name).numpy() + 1) for name in ("ä/b", "z")})
        return Message(RecordDict({"x": net, "y": MetricRecord({"rows": 2.5})}), reply_to=message)

    keys = {"arrayrecord_key": "net", "configrecord_key": "knobs", "weighted_by_key": "rows"}
    model = ArrayRecord({"z": Array(np.zeros(2)), "ä/b": Array(np.ones(1))})
    strategy = SecureStrategy(MessageApi().strategy(**keys))
    arrays = strategy.start(LocalGrid([app] * 3), model, 1).arrays
    assert list(arrays) == ["z", "ä/b"]
    assert_close(arrays.to_numpy_ndarrays(), [np.ones(2), np.array([2.0])])


def test_a_client_may_return_float64_for_float32(api):
    def widening(client, arrays):
        return fit(client, [a.astype(np.float64) for a in arrays])

    got = api.run(api.grid(3, fit=widening), model=initial(np.float32)).arrays
    assert got[0].dtype == np.float32
    assert_close(got, plain_mean(range(3)))


def test_an_integer_model_does_not_swallow_fractions(api, caplog):
    grid = api.grid(3, fit=lambda client, arrays: ([arrays[0] + 0.1], 1, {}))
    api.run(grid, model={"w": np.array([0, 0])})
    assert "a floating-point dtype" in caplog.text


@pytest.mark.parametrize(
    ("bad", "complaint"),
    [
        (lambda arrays: ([a * np.nan for a in arrays], 1, {}), "NaN"),
        (lambda arrays: (arrays, 0, {}), "no examples"),
        (lambda arrays: (arrays, -1, {}), "positive"),
        (lambda arrays: ([], 1, {}), "is missing"),
        (lambda arrays: ([a.T for a in arrays], 1, {}), "has shape [30 20]"),
        (lambda arrays: ([a.astype(complex) for a in arrays], 1, {}), "complex128"),
    ],
)
def test_a_bad_update_costs_only_its_client(api, bad, complaint, caplog):
    grid = api.grid(4, fit=lambda c, arrays: bad(arrays) if c == 3 else fit(c, arrays))
    assert_close(api.run(grid).arrays, plain_mean(range(3)))
    (line,) = [line for line in caplog.messages if "node 1004 gave no upload" in line]
    assert complaint in line


def test_lists_of_metrics_are_averaged_item_by_item(caplog):
    def lists(client, arrays):
        metrics = {"recall": [client + i / 8 for i in range(100)], "recall[0]": -1, "100%5B": 2}
        return arrays, client + 1, {**metrics, "ragged": [1] * (client + 1), f"own {client}": 1}

    api = MessageApi()
    got = api.run(api.grid(3, fit=lists), max_metrics=128).train[1]
    recall = pytest.approx([8 / 6 + i / 8 for i in range(100)])
    assert got == {"recall": recall, "recall[0]": -1, "100%5B": 2}
    assert "lost: ['own 0', 'own 1', 'own 2', 'ragged']" in caplog.text


def test_narrow_values_make_smaller_uploads(api):
    sizes = {}
    for bits in (16, 32):
        grid = api.grid(3)
        model = {"w": np.zeros(100_000)}
        got = api.run(grid, rounds=2, model=model, bits=bits).arrays
        want = plain_mean(range(3), plain_mean(range(3), [model["w"]]))
        assert_close(got, want, max(2.0 ** (6 - bits), 1e-6))  # 32 bits keep some for headroom
        sizes[bits] = grid.exchanges[-2][0].bytes_up
    assert sizes[16] < 0.75 * sizes[32]


def test_different_models_for_different_nodes_are_refused():
    api = MessageApi()

    class Personal(api.strategies.FedAvg):
        def configure_train(self, *task):
            messages = super().configure_train(*task)
            messages[-1].content = RecordDict({"arrays": ArrayRecord([np.zeros(1)])})
            return messages

    with pytest.raises(ValueError, match="different models"):
        api.run(api.grid(3), api.strategy(Personal))


def test_a_run_leaves_nothing_in_the_core(api):
    import gc

    def handles():
        gc.collect()
        return _core.call("handles.count")["count"]

    before = handles()
    api.run(api.grid(4), rounds=2)
    assert handles() <= before
