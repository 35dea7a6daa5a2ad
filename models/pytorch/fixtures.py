"""Write ../testdata/MODEL.safetensors: what PyTorch computes, in float64, for pytorch_test.go.

Weights and samples come from a formula that the test repeats, and results are sketched, so the
files stay small. Needs torch and safetensors.
"""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from architectures import MODELS, scale
from safetensors.torch import save_file
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, relu
from torch.nn.utils.rnn import pad_sequence
from torch.overrides import TorchFunctionMode

BUCKETS = 128
IMAGES = 3
TEXT_LENGTHS = [81, 30, 2]
STEPS, LEARNING_RATE, MOMENTUM, PROXIMAL_MU, CLIP_NORM = 3, 0.21, 0.5, 1.0, 0.5
RELU_MARGIN = 3e-6


class AwayFromKinks(TorchFunctionMode):
    """Refuse a ReLU input so near 0 that a processor's float32 rounding decides its gradient."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        if func is relu and args[0].abs().min() < RELU_MARGIN:
            raise ValueError("a ReLU input is too near 0: try another LEARNING_RATE")
        return func(*args, **(kwargs or {}))


def noise(stream: int, n: int) -> Tensor:
    """Return n integers below 2**16 that look random."""
    x = torch.arange(n) + (stream + 1) * 1_000_003
    for _ in range(3):
        x = (x ^ x >> 15) * 0x2C1B3C6D & 0xFFFFFFFF
    return x >> 16


def sketch(t: Tensor) -> Tensor:
    """Add each element, with a random sign, to one of BUCKETS sums. An error anywhere shows."""
    n = t.numel()
    signed = t.detach().flatten().double() * (1 - 2 * (noise(0, n) & 1))
    return torch.zeros(min(n, BUCKETS)).index_add(0, torch.arange(n) % BUCKETS, signed).float()


def fill(model: nn.Module) -> None:
    for i, (name, t) in enumerate(model.state_dict().items()):
        if not t.is_floating_point():
            t.fill_(7)
            continue
        values = noise(i, t.numel()) / 2**15 - 1
        if t.dim() > 1:
            values *= math.sqrt(6 / t[0].numel())
        else:
            values = values / 4 + name.endswith(("weight", "running_var"))
        t.copy_(values.float().view_as(t))


def samples(name: str) -> tuple[Tensor, Tensor]:
    if name == "lstm":
        runs = [noise(i, n) % 80 for i, n in enumerate(TEXT_LENGTHS)]
        inputs = pad_sequence([run[:-1] for run in runs], batch_first=True)
        return inputs, pad_sequence(
            [run[1:] for run in runs], batch_first=True, padding_value=-100
        ).flatten()
    shape = (IMAGES, 1, 28, 28) if name == "cnn" else (IMAGES, 3, 32, 32)
    return scale((noise(1000, math.prod(shape)) % 256).view(shape)), noise(1001, IMAGES) % 10


def record(name: str, model: nn.Module) -> dict[str, Tensor]:
    inputs, labels = samples(name)
    start = {key: t.clone() for key, t in model.state_dict().items()}
    results = {
        "evaluate/loss": cross_entropy(model.eval()(inputs).flatten(0, -2), labels).detach().float()
    }

    optimizer = torch.optim.SGD(model.train().parameters(), LEARNING_RATE, MOMENTUM)
    for step in range(STEPS):
        optimizer.zero_grad()
        with AwayFromKinks():
            loss = cross_entropy(model(inputs).flatten(0, -2), labels)
        distance = sum((p - start[key]).square().sum() for key, p in model.named_parameters())
        torch.autograd.backward(loss + PROXIMAL_MU / 2 * distance)
        if step == 0:
            results["gradient/loss"] = loss.detach().float()
            results |= {
                f"gradient/{key}": sketch(p.grad)
                for key, p in model.named_parameters()
                if p.grad is not None
            }
        nn.utils.clip_grad_norm_(model.parameters(), CLIP_NORM)
        optimizer.step()
    return results | {f"fit/{key}": sketch(t - start[key]) for key, t in model.state_dict().items()}


def main() -> None:
    for name, build in MODELS.items():
        torch.set_default_dtype(torch.float32)
        model = build()
        layout = [
            f"{key} {str(t.dtype).removeprefix('torch.')}{list(t.shape)}"
            for key, t in model.state_dict().items()
        ]
        torch.set_default_dtype(torch.float64)
        fill(model.double())
        path = Path(__file__).parent.parent / "testdata" / f"{name}.safetensors"
        save_file(record(name, model), path, {"layout": "\n".join(layout).replace(",", "")})


if __name__ == "__main__":
    main()
