"""nfsa.serve and nfsa.simulate, against NumPy's arithmetic and the Go programs."""

import html
import json
import logging
import os
import re
import signal
import threading
import time
from collections import OrderedDict
from datetime import timedelta

import numpy as np
import pytest
from loopback import DEADLINE, Adder, free_address, in_thread
from safetensors.numpy import load_file, save_file

import nfsa
from nfsa import _core

STEP = (1 * 1 + 2 * 2 + 3 * 3) / 6  # of three()


def three():
    return [Adder(i, examples=i) for i in (1, 2, 3)]


def work_until_stopped():
    end = time.monotonic() + DEADLINE
    while not nfsa.should_stop():
        assert time.monotonic() < end


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_simulation_needs_only_its_clients(capsys):
    done = nfsa.simulate(three(), rounds=3)
    np.testing.assert_allclose(done.model["w"], 3 * STEP, rtol=1e-6)
    assert [(line["clients"], line["committee"]["size"]) for line in done.history] == [(3, 5)] * 3
    assert done.best is None
    assert done.folder.parent.name == "runs"
    np.testing.assert_array_equal(
        load_file(done.folder / "model.safetensors")["w"], done.model["w"]
    )
    assert "round 3/3  3 of 3 clients" in capsys.readouterr().out
    assert repr(done) == f"<nfsa.Result: round 3, loss 2.333, in {done.folder}>"


def test_the_model_may_be_arrays_or_a_file_and_is_not_changed(capsys):
    model = {"z": np.ones(2, np.float16), "a": np.arange(3.0), "count": np.array(7)}
    save_file(model, "first.safetensors")
    whole = [Adder(2), Adder(2), Adder(2)]
    for given in (model, "first.safetensors", list(model.values())):
        done = nfsa.simulate(whole, given, rounds=1, progress=False)
        names = [f"arr_{i}" for i in range(3)] if isinstance(given, list) else list(model)
        assert isinstance(given, str) or list(done.model) == names
        for name, first in zip(names, model.values(), strict=True):
            assert done.model[name].dtype == first.dtype
            np.testing.assert_allclose(done.model[name], first + 2, rtol=1e-9)
    assert model["count"] == 7
    assert capsys.readouterr().out == ""


def test_a_compact_run_moves_fewer_bytes_for_about_the_same_model():
    model = {"w": np.zeros((300, 400), np.float32)}
    exact, compact = (nfsa.simulate(three(), model, rounds=3, compact=c) for c in (False, True))
    error = compact.model["w"] - exact.model["w"]
    assert abs(error.mean()) < 0.01 * STEP
    assert error.std() < 0.4 * STEP  # two rounds each add noise of about a sixth of their step
    small, large = compact.history[-1], exact.history[-1]
    assert small["upload_bytes"] < large["upload_bytes"] / 3
    assert small["evaluation"]["download_bytes"] < large["evaluation"]["download_bytes"] / 7


