"""The server in Python with PyTorch, TensorBoard and a real Jupyter kernel."""

import copy
import html
import os
import re

import pytest
from loopback import DEADLINE, ROOT
from manual import run_file

import nfsa

pytestmark = pytest.mark.torch


def test_the_readmes_first_run_learns(net):
    losses = re.findall(r"^round .* loss (\S+)", run_file(net, "first_run.py"), re.MULTILINE)
    assert len(losses) == 20
    assert float(losses[-1]) < 0.25  # a constant guess gets 0.69


def test_a_module_goes_in_and_its_state_dict_comes_out(tmp_path):
    """The clients share one module, and are held against the same steps without nfsa."""
    import torch
    from torch import nn

    class Site:
        def __init__(self, examples):
            self.x, self.net = torch.randn(examples, 4), net

        def fit(self, parameters, config):
            net.load_state_dict(parameters)
            net.zero_grad()
            net(self.x).exp().mean().backward()
            torch.optim.SGD(net.parameters(), lr=0.1).step()
            return net.state_dict(), len(self.x), {}

    net = nn.Sequential(nn.Linear(4, 3), nn.BatchNorm1d(3))
    sites = [Site(n) for n in (4, 6, 10)]
    first = expected = {name: t.clone() for name, t in net.state_dict().items()}
    for _ in range(2):
        states = [{k: t.clone() for k, t in s.fit(expected, {})[0].items()} for s in sites]
        mean = {k: (4 * states[0][k] + 6 * states[1][k] + 10 * states[2][k]) / 20 for k in first}
        expected = {name: t.to(first[name].dtype) for name, t in mean.items()}

    net.load_state_dict(first)
    done = nfsa.simulate(sites, net, rounds=2, out=tmp_path / "run")
    assert list(done.model) == list(first)
    torch.testing.assert_close(done.model, expected)
    with pytest.raises(nfsa.Error, match="share a module"):
        nfsa.simulate(sites, net, threads=2)


def test_a_shared_module_is_found_where_people_keep_it(tmp_path):
    import torch

    import nfsa.torch

    class Closure:
        def fit(self, parameters, config):
            return net.state_dict(), 1, {}

    def trainer(module):
        return nfsa.torch.Trainer(module, torch.nn.MSELoss(), [(torch.ones(2), torch.ones(2))] * 2)

    net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
    net[1].weight = net[0].weight
    copies = [trainer(copy.deepcopy(net)) for _ in range(3)]
    for sites, model in [
        ([trainer(net), *copies, trainer(net)], None),
        ([Closure(), *copies, Closure()], None),
        ([trainer(net), *copies], net),
    ]:
        with pytest.raises(nfsa.Error, match="share a module"):
            nfsa.simulate(sites, model, enough=3, out=tmp_path)
    net.load_state_dict(nfsa.simulate(copies, rounds=1, enough=3, out=tmp_path).model)  # both names


def test_a_global_module_is_shared_only_by_those_who_name_it(monkeypatch, tmp_path):
    import torch

    class Own:
        def __init__(self):
            self.common = torch.nn.Linear(1, 1)

        def fit(self, parameters, config):
            return self.common.state_dict(), 1, {}

    class Global:
        def fit(self, parameters, config):
            return common.state_dict(), 1, {}  # noqa: F821

    monkeypatch.setitem(globals(), "common", net := torch.nn.Linear(1, 1))
    with pytest.raises(nfsa.Error, match="share a module"):
        nfsa.simulate([Own(), Own(), Global()], net, threads=3, out=tmp_path)
    done = nfsa.simulate([Own(), Own(), Own()], net, threads=3, rounds=1, out=tmp_path)
    assert done.history[0]["clients"] == 3


def test_the_ready_made_trainer_stops_when_its_round_has_closed(tmp_path):
    import torch

    import nfsa.torch

    data = [(torch.zeros(1), torch.zeros(1))] * 4
    endless = nfsa.torch.Trainer(torch.nn.Linear(1, 1), torch.nn.MSELoss(), data)
    settings = {"local_epochs": 2**30, "round_timeout": 0.2, "rounds": 1, "out": tmp_path}
    with pytest.raises(nfsa.Error, match="no whole reply"):
        nfsa.simulate([endless] * 3, **settings)


def test_tensorboard_gets_each_round(net):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    printed = re.findall(r"^round .* loss (\S+)", run_file(net, "tracked.py"), re.MULTILINE)
    logged = EventAccumulator(str(net.folder / "board")).Reload().Scalars("loss")
    assert [event.value for event in logged] == pytest.approx(list(map(float, printed)), rel=1e-3)
    assert logged[-1].value < 1e-3 < logged[-2].value


CELL = """
import time, nfsa
from loopback import Adder

class Site(Adder):
    def fit(self, parameters, config):
        if config["server-round"] == 3 and stall:
            print("stalled", flush=True)
            time.sleep(600)
        return super().fit(parameters, config)

stall = True
nfsa.simulate([Site(), Site(), Site()], rounds=4, out="run")
"""


def test_a_notebook_shows_a_bar_stops_resumes_and_draws_the_curves(tmp_path):
    from jupyter_client.manager import start_new_kernel

    def run(code):
        def note(message):
            outputs.append(message["content"])
            if "stalled" in message["content"].get("text", ""):
                kernel.interrupt_kernel()

        outputs = []
        options = {"timeout": DEADLINE, "output_hook": note, "stop_on_error": False}
        return client.execute_interactive(code, **options)["content"], outputs

    env = {**os.environ, "PYTHONPATH": f"{ROOT / 'python'}{os.pathsep}{ROOT / 'python/tests'}"}
    kernel, client = start_new_kernel(cwd=tmp_path, env=env)
    try:
        reply, outputs = run(CELL)
        printed = "".join(output.get("text", "") for output in outputs)
        assert reply["ename"] == "KeyboardInterrupt"
        assert re.search(r"\r +50% \|█+ +\| \(2/4\)", printed)
        assert "\x1b" not in printed
        assert 'run", resume=True' in printed

        again = "stall = False\nnfsa.simulate([Site(), Site(), Site()], out='run', resume=True)"
        (shown,) = (output["data"] for output in run(again)[1] if "data" in output)
        assert "round 4" in shown["text/plain"]
        assert re.search(
            r'class="evaluate curve" d="M[^L"]+(L[^L"]+){3}"', html.unescape(shown["text/html"])
        )
    finally:
        client.stop_channels()
        kernel.shutdown_kernel(now=True)
