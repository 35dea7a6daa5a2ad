"""The one form to which every kind of client is adapted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

from nfsa._core.examples import Step
from nfsa._core.tensor import Tensor
from nfsa._errors import Error

Config = dict[str, bool | int | float | str]
"""The server's config values, with "server-round" and "task-seed"."""


@dataclass(frozen=True)
class Task:
    round: int
    parameters: list[Tensor]
    config: Config
    """The server's own values."""
    seed: int
    verified: bool = False
    """Under its charter, nothing that the server chooses may decide the model."""

    def full_config(self) -> Config:
        return {**self.config, "server-round": self.round, "task-seed": self.seed}


@dataclass(frozen=True)
class Result:
    parameters: Sequence[Tensor] = ()
    num_examples: object = 0
    metrics: Mapping[str, object] = field(default_factory=dict)


class Pins(NamedTuple):
    """What a client's own code demands of a round, on top of the node's settings. 0 is nothing."""

    min_threshold: int = 0
    min_survivors: int = 0


class Adapter(Protocol):
    pins: Pins

    def initial(self, task: Task) -> Result: ...
    def fit(self, task: Task) -> Result: ...
    def evaluate(self, task: Task) -> Result: ...


@runtime_checkable
class Clipping(Protocol):
    """An Adapter whose client declares that it clips by example."""

    def clip_examples(self, task: Task, step: Step) -> object: ...


def traits(client: Adapter) -> dict[str, int]:
    """Return what the core must know of a client before any task."""
    return {"clips_examples": isinstance(client, Clipping), **client.pins._asdict()}


class Unfit(Error):
    """The client cannot work with this server's model in any round, so it leaves the run."""


NO_FIRST_MODEL = "this client has no first model to give: start the server with --init"


def three(result: object, method: str, first: str) -> tuple[object, object, Mapping[str, object]]:
    """Check the form of what fit or evaluate returned. No message shows a value."""
    if isinstance(result, tuple | list) and len(result) == 3 and isinstance(result[2], Mapping):
        return result[0], result[1], result[2]
    parts = result if isinstance(result, tuple) else (result,)
    found = ", ".join(type(part).__name__ for part in parts)
    raise Error(f"{method} must return ({first}, num_examples, metrics as a dict), not ({found})")