def test_keywords_reach_the_run_in_their_own_types(monkeypatch):
    class Listener(Adder):
        def fit(self, parameters, config):
            told.append(config)
            return super().fit(parameters, config)

    told, values = [], {"a": 1, "b": 1.0, "c": "1", "d": True, "e": 'x="y" z=1'}
    monkeypatch.setenv("NFSA_BITS", "nonsense")  # which only the commands read
    times = {"round_timeout": 90, "idle_timeout": timedelta(minutes=2), "join_timeout": "1h"}
    done = nfsa.simulate(
        {name: Listener() for name in "abcd"},
        **{"rounds": np.int64(1), "seed": 2**64 - 1, "clients_per_round": 3, "bits": None},
        **{"set": values, "lr": 1, "strategy": "fedprox", "status": False, **times},
    )
    assert len(told) == 3
    expected = {**values, "lr": 1.0, "proximal-mu": 0.01}
    assert {key: (told[0][key], type(told[0][key])) for key in expected} == {
        key: (value, type(value)) for key, value in expected.items()
    }
    kept = (done.folder / "resume.toml").read_text()
    assert 'round-timeout = "1m30s"' in kept
    assert 'idle-timeout = "2m0s"' in kept


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"round": 3}, "unknown keyword round: did you mean `rounds`"),
        ({"rounds": 2.5}, "`rounds` is 2.5: use a whole number"),
        ({"min_survivors": 0}, "`min_survivors` is 0: use 1 or more"),
        ({"round_timeout": "soon"}, '`round_timeout` is "soon": use a time'),
        ({"set": {"lr": float("nan")}}, r"set\['lr'\] is nan: use a finite number"),
        ({"config": {"lr": 1}}, "give trainers their values with set="),
        ({"enough": 4}, "`enough` is 4, but there are only 3 clients"),
        ({"charter": "absent.charter"}, "absent.charter"),
        ({"tls": True}, "`tls` has no effect in a simulation"),
        ({"resume": True}, "`resume` needs `out`"),
        ({"model": "absent.npz"}, "`model`: .*absent.npz"),
        ({"model": np.zeros(3)}, "the model is of type ndarray"),
        ({"model": {"w": np.zeros(1)}, "init": "x.npz"}, "given twice"),
        ({"privacy": nfsa.Privacy(8), "epsilon": 2}, "epsilon is given twice"),
        ({"strategy": object()}, "has no method step"),
        ({"strategy": "median"}, "needs each client's update"),
        ({"on_round": lambda report, model: False}, "raise nfsa.Stop"),
        ({"on_round": lambda report, model: {"loss": 1}}, "use evaluate="),
        ({"evaluate": lambda model: 0.5}, "must return a dict of metrics"),
        ({"set": {"a": [1, 2]}}, "a is a list: use a number"),
        ({"threads": 0}, "threads is 0"),
    ],
)
def test_a_mistake_is_named_in_the_callers_words(settings, message):
    with pytest.raises(nfsa.Error, match=message):
        nfsa.simulate(three(), **settings)


def test_on_round_sees_each_saved_round_on_the_callers_thread_and_may_stop():
    def on_round(report, model):
        assert threading.current_thread() is threading.main_thread()
        np.testing.assert_array_equal(load_file("run/model.safetensors")["w"], model["w"])
        seen.append(report)
        model["w"][:] = 0  # its own copy
        if report["round"] == 2:
            raise nfsa.Stop

    seen = []
    done = nfsa.simulate(three(), rounds=9, out="run", on_round=on_round)
    assert seen == done.history
    np.testing.assert_allclose(done.model["w"], 2 * STEP, rtol=1e-6)


def test_the_best_model_by_the_servers_own_data_lasts_across_a_resume():
    def evaluate(model):
        return {"gap": abs(model["w"][0] - 2 * STEP)}

    run = {"out": "run", "evaluate": evaluate}
    nfsa.simulate(three(), rounds=3, best="min:gap", stop_after=2, **run)
    done = nfsa.simulate(three(), rounds=9, resume=True, **run)
    assert [line.get("best", False) for line in done.history] == [True, True, False, False]
    np.testing.assert_allclose([done.best["w"][0], done.model["w"][0]], [2 * STEP, 4 * STEP], 1e-6)


class Momentum:
    def __init__(self):
        self.velocity = {}

    def configure(self, round, config):
        config["decay"] = 1 / round

    def step(self, round, model, mean):
        for name in model:
            self.velocity[name] = 0.5 * self.velocity.get(name, 0) + mean[name] - model[name]
        return {name: (model[name] + self.velocity[name]).astype(float) for name in model}

    def state(self):
        return self.velocity

    def restore(self, state):
        self.velocity = state


