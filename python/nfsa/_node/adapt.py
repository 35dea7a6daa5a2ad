"""Telling the kinds of client apart, without importing Flower for those that do not use it."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any, Literal

from nfsa._core.ties import State
from nfsa._errors import Error
from nfsa._node.task import Adapter
from nfsa._node.trainer import ClippingAdapter, PlainAdapter


def adapt(
    client: Any,
    arrays: str,
    names: Iterable[str] | None,
    node_config: Mapping[str, Any] | None,
    run_config: Mapping[str, Any] | None,
    run_defaults: Mapping[str, Any] | None = None,
) -> Adapter:
    """Adapt any client that `join` takes, and refuse the settings that would have no effect."""
    if isinstance(client, type):
        raise Error(f"the client is the class {client.__name__}: give an instance of it")

    if is_flower(client):
        from nfsa._node import flower_app

        if arrays == "torch":
            raise Error("a Flower client takes NumPy arrays: leave the setting arrays out")
        check_arrays(arrays)
        order = None if names is None else _as_state(names)
        configs = (dict(config or {}) for config in (node_config, run_config, run_defaults))
        return flower_app.adapt(client, order, flower_app.Configs(*configs))

    clips = callable(getattr(client, "clip_examples", None))
    if not clips and not callable(getattr(client, "fit", None)):
        raise Error(
            f"the client, of type {type(client).__name__}, has no fit method: give an object with "
            "fit and evaluate, or Flower's NumPyClient, Client, client_fn or ClientApp"
        )
    if names is not None or node_config or run_config:
        raise Error("names, node_config and run_config are for Flower clients: leave them out")
    return (ClippingAdapter if clips else PlainAdapter)(client, check_arrays(arrays))


def check_arrays(arrays: object) -> Literal["numpy", "torch"]:
    """Return the setting that names a library of arrays."""
    if arrays not in ("numpy", "torch"):
        raise Error(f'arrays is {arrays!r}: use "numpy" or "torch"')
    if arrays == "torch" and not find_spec("torch"):
        raise Error('arrays is "torch", but PyTorch is not installed: pip install torch')
    return "torch" if arrays == "torch" else "numpy"


def is_flower(client: object) -> bool:
    """Report whether client is any of Flower's."""
    if "flwr" not in sys.modules:
        return False
    from flwr.client import Client, NumPyClient

    return is_flower_app(client) or isinstance(client, Client | NumPyClient)


def is_flower_app(client: object) -> bool:
    """Report whether client is a ClientApp or a client_fn, which get a context."""
    is_model = any(hasattr(client, name) for name in ("fit", "clip_examples", "state_dict"))
    return "flwr" in sys.modules and callable(client) and not is_model


def _as_state(names: Any) -> State:
    names = names.state_dict() if hasattr(names, "state_dict") else names
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str | set) else []
    if not listed or not all(isinstance(name, str) for name in listed):
        raise Error("names must be the model's names in order, such as a list or a state_dict")
    if twice := [name for name, count in Counter(listed).items() if count > 1]:
        raise Error(f'names has "{twice[0]}" twice')
    return names if isinstance(names, Mapping) else dict.fromkeys(listed)
