"""PyTorch models on a real fl-server. The imports are inside, so that collecting needs no torch."""

import numpy as np
import pytest
from loopback import Adder
from manual import run_section

import nfsa
from nfsa._core.results import convert, numeric_metrics
from nfsa._core.tensor import Tensor

pytestmark = pytest.mark.torch


def test_torch_tensors_cross_in_every_dtype_and_layout():
    import torch

    for name in ["bool", "uint8", "int16", "int64", "float16", "bfloat16", "float32", "float64"]:
        whole = torch.arange(12).reshape(3, 4).to(getattr(torch, name))
        assert Tensor.of("t", whole).torch().data_ptr() == whole.data_ptr()
        tracked = whole.clone().requires_grad_(whole.is_floating_point())
        for sent in [whole, whole.T, whole[1, 1], whole[:0], whole[0].expand(2, 4), tracked]:
            back = convert(Tensor.of("t", sent), name).torch()
            torch.testing.assert_close(back, sent, rtol=0, atol=0)
            assert convert(Tensor.of("t", sent), "float64").torch().equal(sent.double())
    with pytest.raises(nfsa.Error, match='"t" is complex64'):
        Tensor.of("t", torch.ones(1, dtype=torch.complex64))
    assert numeric_metrics({"loss": torch.ones((), requires_grad=True)}) == ({"loss": 1}, [])


def test_resnet18_from_safetensors_and_back(net):
    """A plain trainer, a legacy ClientApp and a Message-API one each take a real step."""
    import torch
    from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
    from flwr.client import NumPyClient
    from flwr.clientapp import ClientApp
    from safetensors.torch import load_file, save_file
    from torchvision.models import resnet18

    trained = []

    def step(model, state, examples):
        model.load_state_dict(state)
        model(torch.randn(examples, 3, 32, 32)).logsumexp(1).mean().backward()
        torch.optim.SGD(model.parameters(), lr=0.01).step()
        trained.append((examples, model.state_dict()))
        return model.state_dict()

    class Plain:
        def fit(self, parameters, config):
            return step(resnet18(), parameters, 4), 4, {}

    class Legacy(NumPyClient):
        def __init__(self):
            self.net = resnet18()

        def fit(self, parameters, config):
            state = dict(zip(self.net.state_dict(), map(torch.tensor, parameters), strict=True))
            return [t.numpy() for t in step(self.net, state, 6).values()], 6, {}

    app = ClientApp()

    @app.train()
    def train(message, context):
        state = step(resnet18(), message.content["arrays"].to_torch_state_dict(), 10)
        records = {"arrays": ArrayRecord(state), "metrics": MetricRecord({"num-examples": 10})}
        return Message(RecordDict(records), reply_to=message)

    torch.manual_seed(0)
    save_file(resnet18().state_dict(), net.folder / "resnet18.safetensors")
    net.serve(init="resnet18.safetensors")
    legacy = ClientApp(client_fn=lambda context: Legacy().to_client())
    net.finish([net.join(Plain(), arrays="torch"), net.join(legacy), net.join(app)])

    saved = load_file(net.out / "model.safetensors")
    resnet18().load_state_dict(saved)
    assert sum(t.numel() for t in saved.values()) > 11_000_000
    assert len(trained) == 3
    for name, value in saved.items():
        mean = sum(n * state[name].double() for n, state in trained) / 20
        assert value.dtype == trained[0][1][name].dtype
        torch.testing.assert_close(value.double(), mean, rtol=0, atol=1e-6)
    assert saved["bn1.num_batches_tracked"].equal(torch.tensor(1))


def test_a_numpy_clients_first_model_gets_its_modules_names(net):
    import torch
    from flwr.client import NumPyClient
    from safetensors.torch import load_file

    class Client(NumPyClient):
        def __init__(self):
            self.net = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2))

        def get_parameters(self, config):
            return [t.numpy() for t in self.net.state_dict().values()]

        def fit(self, parameters, config):
            return [a + 1 for a in parameters], 1, {}

    net.serve()
    net.train([Client(), Client(), Client()])
    model = Client().net
    model.load_state_dict(load_file(net.out / "model.safetensors"))
    assert (model[1].running_mean.tolist(), model[1].running_var.tolist()) == ([1, 1], [2, 2])


