"""The server's model, in the forms in which users give it and get it back."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from nfsa._core.tensor import Tensor, is_torch
from nfsa._errors import Error

Arrays = dict[str, Any]
"""NumPy arrays or torch tensors, by name."""
View = Callable[[Iterable[Tensor]], Arrays]


def named(model: Any, what: str) -> Mapping[str, Any]:
    """Return the arrays of a dict, a PyTorch module, a list or Flower's ArrayRecord."""
    if isinstance(model, type):
        raise Error(f"{what} is the class {model.__name__}: give an instance of it")
    if hasattr(model, "state_dict"):
        model = model.state_dict()
    if isinstance(model, list | tuple):
        model = {f"arr_{i}": array for i, array in enumerate(model)}  # as numpy.savez names them
    if not isinstance(model, Mapping):
        kind = type(model).__name__
        raise Error(f"{what} is of type {kind}: use a dict of named arrays, such as a state_dict")
    if hasattr(model, "to_numpy_ndarrays"):
        return dict(zip(model, model.to_numpy_ndarrays(), strict=True))
    return model


def tensors(model: Any, what: str) -> list[Tensor]:
    """Return the core's view of what `named` takes."""
    return [Tensor.of(str(name), array) for name, array in named(model, what).items()]


@dataclass(frozen=True)
class FirstModel:
    """The model that a run starts from, whose kind of arrays and order later ones keep."""

    path: object = None
    arrays: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, model: object) -> "FirstModel":
        if model is None or isinstance(model, str | os.PathLike):
            return cls(path=model)
        if not (arrays := named(model, "the model")):
            raise Error("the model has no arrays")
        return cls(arrays=arrays)

    @property
    def is_torch(self) -> bool:
        return any(map(is_torch, (self.arrays or {}).values()))

    def view(self, model: Iterable[Tensor], torch: bool) -> Arrays:
        """Return arrays that share the tensors' memory."""
        places = {str(name): i for i, name in enumerate(self.arrays or ())}
        ordered = sorted(model, key=lambda t: places.get(t.name, 0))
        return {t.name: t.torch() if torch else t.numpy() for t in ordered}
