"""Keeping Flower's server optimizers off the arrays that are not trained by gradient.

A step would drive a BatchNorm variance below zero, and move a counter by a learning rate.
"""

import re
from collections.abc import Iterable, Sequence
from logging import INFO

from flwr.app import Array, ArrayRecord
from flwr.common import Parameters, log, ndarray_to_bytes

from nfsa._core.tensor import Tensor
from nfsa.flower._messages.arrays import values_of, widening

# As in fl/server_step.go.
_BATCH_NORM = ("*running_mean", "*running_var", "*moving_mean*", "*moving_variance*")


class Buffers:
    """Integer arrays, BatchNorm's statistics, and those that the user's patterns name."""

    def __init__(self, patterns: Sequence[str]) -> None:
        if isinstance(patterns, str) or not all(isinstance(p, str) for p in patterns):
            raise ValueError(f'buffers is {patterns!r}: give a list of names, such as ["*.ema"]')
        self._patterns = list(patterns)
        self._names: set[str] | None = None
        self._guessed: list[str] = []  # until the log has told of them

    def find_in(self, model: list[Tensor]) -> None:
        """Pick the buffers of the run's first model, or refuse a pattern that names nothing."""
        if self._names is not None:
            return
        for pattern in self._patterns:
            if not _matching([pattern], model):
                raise ValueError(
                    f"buffer pattern {pattern!r} matches no array of the model, whose first is "
                    f"named {model[0].name!r}"
                )
        self._names = _matching([*_BATCH_NORM, *self._patterns], model)
        self._names |= {t.name for t in model if "float" not in t.dtype}
        self._guessed = _statistics(model) if all(t.name.isdecimal() for t in model) else []
        self._names.update(self._guessed)

    def add(self, names: Iterable[str]) -> None:
        self._names = {*(self._names or ()), *names}

    def exempt(self, optimizers: Iterable[object], mean: list[Tensor]) -> None:
        """Make each optimizer start its step from the buffers' mean, so that it stays there.

        Mending its result instead would undo the noise of a privacy wrapper around it.
        """
        buffers = {i: t for i, t in enumerate(mean) if t.name in (self._names or ())}
        for optimizer in optimizers:
            move(optimizer, buffers)
            if self._guessed:
                text = "nfsa: arrays %s look like BatchNorm's statistics, and take the plain mean"
                log(INFO, text, self._guessed)
                self._guessed = []


def move(optimizer: object, buffers: dict[int, Tensor]) -> None:
    """Replace buffers in an optimizer's copy of the model. The old copy may be the user's own."""
    state = vars(optimizer)
    match state:
        case {"current_arrays": ArrayRecord() as record}:  # FedAvgM
            moved = {t.name: Array(values_of(t)) for t in buffers.values()}
            state["current_arrays"] = widening(ArrayRecord({**record, **moved}))
        case {"current_arrays": dict(arrays)}:  # FedOpt
            state["current_arrays"] = arrays | {t.name: values_of(t) for t in buffers.values()}
        case {"current_weights": list(weights)}:  # the legacy FedOpt
            state["current_weights"] = [
                buffers[i].numpy() if i in buffers else old for i, old in enumerate(weights)
            ]
        case {"initial_parameters": Parameters(tensors=tensors, tensor_type=kind)}:  # its FedAvgM
            moved_bytes = {i: ndarray_to_bytes(t.numpy()) for i, t in buffers.items()}
            state["initial_parameters"] = Parameters(
                [moved_bytes.get(i, old) for i, old in enumerate(tensors)], kind
            )


def _matching(patterns: Sequence[str], model: list[Tensor]) -> set[str]:
    either = "|".join(re.escape(pattern).replace(r"\*", ".*") for pattern in patterns)
    return {t.name for t in model if re.fullmatch(either, t.name, re.DOTALL)}


def _statistics(model: list[Tensor]) -> list[str]:
    """Find BatchNorm's means and variances in a list without names.

    A variance is a positive vector after one of the same shape. PyTorch follows it with a counter,
    and in Keras it is the last of at least four such vectors.
    """
    shapes = [t.shape if "float" in t.dtype else None for t in model]
    found = []
    for i in range(1, len(model)):
        shape, after = model[i].shape, model[i + 1 : i + 2]
        counted = any(t.shape == () and "int" in t.dtype for t in after)
        four = i >= 3 and shapes[i - 3 : i + 1] == [shape] * 4
        last_of_four = four and shape not in shapes[i + 1 : i + 2]
        paired = len(shape) == 1 and shapes[i - 1] == shapes[i] == shape
        if paired and (counted or last_of_four) and (values_of(model[i]) > 0).all():
            found += [model[i - 1].name, model[i].name]
    return found