def test_a_first_model_may_store_tied_weights_once(net):
    import torch
    from flwr.client import NumPyClient
    from safetensors.torch import load_model, save_model

    def make_net():
        layers = {"wte": torch.nn.Embedding(4, 2), "fc": torch.nn.Linear(2, 4, bias=False)}
        model = torch.nn.ModuleDict({**layers, "lm_head": torch.nn.Linear(2, 4, bias=False)})
        model["lm_head"].weight = model["wte"].weight
        return model

    class Plain:
        def __init__(self):
            self.net = make_net()

        def fit(self, parameters, config):
            self.net.load_state_dict(parameters)
            self.net["wte"].weight.data += 1
            return self.net.state_dict(), 1, {"seen": torch.ones(1, 2, requires_grad=True)}

    class Sorted(NumPyClient, Plain):
        def get_parameters(self, config):
            return [t.numpy().copy() for _, t in sorted(self.net.state_dict().items())]

        def fit(self, parameters, config):
            tensors = map(torch.tensor, parameters)
            Plain.fit(self, dict(zip(sorted(self.net.state_dict()), tensors, strict=True)), config)
            return self.get_parameters(config), 1, {}

    first, last = make_net(), make_net()
    save_model(first, net.folder / "first.safetensors")
    net.serve(init="first.safetensors", clients=4)
    plain = [net.join(Plain(), arrays="torch") for _ in range(2)]
    names = dict(sorted(make_net().state_dict().items()))
    assert len(net.finish([*plain, net.join(Sorted()), net.join(Sorted(), names=names)])) == 2
    load_model(last, net.out / "model.safetensors")
    torch.testing.assert_close(last["wte"].weight, first["wte"].weight + 1)
    torch.testing.assert_close(last["fc"].weight, first["fc"].weight)
    (line,) = net.history()
    assert (line["clients"], line["metrics"]) == (4, {"seen.0.0": 1, "seen.0.1": 1})


@pytest.mark.parametrize("served", [["wte", "lm_head"], ["lm_head"]])
def test_a_tied_weight_is_trained_under_each_name_that_the_server_has(net, served):
    import torch

    class Trainer:
        def __init__(self):
            wte, lm_head = torch.nn.Embedding(4, 2), torch.nn.Linear(2, 4, bias=False)
            lm_head.weight = wte.weight
            self.net = torch.nn.ModuleDict({"wte": wte, "lm_head": lm_head})

        def fit(self, parameters, config):
            self.net.load_state_dict(parameters)
            self.net["wte"].weight.data += 1
            return dict(self.net.named_parameters()), 1, {}  # which lack lm_head

    net.serve(init={f"{name}.weight": np.zeros((4, 2), np.float32) for name in served}, rounds=2)
    model = net.train([Trainer() for _ in range(3)], arrays="torch")
    assert [array.tolist() for array in model.values()] == [[[2, 2]] * 4] * len(served)


def test_other_modules_among_a_clients_attributes_do_no_harm(net, caplog):
    import torch
    from flwr.client import NumPyClient
    from safetensors.torch import save_file

    def make_net():
        return torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.BatchNorm1d(2))

    class Cluttered:
        def __init__(self):
            self.kind, self.lazy = torch.nn.Linear, torch.nn.LazyLinear(2)
            self.teacher, self.net = make_net(), make_net()
            self.teacher(torch.rand(4, 2))

        def fit(self, parameters, config):
            return parameters, 1, {}

    class Client(Cluttered, NumPyClient):
        def get_parameters(self, config):
            return [t.numpy().copy() for t in self.net.state_dict().values()]

    save_file(make_net().state_dict(), net.folder / "first.safetensors")
    net.serve(init="first.safetensors")
    net.finish([net.join(Cluttered()), net.join(Client()), net.join(Client(), names=make_net())])
    assert net.history()[0]["clients"] == 3
    assert "a list of arrays" not in caplog.text


POSITIONAL = """
from flwr.client import NumPyClient
from torch import nn

def make_net():
    return nn.ModuleDict({"encoder": nn.Linear(2, 2), "decoder": nn.Linear(2, 2)})

class Client(NumPyClient):
    def fit(self, parameters, config):
        return [a * 0 + i for i, a in enumerate(parameters)], 1, {}

class Plain:
    def fit(self, state, config):
        make_net().load_state_dict(state)
        return {name: state[name].fill_(i) for i, name in enumerate(make_net().state_dict())}, 1, {}
"""


def test_the_command_takes_names_from_a_module_and_gives_torch_tensors(net):
    task = {}
    exec(POSITIONAL, task)
    (net.folder / "task.py").write_text(POSITIONAL)
    state = task["make_net"]().state_dict()
    url = net.serve(init={name: t.numpy() for name, t in state.items()})
    model = net.finish(
        [
            net.nfsa("join", "task:Client", "--names", "task:make_net", "--server", url),
            net.nfsa("join", "task:Plain", "--arrays", "torch", "--server", url),
            net.join(task["Client"](), names=state),
        ]
    )
    assert [model[name].mean() for name in state] == pytest.approx([0, 1, 2, 3], abs=1e-6)


def test_a_data_loader_may_fork_workers_while_training(net):
    import torch

    class Loading(Adder):
        def fit(self, parameters, config):
            batches = torch.utils.data.DataLoader(range(8), num_workers=1, timeout=120)
            return parameters, sum(len(batch) for batch in batches), {}

    net.serve(rounds=2)
    net.train([Loading(), Adder(), Adder()], arrays="torch")
    assert [line["num_examples"] for line in net.history()] == [28, 28]


def test_the_example_as_the_manual_runs_it(net):
    run_section(net, "PyTorch", example="pytorch-trainer", env={"OMP_NUM_THREADS": "1"})
    assert [line["clients"] for line in net.history()] == [3] * 10
    assert net.history()[-1]["accuracy"] > 0.9
