"""Plain Python objects on a real fl-server."""

import logging
import sys
import threading

import ml_dtypes
import numpy as np
import pytest
from loopback import DEADLINE, DTYPES, ROOT, Adder

import nfsa
from nfsa import _core

ZEROS = {"w": np.zeros(4, np.float32)}


def test_the_model_is_the_weighted_mean_in_its_own_dtypes(net):
    class Sloppy(Adder):
        def fit(self, parameters, config):
            update = {name: np.atleast_1d(a.astype(">f8")) for name, a in parameters.items()}
            metrics = {"step": np.float32(self.step), "pair": [1, self.step], "site": "SECRET"}
            update, examples, _ = super().fit(dict(reversed(update.items())), config)
            return update, np.int64(examples), metrics

    init = {
        "w": np.arange(6, dtype=np.float32).reshape(2, 3),
        "half": np.ones(2, np.float16),
        "brain": np.ones(2, ml_dtypes.bfloat16),
        "count": np.array(5),
        "empty": np.zeros((0, 2), np.float32),
    }
    net.serve(init=init, rounds=2)
    model = net.train([Sloppy(1, 30), Sloppy(2, 10), Sloppy(5, 10)])  # the mean step is 2

    for name, first in init.items():
        assert (model[name].dtype, model[name].shape) == (first.dtype, first.shape)
        np.testing.assert_allclose(model[name].astype(float), first.astype(float) + 4, atol=1e-6)
    last = net.history()[-1]
    assert last["num_examples"] == 50
    assert last["metrics"] == pytest.approx({"step": 2, "pair.0": 1, "pair.1": 2})
    assert last["loss"] == pytest.approx(2)
    assert "SECRET" not in net.seen_by_server()


def test_every_dtype_and_shape_comes_from_a_client_and_through_a_round(net):
    def model(value):
        shapes = [(), (0,), (2, 3)]
        return {f"{np.dtype(d)} {s}": np.full(s, value).astype(d) for d in DTYPES for s in shapes}

    class Typed(Adder):
        def get_parameters(self, config):
            return model(0)

        def fit(self, parameters, config):
            assert all(name == f"{a.dtype} {a.shape}" for name, a in parameters.items())
            return model(self.step), 10, {}

    net.serve()
    saved = net.train([Typed(0), Typed(3), Typed(6)])
    for name, want in model(3).items():
        assert (saved[name].dtype, saved[name].shape) == (want.dtype, want.shape)
        np.testing.assert_allclose(saved[name].astype(float), want.astype(float), atol=1e-6)


def test_the_trainer_gets_typed_config_on_the_calling_thread(net, caplog):
    calls = []

    class Recorder(Adder):
        def fit(self, parameters, config):
            calls.append((threading.current_thread(), config, parameters["w"]))
            return super().fit(parameters, config)

    caplog.set_level(logging.INFO, "nfsa")
    values = ["rate=1.0", "epochs=1", "shuffle=true", "tag='1'"]
    net.serve(*(f"--set={value}" for value in values), rounds=2)
    others = [net.join(Adder()), net.join(Adder())]
    nfsa.join(Recorder(), net.url, name="me")
    net.finish(others)

    for number, (thread, config, w) in enumerate(calls, 1):
        assert thread is threading.current_thread()
        assert 0 <= config.pop("task-seed") < 2**32
        want = {"epochs": 1, "rate": 1.0, "shuffle": True, "tag": "1", "server-round": number}
        assert {k: repr(v) for k, v in config.items()} == {k: repr(v) for k, v in want.items()}
        np.testing.assert_allclose(w, number - 1, atol=1e-6)  # still valid after the run
    assert len(calls) == 2
    done = [r for r in caplog.records if r.nfsa.get("task") == "fit" and r.nfsa["client"] == "me"]
    assert [r.nfsa["round"] for r in done] == [1, 2]


def test_each_kind_of_failure_costs_one_round(net, caplog):
    def raises(error):
        raise error

    failures = [
        (lambda p: raises(ValueError("SECRET patient")), "SECRET patient"),
        (lambda p: raises(nfsa.Decline("on battery")), "on battery"),
        (lambda p: None, "fit must return (parameters, num_examples, metrics as a dict)"),
        (lambda p: ([p["w"]], 1, {}), "a dict of named arrays, not a list"),
        (lambda p: ({"w": p["w"][:2]}, 1, {}), "has shape [2]"),
        (lambda p: ({"": p["w"]}, 1, {}), "needs a name"),
        (lambda p: ({"w": p["w"] + np.nan}, 1, {}), "NaN"),
        (lambda p: (p, 0, {}), "no examples"),
    ]

    class Unlucky(Adder):
        def fit(self, parameters, config):
            if config["server-round"] <= len(failures):
                return failures[config["server-round"] - 1][0](parameters)
            return super().fit(parameters, config)

    caplog.set_level(logging.INFO, "nfsa")
    net.serve(init=ZEROS, rounds=len(failures) + 1, clients=4)
    net.train([Unlucky(), Adder(), Adder(), Adder()])

    assert [line["clients"] for line in net.history()] == [3] * len(failures) + [4]
    for _, cause in failures:
        assert cause in caplog.text
    assert "on battery" in net.seen_by_server()
    assert "SECRET" not in net.seen_by_server()


