"""The user's code on the server's side: a strategy, an evaluation, and what follows each round."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from nfsa import _core
from nfsa._core.job import Event
from nfsa._core.results import conform, numeric_metrics
from nfsa._errors import Error, Stop
from nfsa._server.keywords import plain
from nfsa._server.model import Arrays, View, tensors

Report = dict[str, Any]
"""A line of history.jsonl, which docs/spec/run-folder.md describes."""
OnRound = Callable[[Report, Arrays], object]
Evaluate = Callable[[Arrays], Mapping[str, Any]]


class Strategy(Protocol):
    """What turns the clients' weighted mean into the next model.

    It may also have:

    - `state()`, which returns named arrays for each checkpoint, with `restore(state)`, which gets
      them back when a run resumes;
    - `configure(round, config)`, which may change the dict that goes to trainers with `fit`;
    - `name`, for reports and checkpoints. The default is the name of its class.
    """

    def step(self, round: int, model: Arrays, mean: Arrays, /) -> Mapping[str, Any]:
        """Return the next values of `model`'s arrays. Buffers and integers are not among them."""


class Hooks:
    """Answers the core's questions. Whatever the user's code raises stops the run.

    `view` turns the core's tensors into arrays, and `whole` also fills in tied weights.
    """

    def __init__(
        self,
        strategy: Any,
        evaluate: Evaluate | None,
        on_round: OnRound | None,
        view: View,
        whole: View,
        begin: Callable[[int], None] | None,
    ) -> None:
        for name, function in (("evaluate", evaluate), ("on_round", on_round)):
            if function is not None and not callable(function):
                raise Error(f"{name} is {function!r:.40}: use a function")
        self._strategy, self._view, self._whole = strategy, view, whole
        self._beginner: Any = begin
        self._evaluator: Any = evaluate
        self._listener: Any = on_round
        self.declared = {
            "strategy": "" if strategy is None else _name_of(strategy),
            "evaluate": evaluate is not None,
            "on_round": on_round is not None,
        }

    def answer(self, event: Event) -> None:
        answer = getattr(self, f"_{event['about']}")(event) or {}
        _core.call("question.answer", question=event["question"], **answer)

    def _begin(self, event: Event) -> None:
        self._beginner(event["number"])

    def _on_round(self, event: Event) -> dict[str, Any] | None:
        try:
            said = self._listener(event["report"], self._whole(event["model"]))
        except Stop:
            return {"finish": True}
        if isinstance(said, bool):
            raise Error(f"on_round returned {said}: to end the run, raise nfsa.Stop")
        if isinstance(said, Mapping):
            raise Error("on_round returned a dict: for metrics in the history, use evaluate=")
        return None

    def _evaluate(self, event: Event) -> dict[str, Any]:
        said = self._evaluator(self._whole(event["model"]))
        if not isinstance(said, Mapping):
            raise Error(f"evaluate must return a dict of metrics, not a {type(said).__name__}")
        metrics, others = numeric_metrics(said)
        if others:
            raise Error(f'evaluate\'s metric "{others[0]}" is not a number')
        return {"metrics": metrics}

    def _step(self, event: Event) -> dict[str, Any]:
        model, strategy = event["model"], self._strategy
        stepped = strategy.step(event["number"], self._view(model), self._view(event["mean"]))
        state = strategy.state() if _is_stateful(strategy) else {}
        return {
            "model": conform(tensors(stepped, "what the strategy's step returns"), model),
            "state": tensors(state, "the strategy's state"),
        }

    def _restore(self, event: Event) -> None:
        if not hasattr(self._strategy, "restore"):
            raise Error("the saved run has a state for its strategy, and this one has no restore")
        self._strategy.restore(self._view(event["model"]))

    def _configure(self, event: Event) -> dict[str, Any]:
        config = event["told"] or {}
        if hasattr(self._strategy, "configure"):
            changed = self._strategy.configure(event["number"], config)
            config.update(changed if isinstance(changed, Mapping) else {})
        return {"told": plain("the strategy's config", config)}


def _is_stateful(strategy: object) -> bool:
    return callable(getattr(strategy, "state", None))


def _name_of(strategy: Any) -> str:
    kind = type(strategy).__name__
    if isinstance(strategy, type):
        raise Error(f"the strategy is the class {strategy.__name__}: give an instance of it")
    if any(hasattr(strategy, method) for method in ("aggregate_fit", "aggregate_train")):
        raise Error(
            f"the strategy {kind} is Flower's, which runs in Flower: see nfsa.flower. Here, name "
            'one such as "fedadam", or give an object with a step method'
        )
    if not callable(getattr(strategy, "step", None)):
        raise Error(f"the strategy, of type {kind}, has no method step(round, model, mean)")
    if _is_stateful(strategy) != hasattr(strategy, "restore"):
        raise Error(f"the strategy {kind} needs both state() and restore(state), or neither")
    return str(getattr(strategy, "name", None) or kind)
