"""Time PyTorch's training step on one thread, for bench_test.go.

Each line of input is MODEL BATCH_SIZE LEARNING_RATE MOMENTUM CLIP_NORM. The answer is the CPU
seconds of the quickest step in a short burst, trying both of PyTorch's memory formats for images.
"""

import sys
import time
from collections.abc import Callable
from functools import lru_cache

import torch
from architectures import MODELS
from torch.nn.functional import cross_entropy

BURST_SECONDS = 0.05


@lru_cache(maxsize=2)
def trainer(
    name: str, n: int, lr: float, momentum: float, clip: float, channels_last: bool
) -> Callable[[], None]:
    model = MODELS[name]()
    if name == "lstm":
        inputs, labels = torch.randint(80, (n, 80)), torch.randint(80, (n * 80,))
    else:
        inputs, labels = (
            torch.rand((n, 1, 28, 28) if name == "cnn" else (n, 3, 32, 32)),
            torch.randint(10, (n,)),
        )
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
        start = time.process_time()
        step()
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    for line in sys.stdin:
        name, n, *rest = line.split()
        lr, momentum, clip = map(float, rest)
        formats = [False] if name == "lstm" else [False, True]
        print(
            min(quickest(trainer(name, int(n), lr, momentum, clip, last)) for last in formats),
            flush=True,
        )


if __name__ == "__main__":
    main()
