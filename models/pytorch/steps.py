"""Time PyTorch's training step on one thread, for bench_test.go.

The arguments are MODEL BATCH_SIZE LEARNING_RATE MOMENTUM CLIP_NORM. For each line of input, this
prints the seconds of its quickest step in a short burst, trying both of PyTorch's memory formats.
"""

import sys
import time
from collections.abc import Callable

import torch
from architectures import MODELS
from torch.nn.functional import cross_entropy

BURST_SECONDS = 0.02


def trainer(name: str, n: int, lr: float, momentum: float, clip: float, channels_last: bool) -> Callable[[], None]:
    model = MODELS[name]()
    if name == "lstm":
        inputs, labels = torch.randint(80, (n, 80)), torch.randint(80, (n * 80,))
    else:
        inputs, labels = torch.rand((n, 1, 28, 28) if name == "cnn" else (n, 3, 32, 32)), torch.randint(10, (n,))
    if channels_last:
        for t in [inputs, *model.parameters()]:
            if t.dim() == 4:
                t.data = t.to(memory_format=torch.channels_last)
    optimizer = torch.optim.SGD(model.parameters(), lr, momentum)

    def step() -> None:
        optimizer.zero_grad()
        torch.autograd.backward(cross_entropy(model(inputs).flatten(0, -2), labels))
        if clip:
            torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
        optimizer.step()

    return step


def quickest(step: Callable[[], None]) -> float:
    times: list[float] = []
    while len(times) < 2 or sum(times) < BURST_SECONDS:
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    name, n = sys.argv[1], int(sys.argv[2])
    lr, momentum, clip = map(float, sys.argv[3:])
    steps = [trainer(name, n, lr, momentum, clip, channels_last) for channels_last in (False, True)]
    for _ in sys.stdin:
        print(min(map(quickest, steps)), flush=True)


if __name__ == "__main__":
    main()