@pytest.mark.parametrize("terms", [{}, {"chartered": True, "free_config": "decay"}])
def test_a_python_strategy_matches_the_built_in_one_across_a_resume(terms):
    class Decaying(Adder):
        def fit(self, parameters, config):
            told.append(config.get("decay"))
            return super().fit(parameters, config)

    told = []
    clients = [Decaying(i, examples=i) for i in (1, 2, 3)]
    model = {"w": np.zeros(4, np.float32), "bn.running_var": np.ones(2, np.float32)}
    nfsa.simulate(clients, model, rounds=2, out="run", strategy=Momentum(), **terms)
    own = nfsa.simulate(clients, model, rounds=4, out="run", resume=True, strategy=Momentum())
    assert told[::3] == [1, 1 / 2, 1 / 3, 1 / 4]
    built_in = nfsa.simulate(clients, model, rounds=4, strategy="fedavgm", server_momentum=0.5)
    for name in model:
        np.testing.assert_allclose(own.model[name], built_in.model[name], rtol=1e-6)
    np.testing.assert_allclose(own.model["w"], STEP * (1 + 1.5 + 1.75 + 1.875), rtol=1e-6)
    with pytest.raises(nfsa.Error, match='started with strategy "Momentum", not "fedavg"'):
        nfsa.simulate(clients, model, rounds=5, out="run", resume=True)


def test_a_verified_run_is_audited_and_takes_only_a_built_in_strategy():
    terms = {"chartered": True, "verify": True, "rounds": 2}
    done = nfsa.simulate(three(), strategy="fedavgm", server_momentum=0.5, **terms)
    np.testing.assert_allclose(done.model["w"], STEP * (1 + 1.5), rtol=1e-6)
    charter = done.folder / "simulated-nodes" / "study.charter"
    audit = ["audit", str(done.folder), "--charter", str(charter)]
    assert "round 2 of 2" in _core.call("command.parse", arguments=audit)["stdout"]
    save_file({"w": done.model["w"] + 1}, done.folder / "model.safetensors")
    assert "not certified" in _core.call("command.parse", arguments=audit)["error"]

    with pytest.raises(nfsa.Error, match='cannot run your own strategy "Momentum"'):
        nfsa.simulate(three(), strategy=Momentum(), **terms)
    with pytest.raises(nfsa.Error, match='cannot run your own strategy "Momentum"'):
        nfsa.serve(strategy=Momentum(), charter=charter)
    with pytest.raises(nfsa.Error, match="`verify` needs a charter"):
        nfsa.serve(verify=True)


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_leaves_a_run_that_resumes(threads, capsys):
    class Interrupted(Adder):
        def fit(self, parameters, config):
            if config["server-round"] == 3 and not pressed:
                pressed.append(True)
                os.kill(os.getpid(), signal.SIGINT)
                work_until_stopped()
            return super().fit(parameters, config)

    pressed = []
    clients = [*three()[:2], Interrupted(3, examples=3)]
    with pytest.raises(KeyboardInterrupt):
        nfsa.simulate(clients, rounds=4, out="run", threads=threads)
    assert f'call again with out="{os.path.abspath("run")}", resume=True' in capsys.readouterr().out
    done = nfsa.simulate(clients, out="run", resume=True)
    assert [line["status"] for line in done.history] == ["ok"] * 4
    np.testing.assert_allclose(done.model["w"], 4 * STEP, rtol=1e-6)


def test_an_exception_of_the_servers_own_code_is_raised_and_nothing_is_lost():
    def on_round(report, model):
        raise ConnectionError("the tracker is down")

    with pytest.raises(ConnectionError):
        nfsa.simulate(three(), rounds=2, out="run", chartered=True, on_round=on_round)
    done = nfsa.simulate(three(), out="run", resume=True)
    assert [line["status"] for line in done.history] == ["ok", "ok"]


def test_a_failing_trainer_is_the_cause_of_the_error(caplog):
    class Broken(Adder):
        def fit(self, parameters, config):
            return config["lr"]

    class Listing(Adder):
        def fit(self, parameters, config):
            return list(parameters.values()), 1, {}

    with pytest.raises(nfsa.Error, match="only 1 of 3 clients survived") as failure:
        nfsa.simulate([Adder(), Broken(), Listing()], rounds=1)
    assert isinstance(failure.value.__cause__, KeyError)
    assert "client-1 failed" in caplog.text
    assert re.search("client=client-2 .* must return parameters as a dict", caplog.text)


