"""The trainer that users make, and its answer to each kind of task."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from nfsa._core.examples import Examples, Step
from nfsa._core.logs import log
from nfsa.torch import _arguments, _batches
from nfsa.torch._clip import ClippedSum
from nfsa.torch._mixing import check_by_example
from nfsa.torch._model import Measure, Model
from nfsa.torch._randomness import randomness
from nfsa.torch._single import Pass

_Config = Mapping[str, Any]


class Trainer:
    """A module, a loss and a data set as a client: an `nfsa.Trainer` and an `nfsa.ExampleClipper`.

    In a run that protects single examples, a round is one step of DP-SGD. In any other, it is local
    training under the server's "lr" (0.1 by default), "local-epochs" (1), "batch-size" (32),
    "momentum", "proximal-mu" and "clip-norm" (all 0, for none).

    Args:
        module: It takes a batch of inputs, and trains on the device where it is. The server's model
            may leave out frozen parameters and buffers, which then get no noise.
        loss: `loss(outputs, targets)` gives a batch's mean, or each example's, as `cross_entropy`
            does.
        dataset: The training data: anything with a length whose items are pairs (input, target).
            An item must not depend on any other, as it would if it were scaled by their mean.
        test_dataset: The data to evaluate on. Without any, the client has nothing to report.
        metrics: Functions like `loss`, by name, to report beside it.
        optimizer: Makes each round's optimizer from the parameters, in place of SGD with the
            server's "lr" and "momentum". By example the server takes the step, so none is used.
        by_example: False gives up runs that protect single examples, and so allows BatchNorm.

    Raises:
        nfsa.Error: The module mixes examples or keeps running statistics, or the data set, the
            module and the loss do not fit together.
    """

    def __init__(
        self,
        module: nn.Module,
        loss: Measure,
        dataset: Any,
        *,
        test_dataset: Any = None,
        metrics: Mapping[str, Measure] | None = None,
        optimizer: _batches.MakeOptimizer | None = None,
        by_example: bool = True,
    ) -> None:
        test_dataset = () if test_dataset is None else test_dataset
        metrics = {} if metrics is None else metrics
        _arguments.check_module(module)
        _arguments.check_data(dataset=dataset, test_dataset=test_dataset)
        _arguments.check_functions(loss, metrics, optimizer)
        self._model = Model(module, loss)
        self._dataset, self._test_dataset = dataset, test_dataset
        self._metrics, self._optimizer = dict(metrics), optimizer
        self._warned = False
        if by_example:
            check_by_example(self._model, dataset)
        else:
            self.clip_examples = None  # type: ignore[assignment, method-assign]

    def get_parameters(self, config: _Config) -> dict[str, torch.Tensor]:
        """Return a copy of the module's state_dict, with tied weights under their first name."""
        return _copy(self._model.tensors())

    def fit(
        self, parameters: Mapping[str, Any], config: _Config
    ) -> tuple[dict[str, torch.Tensor], int, dict[str, float]]:
        """Train in batches. The metrics are the means over all of them."""
        trained, examples, metrics = self._fit_uncopied(parameters, config)
        return _copy(trained), examples, metrics

    def _fit_uncopied(
        self, parameters: Mapping[str, Any], config: _Config
    ) -> tuple[dict[str, torch.Tensor], int, dict[str, float]]:
        """Return the module's own tensors. A node calls this where no user's code follows `fit`."""
        with randomness(self._model.device, config.get("task-seed")):
            shared = self._model.load(parameters)
            metrics = _batches.train(
                self._model, self._dataset, self._metrics, self._optimizer, config
            )
            return shared, len(self._dataset), metrics

    def evaluate(
        self, parameters: Mapping[str, Any], config: _Config
    ) -> tuple[float, int, dict[str, float]]:
        """Return the mean loss on the test data, their number, and the metrics' means."""
        with randomness(self._model.device, config.get("task-seed")):
            self._model.load(parameters)
            metrics = _batches.test(self._model, self._test_dataset, self._metrics, config)
        return metrics.pop("loss", math.nan), len(self._test_dataset), metrics

    def clip_examples(self, parameters: Mapping[str, Any], config: _Config, step: Step) -> Examples:
        """Sum the clipped gradients of a secret sample, or measure every test example.

        An example that raises, or whose gradient is not finite, counts as zero and is logged.
        """
        dataset = self._test_dataset if step.evaluate else self._dataset
        indices = range(len(dataset)) if step.evaluate else step.sample(len(dataset))
        run, rows = Pass(self._model, self._metrics, train=not step.evaluate), []
        with randomness(self._model.device):
            shared = self._model.load(parameters)
            total = ClippedSum(self._model, shared, step.clip)
            for result in run.over(dataset, indices):
                rows.append(result.metrics)
                if not step.evaluate:
                    total.add(result.gradient)
        self._warn(run, total, shared)
        metrics = {name: [row[name] for row in rows] for name in ("loss", *self._metrics)}
        if step.evaluate:
            return Examples(metrics=metrics)
        return Examples(gradient=total.gradient(), norms=total.norms, metrics=metrics)

    def _warn(self, run: Pass, total: ClippedSum, shared: Mapping[str, torch.Tensor]) -> None:
        if run.failures:
            message = "%d examples, or metrics of them, raised and count as none; the first:"
            log.warning(message, run.failures, exc_info=run.first_failure)
        if total.not_finite:
            log.warning(
                "%d examples' gradients are not finite, and count as zero", total.not_finite
            )
        still = [
            name for name, t in shared.items() if t.is_floating_point() and not t.requires_grad
        ]
        if still and not self._warned:
            self._warned = True
            log.warning(
                'tensor "%s" is not trained, yet gets noise in every round: leave frozen '
                "parameters and buffers out of the server's first model",
                still[0],
            )


def _copy(tensors: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    return {name: t.detach().to("cpu", copy=True).contiguous() for name, t in tensors.items()}
