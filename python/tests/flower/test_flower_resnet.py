"""A ResNet-18 state_dict, BatchNorm included, through the plugin."""

import pytest
from flower_apps import assert_close

pytestmark = pytest.mark.torch


def test_resnet18_comes_through_and_loads(api, tmp_path):
    import safetensors.torch
    import torch
    from torchvision.models import resnet18

    torch.manual_seed(0)
    net = resnet18()
    model = {name: value.numpy().copy() for name, value in net.state_dict().items()}

    def state_dict(arrays):
        return dict(zip(model, map(torch.from_numpy, arrays), strict=True))

    updates = {}

    def train(client, arrays):
        torch.manual_seed(client)
        net.load_state_dict(state_dict(arrays))
        net.zero_grad()
        logits = net(torch.randn(4, 3, 32, 32))
        torch.nn.functional.cross_entropy(logits, torch.arange(4)).backward()
        torch.optim.SGD(net.parameters(), lr=0.001).step()
        updates[client] = [value.numpy().copy() for value in net.state_dict().values()]
        return updates[client], client + 1, {}

    got = api.run(api.grid(3, fit=train), rounds=2, model=model).arrays

    layers = zip(updates[0], updates[1], updates[2], strict=True)
    assert_close(got, [(a.astype(float) + 2.0 * b + 3.0 * c) / 6 for a, b, c in layers])
    assert [a.dtype for a in got] == [a.dtype for a in model.values()]
    safetensors.torch.save_file(state_dict(got), tmp_path / "model.safetensors")
    net.load_state_dict(safetensors.torch.load_file(tmp_path / "model.safetensors"))
    assert sum(a.size for a in got) > 11_000_000
    assert net.bn1.num_batches_tracked == 2