def test_enough_does_not_wait_for_a_site_that_cannot_be_interrupted(caplog):
    class Slow(Adder):
        def fit(self, parameters, config):
            began.set()
            release.wait(DEADLINE)
            stopped.append(nfsa.should_stop())
            return super().fit(parameters, config)

    class Fast(Adder):
        def fit(self, parameters, config):
            began.wait(DEADLINE)
            return super().fit(parameters, config)

    began, release, stopped = threading.Event(), threading.Event(), []
    sites = {**{f"fast-{i}": Fast(i, examples=i) for i in (1, 2, 3, 4)}, "slow": Slow(100)}
    done = nfsa.simulate(sites, rounds=3, enough=4)
    assert not stopped
    np.testing.assert_array_equal(done.model["w"], 3 * 30 / 10)
    assert [(h["sampled"], h["left_out"], "dropouts" in h) for h in done.history] == [
        (5, ["slow"], False),
        (4, ["slow"], False),
        (4, ["slow"], False),
    ]
    assert "habitually too slow" in caplog.text
    assert "slow</bdi>: too slow for 3 of 3 rounds" in html.unescape(done._repr_html_())

    release.set()
    nfsa.simulate(sites.values(), rounds=1)  # This waits for the first call.
    assert stopped == [True, False]
    assert not nfsa.should_stop()


def test_clients_that_share_their_state_may_only_take_turns():
    one = Adder()
    np.testing.assert_array_equal(nfsa.simulate([one] * 3, rounds=1).model["w"], 1)
    with pytest.raises(nfsa.Error, match="client-0 and client-1 are one object"):
        nfsa.simulate([one] * 4, enough=3)


def test_a_resumed_run_has_threads_for_its_saved_enough():
    class Site(Adder):
        def fit(self, parameters, config):
            threads.add(threading.current_thread())
            return super().fit(parameters, config)

    sites, threads = [Site() for _ in range(4)], set()
    nfsa.simulate(sites, rounds=1, enough=3, out="run")
    nfsa.simulate(sites, rounds=2, out="run", resume=True)
    assert threads
    assert threading.main_thread() not in threads


