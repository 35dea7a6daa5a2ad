"""Ordinary training and testing, under the config values that the built-in models obey."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_map_only
from torch.utils.data import default_collate

from nfsa._core.job import should_stop
from nfsa._errors import Decline, Error
from nfsa.torch._model import Measure, Model, mean_of

MakeOptimizer = Callable[[list[nn.Parameter]], torch.optim.Optimizer]


def train(
    model: Model,
    dataset: Any,
    metrics: Mapping[str, Measure],
    make_optimizer: MakeOptimizer | None,
    config: Mapping[str, Any],
) -> dict[str, float]:
    """Train the module in place, and return the means of the loss and the metrics on the way."""
    weights, means = list(model.trainable().values()), _Means(metrics)
    lr, momentum = _number(config, "lr", 0.1), _number(config, "momentum", 0)
    mu, longest = _number(config, "proximal-mu", 0), _number(config, "clip-norm", 0)
    optimizer = (
        make_optimizer(weights) if make_optimizer else torch.optim.SGD(weights, lr, momentum)
    )
    anchors = [(p, p.detach().clone()) for p in weights if mu]
    model.module.train()
    for _ in range(_count(config, "local-epochs", 1)):
        order = torch.randperm(len(dataset)).tolist()
        for count, inputs, targets in _batches(model, dataset, order, config):
            optimizer.zero_grad()
            with torch.enable_grad():
                outputs = model.module(inputs)
                loss = model.loss(outputs, targets)
                pull = sum((p - anchor).square().sum() for p, anchor in anchors)
                torch.autograd.backward(loss + mu / 2 * pull)
            if longest:
                nn.utils.clip_grad_norm_(weights, longest)
            optimizer.step()
            means.add(count, loss, outputs, targets)
    return means.result()


def test(
    model: Model, dataset: Any, metrics: Mapping[str, Measure], config: Mapping[str, Any]
) -> dict[str, float]:
    """Return the means of the loss and the metrics. Without examples there are none."""
    means = _Means(metrics)
    model.module.eval()
    with torch.no_grad():
        for count, inputs, targets in _batches(model, dataset, list(range(len(dataset))), config):
            outputs = model.module(inputs)
            means.add(count, model.loss(outputs, targets), outputs, targets)
    return means.result()


def _batches(
    model: Model, dataset: Any, order: list[int], config: Mapping[str, Any]
) -> Iterator[tuple[int, Any, Any]]:
    size = _count(config, "batch-size", 32)
    starts = list(range(0, len(order), size))
    if size > 1 and len(starts) > 1 and len(order) % size == 1:
        starts.pop()  # BatchNorm cannot train on a last batch of one
    for start, end in pairwise([*starts, len(order)]):
        if should_stop():
            raise Decline("its task has closed")
        examples = [dataset[i] for i in order[start:end]]
        yield len(examples), *model.batch(default_collate(examples))


class _Means:
    """The loss and the metrics over several batches, weighted by examples."""

    def __init__(self, metrics: Mapping[str, Measure]) -> None:
        self._metrics = metrics
        self._sums: dict[str, float] = defaultdict(float)
        self._count = 0

    def add(self, count: int, loss: torch.Tensor, outputs: Any, targets: Any) -> None:
        self._count += count
        self._sums["loss"] += count * loss.item()
        outputs = tree_map_only(torch.Tensor, torch.Tensor.detach, outputs)
        for name, metric in self._metrics.items():
            self._sums[name] += count * mean_of(metric, outputs, targets)

    def result(self) -> dict[str, float]:
        return {name: total / self._count for name, total in self._sums.items()}


def _number(config: Mapping[str, Any], key: str, default: float) -> float:
    value = config.get(key, default)
    if not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise Error(f'the config\'s "{key}" is {value!r:.40}: use a number from 0 up')
    return value


def _count(config: Mapping[str, Any], key: str, default: int) -> int:
    value = _number(config, key, default)
    if value < 1 or value != int(value):
        raise Error(f'the config\'s "{key}" is {value!r}: use a whole number from 1 up')
    return int(value)
