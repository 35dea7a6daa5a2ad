"""The examples, started with `flwr run` as a user would start them."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from bench.federation import Federation

pytestmark = pytest.mark.processes

EXAMPLES = [
    Path(__file__).parents[3] / "examples" / f"flower-{api}" for api in ("message", "legacy")
]


def assert_examples_train(federation, rounds, distance, *flags):
    """Run the examples side by side, since each spends most of its time in Flower's polling."""

    def run(example):
        return federation.run(example, "--run-config", f"rounds={rounds}", *flags)

    with ThreadPoolExecutor() as pool:
        for log in pool.map(run, EXAMPLES):
            assert log.count("unmasked the sum of 4 of 4 clients") == rounds, log
            # Both initial models are 2 away.
            assert float(re.search(r"distance from the truth: ([0-9.]+)", log)[1]) < distance


def test_examples_train_in_the_simulation_engine(tmp_path):
    settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"
    with Federation(tmp_path) as federation:
        federation.superlink("--simulation")
        assert_examples_train(federation, 3, 0.05, "--federation-config", settings)


@pytest.mark.slow
def test_a_server_fn_app_matches_its_plain_result_in_the_simulation_engine(tmp_path):
    """Nodes get new ids in each run, so both copies seed their data by the partition."""
    example, models = EXAMPLES[0].with_name("flower-server-fn"), {}
    source = (example / "server_fn_app.py").read_text()
    source = source.replace("context.node_id", 'context.node_config["partition-id"]')
    source = source.replace(
        "    return distance", "    print('model', arrays[0].tolist())\n    return distance"
    )
    plain = source.replace("[nfsa_mod]", "[]").replace("= SecureServerApp(", "= ServerApp(")
    plain = plain.replace("import numpy", "from flwr.serverapp import ServerApp\nimport numpy")
    settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"
    with Federation(tmp_path) as federation:
        federation.superlink("--simulation")
        for name, text in {"plain": plain, "secure": source}.items():
            app = shutil.copytree(example, tmp_path / name)
            (app / "server_fn_app.py").write_text(text)
            log = federation.run(app, "--federation-config", settings)
            assert log.count("unmasked the sum of 4 of 4 clients") == 3 * (name == "secure"), log
            models[name] = [json.loads(found) for found in re.findall(r"model (\[.*?\])", log)]
    assert len(models["plain"]) == 4
    np.testing.assert_allclose(models["secure"], models["plain"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(models["secure"][-1], np.linspace(-1, 1, 10), atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["simulation", "supernodes"])
def test_a_compact_run_fetches_an_array_that_thaws(tmp_path, engine):
    app = shutil.copytree(EXAMPLES[0], tmp_path / "thawing")
    shutil.copy(Path(__file__).with_name("flower_thawing_app.py"), app / "message_app.py")
    with Federation(tmp_path) as federation:
        if engine == "simulation":
            federation.superlink("--simulation")
            settings = "num-supernodes=3 client-resources-num-cpus=1 init-args-num-cpus=1"
            log = federation.run(app, "--federation-config", settings)
        else:
            federation.superlink()
            federation.supernodes([{}] * 3)
            log = federation.run(app)
    assert "a second sum has fetched these arrays, which were frozen: ['backbone']" in log
    errors = json.loads(re.search(r"errors (\{.*\})", log)[1])
    assert errors["backbone"] < 1e-5
    assert 1e-3 < errors["head"] < 0.3  # the noise of a compact round, in steps


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["simulation", "supernodes"])
def test_rounds_close_without_a_node_that_is_held(tmp_path, engine):
    """The last node trains until both rounds are over."""
    app = shutil.copytree(EXAMPLES[0].with_name("flower-server-fn"), tmp_path / "held")
    shutil.copy(Path(__file__).with_name("flower_held_app.py"), app / "server_fn_app.py")
    with (app / "pyproject.toml").open("a") as config:
        config.write(f'gate = "{tmp_path / "gate"}"\n')
    with Federation(tmp_path) as federation:
        if engine == "simulation":
            federation.superlink("--simulation")
            settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=2"
            log = federation.run(app, "--federation-config", settings)
        else:
            federation.superlink()
            federation.supernodes([{"partition-id": i} for i in range(4)])
            log = federation.run(app)
    assert re.findall(r"unmasked the sum of (\d of \d)", log) == ["3 of 4", "3 of 3"], log
    assert re.findall(r"model: (.*)", log) == ["0.000", "2.000", "4.000"], log
    assert "gave no" not in log


@pytest.mark.slow
def test_examples_train_on_four_supernodes(tmp_path):
    with Federation(tmp_path) as federation:
        federation.superlink()
        federation.supernodes([{}] * 4)
        assert_examples_train(federation, 1, 0.5)


@pytest.mark.slow
def test_supernodes_keep_to_their_caps_across_runs(tmp_path):
    """The first node cannot train in the time that it gives itself, and the second can."""
    app, configs = EXAMPLES[0].with_name("flower-privacy"), []
    for name, timing in enumerate([{"nfsa-upload-after": 1e-6}, {"nfsa-upload-after": 5}, {}, {}]):
        (ledger := tmp_path / f"ledger{name}").mkdir()
        configs.append({"nfsa-max-epsilon": 8, "nfsa-ledger-dir": str(ledger), **timing})
    with Federation(tmp_path) as federation:
        federation.superlink()
        federation.supernodes(configs)
        log = federation.run(app, "--run-config", "rounds=1")
        assert "unmasked the sum of 4 of 4 clients" in log, log
        assert "noise alone" not in log
        assert (tmp_path / "processes.log").read_text().count("sending noise alone") == 1
        log = federation.run(app, "--run-config", "rounds=1")
        assert log.count("gave no upload: nfsa_mod: its privacy budget is spent") == 4, log


@pytest.mark.slow
def test_a_chartered_study_over_tls_survives_a_kill_of_every_process(notary):
    """On SuperNodes each message has a process of its own, and uploads travel in several chunks."""
    app, study = EXAMPLES[0].with_name("flower-charter"), notary.folder
    notary.charter([np.zeros(10, np.float32)], "--set", "lr=0.05", rounds=2)

    def distance():
        if not (study / "latest.npz").exists():
            return 2
        with np.load(study / "latest.npz") as saved:
            return np.linalg.norm(saved["arr_0"] - np.linspace(-1, 1, 10))

    def run(name, **until):
        (study / name).mkdir()
        with Federation(study / name, tls=True) as federation:  # which ends with SIGKILL
            federation.superlink()
            federation.supernodes([notary.node_config(site) for site in "abc"])
            return federation.run(app, "--run-config", f'rounds=2 study="{study}"', **until)

    log = run("killed", until=lambda: distance() < 1.9)
    assert "distance from the truth" not in log
    # Each round leaves 0.6 of the distance, which starts at 2.
    assert 1 < distance() < 1.5, log
    log = run("resumed")
    assert "taking the study up after round 1" in log
    assert log.count("unmasked the sum of 3 of 3 clients") == 1, log
    assert distance() < 0.95