def test_a_hook_may_change_the_working_directory(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    done = nfsa.simulate(three(), rounds=2, on_round=lambda *_: os.chdir(tmp_path / "elsewhere"))
    assert (len(done.history), done.folder.parent) == (2, tmp_path / "runs")


def test_ctrl_c_in_a_finalizer_is_not_lost():
    class Doomed:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nfsa.simulate(three(), rounds=50, on_round=lambda *_: Doomed() and None)


def test_a_budget_means_the_same_as_an_object_and_as_flags(caplog):
    caplog.set_level(logging.ERROR, "nfsa")
    privacy = nfsa.Privacy(8, clip=2, metrics={"loss": (0, 5)})
    flags = {"epsilon": 8, "dp_clip": 2, "dp_metric": {"loss": (0, 5)}}
    runs = [nfsa.simulate(three(), rounds=2, **given) for given in ({"privacy": privacy}, flags)]
    spent = [[(h["epsilon"], h["clip"], h["noise"]) for h in done.history] for done in runs]
    assert spent[0] == spent[1]
    assert spent[0][-1][:2] == (pytest.approx(8, rel=0.01), 2)


def test_flower_clients_get_their_partition_and_the_models_order():
    flwr = pytest.importorskip("flwr")

    class Client(flwr.client.NumPyClient):
        def __init__(self, step):
            self.step = step

        def fit(self, parameters, config):
            return [parameters[0] + self.step, parameters[1]], 1, {}

    def client_fn(context):
        config = context.node_config
        return Client(config["partition-id"] + config["num-partitions"]).to_client()

    model = OrderedDict(z=np.zeros(2, np.float32), a=np.zeros(2, np.float32))
    done = nfsa.simulate([flwr.client.ClientApp(client_fn)] * 3, model, rounds=1, threads=3)
    np.testing.assert_array_equal(list(done.model.values()), [[4, 4], [0, 0]])
    with pytest.raises(nfsa.Error, match="keeps its model in a global"):
        nfsa.simulate([client_fn] * 4, model, enough=3)
    with pytest.raises(nfsa.Error, match="FedAvg is Flower's"):
        nfsa.simulate(three(), strategy=flwr.server.strategy.FedAvg())


def test_serve_runs_a_charter_for_nodes_in_other_processes(net):
    model, address = {"w": np.zeros(4, np.float32)}, free_address()
    save_file(model, "first.safetensors")
    with open("roster.txt", "w") as roster:
        for name in "abc":
            roster.write(
                _core.call("command.parse", arguments=["keygen", "--name", name])["stdout"]
            )
    arguments = [
        "charter",
        "--roster",
        "roster.txt",
        "--init",
        "first.safetensors",
        "--rounds",
        "2",
    ]
    text = _core.call("command.parse", arguments=arguments)["stdout"]
    with open("study.charter", "w") as charter:
        charter.write(text)
    study = {"charter": "study.charter", "listen": address, "out": "run"}

    with pytest.raises(nfsa.Error, match="`rounds` is 3, but the charter has 2"):
        nfsa.serve(model, rounds=3, **study)
    with pytest.raises(nfsa.Error, match="this model cannot be the first"):
        nfsa.serve({"w": np.ones(4, np.float32)}, **study)
    with pytest.raises(nfsa.Error, match='strategy is "Momentum", but the charter has "fedavg"'):
        nfsa.serve(model, strategy=Momentum(), **study)

    with open("study.charter", "w") as charter:
        charter.write(text.replace('"fedavg"', '"Plain"'))
    join = ["join", "loopback:Adder", "--server", f"ws://{address}", "--charter", "study.charter"]
    nodes = [net.nfsa(*join, "--identity", f"{name}.key") for name in "abc"]
    plain = type("Plain", (), {"step": lambda self, round, model, mean: mean})()
    done = in_thread(nfsa.serve, model, strategy=plain, **study).result(DEADLINE)
    np.testing.assert_array_equal(done.model["w"], 2)
    for node in nodes:
        node.wait()


def test_the_command_stops_at_a_signal_and_resumes(net):
    class Stuck(Adder):
        def fit(self, parameters, config):
            if config["server-round"] == 2 and not stuck.is_set():
                stuck.set()
                work_until_stopped()
            return super().fit(parameters, config)

    stuck, address = threading.Event(), free_address()
    flags = ["--listen", address, "--out", "run", "--status", "off"]
    server = net.nfsa("serve", *flags, "--rounds", "3", "--min-clients", "3")
    net.url = server.expect(r"^Join +nfsa join MODULE:ATTRIBUTE --server (\S+)\s")[1]
    nodes = [net.join(client) for client in (Adder(), Adder(), Stuck())]
    assert stuck.wait(DEADLINE)
    server.popen.terminate()
    assert re.search(r"^Resume +nfsa serve .* --resume$", server.wait(143), re.MULTILINE)
    net.server = net.nfsa("serve", "--out", "run", "--resume")
    np.testing.assert_array_equal(net.finish(nodes)["w"], 3)


def test_the_commands_are_those_of_the_go_programs(net):
    def flags(text):
        return set(re.findall(r"^ +--([\w-]+)", text, re.MULTILINE))

    def of_go(program, *arguments):
        return net.start(net.binaries / program, *arguments).wait()

    for name in ("serve", "privacy", "charter"):
        ours, theirs = net.nfsa(name, "--help").wait(), of_go("fl-server", name, "--help")
        theirs += of_go("fl-client", name, "--help") if name == "charter" else ""
        assert flags(ours) == flags(theirs)
        assert "fl-server" not in ours
    arguments = ["privacy", "--epsilon", "8", "--min-survivors", "50", "--json"]
    ours = _core.call("command.parse", arguments=arguments)["stdout"]
    assert json.loads(ours) == json.loads(of_go("fl-server", *arguments))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "charter takes one FILE to explain, or --roster and --init"),
        (["study.charter", "--rounds", "3"], "--rounds has no effect with a FILE"),
        (["--identity", "a.key"], "--identity has no effect without a FILE"),
        (["--rounds", "3"], "the lines that nfsa keygen prints"),
    ],
)
def test_charter_tells_its_two_uses_apart(arguments, message):
    assert message in _core.call("command.parse", arguments=["charter", *arguments])["error"]
