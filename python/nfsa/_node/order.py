"""Which of the model's named tensors goes where in a client's list of arrays.

A safetensors file lists tensors by dtype and name, and a PyTorch client in its state_dict's order.
Where shapes repeat, a wrong guess would train without any error, so this module does not guess.
"""

import re
from collections import Counter
from collections.abc import Sequence

from nfsa._core.logs import log
from nfsa._core.tensor import Tensor
from nfsa._node.task import Unfit

Shape = tuple[int, ...]

_ADVICE = (
    "give the names in the client's order, as in nfsa.join(..., names=net.state_dict()) "
    "or nfsa join --names task:Net"
)


def numbered(names: Sequence[str]) -> list[str] | None:
    """Return names by position if they are positions: Flower's "0", "1" or np.savez's "arr_0"."""
    prefix = "arr_" if names and re.fullmatch(r"arr_\d+", names[0]) else ""
    ordered = [f"{prefix}{i}" for i in range(len(names))]
    return ordered if set(ordered) == set(names) else None


def check_names(names: Sequence[str], model: Sequence[Tensor]) -> None:
    """Refuse names from the user that are not the model's, each once."""
    given, wanted = Counter(names), Counter(t.name for t in model)
    if missing := wanted - given:
        raise Unfit(f'names lacks "{next(iter(missing))}", which is in the server\'s model')
    if extra := given - wanted:
        name = next(iter(extra))
        why = " twice" if name in wanted else ", which is not in the server's model"
        raise Unfit(f'names has "{name}"{why}')


def check_shapes(names: Sequence[str], model: Sequence[Tensor], own: Sequence[Shape]) -> None:
    """Refuse an order in which the model does not have the shapes of the client's own arrays."""
    if len(own) != len(names):
        raise Unfit(f"the client has {len(own)} arrays, but the server's model has {len(names)}")
    shapes = {t.name: t.shape for t in model}
    for i, (name, shape) in enumerate(zip(names, own, strict=True)):
        if _key(shape) != _key(shapes[name]):
            raise Unfit(
                f"the client's array {i} has shape {list(shape)}, but \"{name}\" in the server's "
                f"model has {list(shapes[name])}: check that both have the same model, or {_ADVICE}"
            )


def infer(model: Sequence[Tensor], own: Sequence[Shape] | None) -> list[str]:
    """Return the order for a client that reveals no names, and at most its arrays' shapes."""
    names = [t.name for t in model]
    if len(model) == 1:
        return names
    if own is not None:
        by_shape = {_key(t.shape): t.name for t in model}
        if len(by_shape) == len(model) and sorted(by_shape) == sorted(map(_key, own)):
            return [by_shape[_key(shape)] for shape in own]
    if _sorted_by_name(model):
        raise Unfit(
            "the client takes a list of arrays, but the server's model is sorted by name "
            f"({_preview(names)}), as safetensors files are, so their order is unknown: {_ADVICE}"
        )
    log.warning(
        "the client takes a list of arrays, and gets them in the server's order (%s). "
        "If its own order differs, %s",
        _preview(names),
        _ADVICE,
    )
    return names


def _sorted_by_name(model: Sequence[Tensor]) -> bool:
    groups = ([t.name for t in model if t.dtype == dtype] for dtype in {t.dtype for t in model})
    return all(names == sorted(names) for names in groups)


def _key(shape: Shape) -> Shape:
    """Take a lone value for the same in any number of dimensions."""
    return () if all(size == 1 for size in shape) else shape


def _preview(names: Sequence[str]) -> str:
    return ", ".join([*names[:4], "..."] if len(names) > 4 else names)
