"""Finding the models that a simulation's clients have in common, before threads train them."""

import dis
import inspect
from collections.abc import Mapping
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from nfsa._core.ties import State, storage_of
from nfsa._errors import Error
from nfsa._node.adapt import is_flower_app
from nfsa._node.state import states_of


def states_near(client: Any) -> list[State]:
    """Return the state_dicts in a client's attributes and theirs, and in its `fit`'s variables."""
    holders = [client, *getattr(client, "__dict__", {}).values()]
    with suppress(AttributeError, TypeError, ValueError):  # It may have no fit, or a native one.
        variables = inspect.getclosurevars(client.fit)
        # In older Pythons its globals have `net` for a mere `self.net`.
        read = {i.argval for i in dis.get_instructions(client.fit) if i.opname == "LOAD_GLOBAL"}
        named = {name: value for name, value in variables.globals.items() if name in read}
        holders.append(SimpleNamespace(**named, **variables.nonlocals))
    return [state for holder in holders for state in states_of(holder)]


def check_apart(clients: Mapping[str, Any], model: State) -> None:
    """Refuse clients that would train a module while another, or the caller, uses it."""
    owners = dict.fromkeys(_memory("the model", [model]), "the first model")
    for name, client in clients.items():
        if is_flower_app(client):
            continue
        for part in (id(client), *_memory(name, states_near(client))):
            if owners.setdefault(part, name) != name:
                raise Error(
                    f"{owners[part]} and {name} are one object or share a module, which threads "
                    "would use at the same time: give each its own copy, or use threads=1"
                )


def _memory(owner: str, states: list[State]) -> list[object]:
    return [storage_of(f"{owner} {key}", t) for state in states for key, t in state.items()]
