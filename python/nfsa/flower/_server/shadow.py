"""Changing an attribute of the user's object for a while, where Flower's loops offer no hook."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


@contextmanager
def shadowed(owner: object, name: str, value: object) -> Iterator[None]:
    """Give an instance an attribute, and then its old one again, unless it has set a new one."""
    own = vars(owner)
    before = {name: own[name]} if name in own else {}
    own[name] = value
    try:
        yield
    finally:
        if own.get(name) is value:
            del own[name]
            own.update(before)


def around(owner: object, name: str, call: Callable[..., Any]) -> AbstractContextManager[None]:
    """Turn each call of a method into one of `call`, with the method as its first argument."""
    method = getattr(owner, name)
    return shadowed(owner, name, lambda *args, **kwargs: call(method, *args, **kwargs))