def test_a_metric_without_a_value_costs_only_itself(net):
    class Site(Adder):
        def evaluate(self, parameters, config):
            auc = np.float32(np.nan if self.step == 2 else self.step)
            return np.ones(1), self.examples, {"auc": auc, "accuracy": 0.75 * (self.step == 2)}

    net.serve(init=ZEROS)
    net.train([Site(0, 10), Site(1, 10), Site(2, 20)])
    (line,) = net.history()
    assert line["evaluation"]["metrics"] == {"loss": 1, "auc": 0.5, "accuracy": 0.375}
    assert line["evaluation"]["partial_metrics"] == ["auc"]


def test_a_lone_integer_that_loses_its_fraction_is_named_once(net, caplog):
    net.serve(init={**ZEROS, "b": np.array(0)}, rounds=2)
    net.train([Adder(0.4), Adder(0), Adder(0)])
    assert caplog.text.count('tensor "b" is int64') == 1


def test_a_late_result_is_dropped_and_the_client_goes_on(net):
    second_round = threading.Event()

    class Slow(Adder):
        def fit(self, parameters, config):
            if config["server-round"] == 1:
                assert second_round.wait(DEADLINE)
                return {"w": parameters["w"] + 1000}, 10, {}
            return super().fit(parameters, config)

    class Prompt(Adder):
        def fit(self, parameters, config):
            if config["server-round"] == 2:
                second_round.set()
            return super().fit(parameters, config)

    net.serve("--round-timeout=3s", "--evaluate-every=2", init=ZEROS, rounds=2, clients=4)
    model = net.train([Slow(), Prompt(), Adder(), Adder()])
    assert [line["clients"] for line in net.history()] == [3, 4]
    np.testing.assert_allclose(model["w"], 2, atol=1e-6)


def test_a_run_leaves_no_handles_behind(net):
    before = _core.call("handles.count")["count"]
    net.serve(rounds=3)
    net.train([Adder(), Adder(), Adder()])
    assert _core.call("handles.count")["count"] <= before


def test_go_flower_and_exec_clients_train_one_model(net):
    client = pytest.importorskip("flwr.client")
    rng = np.random.default_rng(3)
    x = rng.normal(size=(200, 3))
    y = x @ [2, -1, 0.5] + 0.25

    class Regression(client.NumPyClient):
        def get_parameters(self, config):
            return [np.zeros(3), np.zeros(1)]

        def fit(self, parameters, config):
            weight, bias = parameters
            for _ in range(10):
                error = x @ weight + bias - y
                weight, bias = weight - 0.2 * error @ x / len(y), bias - 0.2 * error.mean()
            return [weight, bias], len(y), {"loss": np.mean(error**2)}

        def evaluate(self, parameters, config):
            return np.mean((x @ parameters[0] + parameters[1] - y) ** 2), len(y), {}

    init = {"weight": np.zeros(3, np.float32), "bias": np.zeros(1, np.float32)}
    url = net.serve(init=init, rounds=5)
    trainer = f'"{sys.executable}" "{ROOT}/examples/exec-trainer/trainer.py" 2'
    model = net.finish(
        [
            net.start(net.binaries / "go-trainer", "-server", url, "-site", 1),
            net.start(net.binaries / "fl-client", "train", "--server", url, "--exec", trainer),
            net.join(Regression()),
        ]
    )

    np.testing.assert_allclose([*model["weight"], *model["bias"]], [2, -1, 0.5, 0.25], atol=0.01)
    assert [(line["clients"], line["num_examples"]) for line in net.history()] == [(3, 600)] * 5
    assert net.history()[-1]["loss"] < 1e-3


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "gave up on ws://127.0.0.1"),
        ({"server": "ftp://127.0.0.1"}, "ftp"),
        ({"client": Adder}, "is the class Adder"),
        ({"client": object()}, "has no fit method"),
        ({"roster": ""}, "roster is ''"),
        ({"roster": "absent.txt"}, "absent.txt"),
        ({"identity": ROOT / "absent.key"}, "absent.key"),
        ({"certificate": "sha256:00"}, "does not use TLS"),
        ({"min_threshold": 0}, "min_threshold is 0"),
        ({"min_survivors": "3"}, "min_survivors is '3'"),
        ({"allow_plain": "false"}, "use True or False"),
        ({"patience": float("nan")}, "patience is nan"),
        ({"arrays": "jax"}, "arrays is 'jax'"),
        ({"node_config": {"a": 1}}, "for Flower clients"),
    ],
)
def test_mistakes_are_named(nowhere, settings, cause):
    with pytest.raises(nfsa.Error, match=cause):
        nfsa.join(**{"client": Adder(), "server": nowhere, "patience": 0.05, **settings})


def test_a_large_result_is_read_where_it_lies_through_a_survey(net):
    net.serve(init={name: np.zeros(1_100_000, np.float32) for name in ("own", "new")}, rounds=2)
    flags = "join", "large_client:client", "--server", net.url, "--name"
    model = net.finish([net.nfsa(*flags, f"c{i}", env={"STEP": str(i)}) for i in (1, 2, 6)])
    for array in model.values():
        np.testing.assert_allclose(array, 6, atol=1e-4)
    first, second = net.history()
    assert first["upload_bytes"] < 1.1 * second["upload_bytes"]
