"""Which of the model's named tensors goes where in a client's list of arrays.

A safetensors file lists tensors by dtype and name, and a PyTorch client in its state_dict's order.
Where shapes repeat, a wrong guess would train without any error, so this module checks
an order against the client's own values where it can, and otherwise says that it is a guess.
"""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from nfsa._core.logs import log
from nfsa._core.tensor import Tensor
from nfsa._core.ties import State, served_as
from nfsa._node.state import shape_of, tensors_of
from nfsa._node.task import Task, Unfit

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


def check_names(given: State, model: Sequence[Tensor]) -> list[str]:
    """Return the server's names in the user's order, or refuse names that are not the model's."""
    wanted = {t.name for t in model}
    names = list(served_as(given, wanted).values())
    listed = set(names)
    missing = [t.name for t in model if t.name not in listed]
    extra = [name for name in names if name not in wanted]
    if missing:
        instead = f', and has "{extra[0]}", which is not' if extra else ""
        raise Unfit(f'names lacks "{missing[0]}", which is in the server\'s model{instead}')
    if extra:
        raise Unfit(f'names has "{extra[0]}", which is not in the server\'s model')
    return names


def sources(own: Sequence[Tensor], state: State) -> list[set[str]]:
    """Return the names in state that each of a client's arrays may stand for, if it shows any.

    Those are the tensors whose memory it shares, or else those with the same values.
    """
    by_place, by_value = defaultdict(set), defaultdict(set)
    named = tensors_of(state)  # keeps copies alive, so that no two have the same address
    for t in named:
        by_place[t.data.ctypes.data, t.shape].add(t.name)
        by_value[_fingerprint(t)].add(t.name)
    found = [by_place[t.data.ctypes.data, t.shape] or by_value[_fingerprint(t)] for t in own]
    if set().union(*found) == set(state):
        return found
    # The arrays may be another module's, and then zeros or ones match by chance.
    return [set() if _is_constant(t) else names for t, names in zip(own, found, strict=True)]


def likeliest(states: Sequence[State], own: Sequence[Tensor] | None) -> State | None:
    """Return the state that shows most in a client's arrays: it may hold a teacher too."""
    if len(states) < 2 or own is None:
        return next(iter(states), None)
    return max(states, key=lambda state: len(set().union(*sources(own, state))))


def check_sources(names: Sequence[str], found: Sequence[set[str]]) -> None:
    """Refuse an order that the client's own values contradict."""
    for i, (name, possible) in enumerate(zip(names, found, strict=False)):
        if possible and name not in possible:
            raise Unfit(
                f'the client\'s array {i} holds the values of "{min(possible)}", and not of '
                f'"{name}": {_ADVICE}'
            )


def of_state(state: State, own: Sequence[Tensor] | None) -> list[str]:
    """Return state's names in the order of the client's own arrays, if it gave any."""
    usual = [list(state), sorted(state)]
    shapes = {name: _key(shape_of(value)) for name, value in state.items()}
    if own is None:
        fitting, unchecked = usual[:1], len(set(shapes.values())) < len(shapes)
    else:
        found = sources(own, state)
        if all(len(possible) == 1 for possible in found):
            usual.append([min(possible) for possible in found])
        fitting = [
            names
            for names in usual
            if sorted(names) == sorted(state)
            and [shapes[name] for name in names] == [_key(t.shape) for t in own]
            and all(name in may for name, may in zip(names, found, strict=True) if may)
        ]
        if not fitting:  # the caller's check of shapes names any other difference
            check_sources(usual[0], found if len(own) == len(state) else [])
            return usual[0]
        unknown = Counter(_key(t.shape) for t, may in zip(own, found, strict=True) if not may)
        unchecked = any(n > 1 for n in unknown.values()) or fitting[-1] != fitting[0]
    if unchecked:
        log.warning(
            "the client takes a list of arrays, and its get_parameters does not show their order. "
            "It gets them in its module's order (%s): if its own differs, %s",
            _preview(fitting[0]),
            _ADVICE,
        )
    return fitting[0]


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


def infer(task: Task, own: Sequence[Tensor] | None) -> list[str]:
    """Return the order for a client that reveals no names, and at most its arrays."""
    model = task.parameters
    names = [t.name for t in model]
    if len(model) == 1:
        return names
    for key in (lambda t: _key(t.shape), _fingerprint) if own else ():
        by_key = {key(t): t.name for t in model}
        found = [by_key.get(key(t), "") for t in own or ()]
        if len(by_key) == len(model) and sorted(found) == sorted(names):
            return found
    if _sorted_by_name(model):
        raise Unfit(
            "the client takes a list of arrays, but the server's model is sorted by name "
            f"({_preview(names)}), as safetensors files are, so their order is unknown: {_ADVICE}"
        )
    if task.verified:
        raise Unfit(
            "the client takes a list of arrays, and in a verified study the server must not "
            f"choose their order, by which it could swap layers of one shape: {_ADVICE}"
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


def _is_constant(t: Tensor) -> bool:
    values = t.data.reshape(math.prod(t.shape), -1) if t.data.size else t.data
    return bool((values == values[:1]).all())


def _fingerprint(t: Tensor) -> Hashable:
    return t.dtype, t.shape, hashlib.sha256(t.data.data).digest()


def _key(shape: Shape) -> Shape:
    """Take a lone value for the same in any number of dimensions."""
    return () if all(size == 1 for size in shape) else shape


def _preview(names: Sequence[str]) -> str:
    return ", ".join([*names[:4], "..."] if len(names) > 4 else names)
