"""Plain Python objects as clients."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Protocol

from nfsa._core.examples import Step
from nfsa._core.tensor import Tensor
from nfsa._core.ties import with_twins
from nfsa._errors import Decline, Error
from nfsa._node.state import states_of
from nfsa._node.task import NO_FIRST_MODEL, Config, Pins, Result, Task, three


class Trainer(Protocol):
    """A client's model and data. Its methods are a Flower NumPyClient's, but arrays have names.

    `parameters` is the trainer's own copy of the global model: NumPy arrays, or a torch
    `state_dict` with `join(..., arrays="torch")`. Either kind may be returned.

    A trainer may also have `get_parameters(config)`, which gives a server that has no model its
    first one. That model travels unmasked. To serve a run that protects single examples, it must
    also be an `ExampleClipper`.
    """

    def fit(
        self, parameters: dict[str, Any], config: Config, /
    ) -> tuple[Mapping[str, Any], int, Mapping[str, Any]]:
        """Train, and return the new parameters, the number of examples and metrics."""

    def evaluate(
        self, parameters: dict[str, Any], config: Config, /
    ) -> tuple[float, int, Mapping[str, Any]]:
        """Test, and return the loss, the number of examples and metrics."""


class PlainAdapter:
    pins = Pins()

    def __init__(self, trainer: Any, arrays: Literal["numpy", "torch"]) -> None:
        self._trainer = trainer
        self._view = Tensor.torch if arrays == "torch" else Tensor.numpy

    def initial(self, task: Task) -> Result:
        if not hasattr(self._trainer, "get_parameters"):
            raise Decline(NO_FIRST_MODEL)
        return Result(_named(self._trainer.get_parameters(task.full_config()), "get_parameters"))

    def fit(self, task: Task) -> Result:
        if not hasattr(self._trainer, "fit"):
            raise Decline("this client has no fit method: it serves only runs by example")
        # nfsa.torch.Trainer, but not a subclass or a wrapper, which might go on with its module.
        bare = "_fit_uncopied" in vars(type(self._trainer)) and "fit" not in vars(self._trainer)
        fit = self._trainer._fit_uncopied if bare else self._trainer.fit
        result = fit(self._arrays(task), task.full_config())
        parameters, num_examples, metrics = three(result, "fit", "parameters")
        tensors = {t.name: t for t in _named(parameters, "fit")}
        # The server would keep the old value under any name of a tied weight that is left out.
        twins = with_twins(tensors, states_of(self._trainer))
        for name in (t.name for t in task.parameters if t.name in twins):
            tensors.setdefault(name, replace(twins[name], name=name))
        return Result(list(tensors.values()), num_examples, metrics)

    def evaluate(self, task: Task) -> Result:
        if not hasattr(self._trainer, "evaluate"):
            raise Decline("this client has no evaluate method")
        result = self._trainer.evaluate(self._arrays(task), task.full_config())
        loss, num_examples, metrics = three(result, "evaluate", "loss")
        return Result((), num_examples, {**metrics, "loss": loss})

    def _arrays(self, task: Task) -> dict[str, Any]:
        """Return the model, with tied weights under each name that the trainer's module has."""
        arrays = {t.name: self._view(t) for t in task.parameters}
        return with_twins(arrays, states_of(self._trainer))


class ClippingAdapter(PlainAdapter):
    def clip_examples(self, task: Task, step: Step) -> object:
        return self._trainer.clip_examples(self._arrays(task), task.full_config(), step)


def _named(parameters: object, method: str) -> list[Tensor]:
    if not isinstance(parameters, Mapping):
        raise Error(
            f"{method} must return parameters as a dict of named arrays, not a "
            f"{type(parameters).__name__}; for a list of arrays, subclass Flower's NumPyClient"
        )
    return [Tensor.of(str(name), value) for name, value in parameters.items()]
