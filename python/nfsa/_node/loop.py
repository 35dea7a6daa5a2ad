"""The loop that serves the Go runtime's tasks on the calling thread."""

import traceback
from typing import Any

from nfsa import _core
from nfsa._core import job, logs
from nfsa._core.examples import Step, pack_examples, step_of
from nfsa._core.logs import log
from nfsa._core.results import check_whole, conform, numeric_metrics, whole_number
from nfsa._errors import Decline, Error
from nfsa._node.task import Adapter, Clipping, Task, Unfit, traits

_UNSENT = "not a number, or over 1,024 of them, or named twice"
_PATIENCE = 3.0  # seconds for a node to take its leave, so that the server does not wait for it


def run(config: _core.Handle, client: Adapter | None) -> None:
    """Take part until the run is over: as client, or without one as a decryptor."""
    node = _core.call(
        "node.start",
        config=config,
        decrypt=not client,
        log_level=logs.level(),
        **(traits(client) if client else {}),
    )["job"]
    job.follow(node, Worker(client, lends=True).do if client else lambda _: None, _PATIENCE)


class Worker:
    """Does a client's tasks, and turns all that can come of one into an outcome for the core."""

    def __init__(self, client: Adapter, name: str = "the trainer", lends: bool = False) -> None:
        self._client, self._name, self._lends = client, name, lends
        self._lent: object = None  # the last outcome, which the core may read until the next task
        self.failure: BaseException | None = None  # the first
        self._warned: set[str] = set()

    def do(self, event: job.Event) -> None:
        """Do the event's task, if it has one."""
        if not event["task"]:
            return
        self._lent, config = None, event["config"] or {}
        model = event.pop("parameters")
        task = Task(event["round"], model, config, event["seed"], event["verified"])
        step = step_of(event["step"]) if event["step"] else None
        before = job.current_task.set(event["task"])
        try:
            # A server sees a client leave, so under a budget nothing in a task may cause that.
            outcome = self._attempt(event["kind"], task, step, may_leave=not event["private"])
        finally:
            job.current_task.reset(before)
        del task, model  # so that the core can free its copy before it reads the outcome
        if self._lends:
            self._lent = outcome
        try:
            _core.call("task.finish", task=event["task"], **outcome)
        except Error as refusal:
            _core.call("task.finish", task=event["task"], error=str(refusal))

    def _attempt(self, kind: str, task: Task, step: Step | None, may_leave: bool) -> dict[str, Any]:
        try:
            if job.should_stop():  # It has waited for a thread.
                raise Decline
            if step and isinstance(self._client, Clipping):
                return pack_examples(self._client.clip_examples(task, step))
            return self._train(kind, task)
        except Decline as reason:
            return {"decline": _text(reason) or "no reason given"}
        except Error as error:
            if may_leave and isinstance(error, Unfit):
                raise
            return {"error": _text(error)}
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            if may_leave and not isinstance(error, Exception):  # such as sys.exit()
                raise
            log.exception("round %d: %s failed; the server is not told why", task.round, self._name)
            traceback.clear_frames(error.__traceback__)  # They may hold a device's memory.
            self.failure = self.failure or error
            return {"error": f"the trainer raised {type(error).__name__}"}

    def _train(self, kind: str, task: Task) -> dict[str, Any]:
        result = getattr(self._client, kind)(task)
        warnings = check_whole(result.parameters, task.parameters)
        metrics, others = numeric_metrics(result.metrics)
        warnings += [f'metric "{name}" is {_UNSENT}, so it is never sent' for name in others]
        for warning in warnings:
            if warning not in self._warned:
                self._warned.add(warning)
                log.warning("%s", warning)
        return {
            "parameters": conform(result.parameters, task.parameters),
            "num_examples": whole_number(result.num_examples),
            "metrics": metrics,
        }


def _text(error: Exception) -> str:
    try:
        return str(error)
    except Exception:  # the trainer's own subclass
        return type(error).__name__
