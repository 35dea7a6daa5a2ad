"""The nfsa command, as real processes."""

import json
import signal
import sys

import numpy as np
import pytest
from loopback import Adder

from nfsa import _cli


def test_settings_come_from_flags_the_environment_and_a_file(net):
    url = net.serve("--decryptors", 1)
    (net.folder / "mine").mkdir()
    (net.folder / "mine/train.py").write_text("from loopback import Adder\nclient = Adder(4)")
    toml = f'server = "{url}"\r\nname = "from-file"\r\nlog-format = "json"\r\n'
    (net.folder / "site.toml").write_bytes(toml.encode("utf-16"))
    nodes = [net.nfsa("decrypt", "--server", url)]
    net.await_nodes("decryptor", 1)
    nodes += [
        net.nfsa("join", "loopback:Adder", "--server", url),
        net.nfsa("join", "--name", "b", "loopback:Adder", env={"NFSA_SERVER": url}),
        net.nfsa("join", "mine/train.py:client", "--config", "site.toml"),
    ]
    np.testing.assert_allclose(net.finish(nodes)["w"], 2, atol=1e-6)
    last = json.loads(nodes[-1].output().splitlines()[-1])
    assert (last["level"], last["msg"], last["client"]) == ("INFO", "the run is over", "from-file")


APP = """
from flwr.app import Message, MetricRecord
from flwr.clientapp import ClientApp

app = ClientApp()

@app.train()
def train(message, context):
    print("CONFIGS", context.node_config, sorted(context.run_config.items()), flush=True)
    message.content["metrics"] = MetricRecord({"num-examples": 1})
    return Message(message.content, reply_to=message)
"""


def test_a_flower_app_joins_from_its_folder(net):
    pytest.importorskip("flwr")
    (net.folder / "client_app.py").write_text(APP)
    (net.folder / "pyproject.toml").write_text("[tool.flwr.app.config]\na.x = 1\nb = 1\nc = 1\n")
    url = net.serve("--set=b=2", "--set=c=2")
    flags = ["--node-config", "partition-id=7 num-partitions=9", "--run-config", "c=3.0"]
    app = net.nfsa("join", "client_app:app", "--server", url, *flags)
    net.finish([app, net.join(Adder()), net.join(Adder())])
    node, run = {"num-partitions": 9, "partition-id": 7}, [("a.x", 1), ("b", 2), ("c", 3.0)]
    assert f"CONFIGS {node} {run}" in app.output()
    assert net.history()[0]["clients"] == 3


BUSY = """
from loopback import Adder

class Busy(Adder):
    def fit(self, parameters, config):
        print("training", flush=True)
        while True:
            pass
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
class TestSignals:
    @pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
    def test_while_waiting_for_a_task(self, net, number):
        node = net.nfsa("join", "loopback:Adder", "--server", net.serve())
        net.await_nodes("client", 1)
        node.popen.send_signal(number)
        assert node.wait(128 + number).endswith(f"nfsa: stopped by {number.name}\n")

    def test_while_training(self, net):
        (net.folder / "busy.py").write_text(BUSY)
        node = net.nfsa("join", "busy:Busy", "--server", net.serve("--decryptors=3", clients=4))
        others = [net.join(Adder()) for _ in range(3)]
        node.expect("^training")
        node.popen.send_signal(signal.SIGINT)
        assert "Traceback" not in node.wait(130)
        net.finish(others)  # long before the round's timeout
        assert net.history()[0]["clients"] == 3

    def test_while_a_script_cannot_reach_the_server(self, net, nowhere):
        node = net.start(sys.executable, "-c", f"import nfsa; nfsa.decrypt('{nowhere}')")
        node.expect("not connected")
        node.popen.send_signal(signal.SIGINT)
        assert node.wait(-signal.SIGINT).endswith("KeyboardInterrupt\n")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "choose a command"),
        (["jion"], 'did you mean "join"'),
        (["join"], "MODULE:ATTRIBUTE"),
        (["join", "loopback"], "is not MODULE:ATTRIBUTE"),
        (["join", "absent.app:app"], 'there is no module "absent.app"'),
        (["join", "absent.py:app"], "there is no file absent.py"),
        (["join", "loopback:Absent"], 'has no "Absent"'),
        (["join", "loopback:ROOT"], "has no fit method"),
        (["join", "loopback:Absent", "--sever", "x"], "did you mean --server"),
        (["join", "loopback:Absent", "--roster", ""], "--roster is empty"),
        (["join", "loopback:Absent", "--config", "typo.toml"], 'did you mean "min-threshold"'),
    ],
)
def test_mistakes_are_named(arguments, cause, capsys, monkeypatch, tmp_path):
    (tmp_path / "typo.toml").write_text("min-treshold = 3")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(_cli, "_start_logging", lambda *_: None)
    assert _cli.main(arguments) == 1
    assert cause in capsys.readouterr().err


def test_help(net):
    assert "--node-config KEY=VALUE" in net.nfsa("join", "--help").wait()
