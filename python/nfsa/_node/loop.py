"""The loop that serves the Go runtime's tasks on the calling thread."""

from typing import Any

from nfsa import _core
from nfsa._core import logs
from nfsa._core.logs import log
from nfsa._core.results import check_whole, conform, numeric_metrics, whole_number
from nfsa._errors import Decline, Error
from nfsa._node.task import Adapter, Pins, Task, Unfit

_UNSENT = "not a number, or over 1,024 of them, or named twice"


def run(config: _core.Handle, client: Adapter | None) -> None:
    """Take part until the run is over: as client, or without one as a decryptor."""
    pins = (client.pins if client else Pins())._asdict()
    node = _core.call(
        "node.start", config=config, decrypt=not client, log_level=logs.level(), **pins
    )["node"]
    warned: set[str] = set()
    try:
        while _step(node, client, warned):
            pass
    finally:
        logs.emit(_core.call("node.stop", node=node)["logs"])
        node.close()


def _step(node: _core.Handle, client: Adapter | None, warned: set[str]) -> bool:
    """Wait a moment, so that Ctrl-C is seen, and do the task if one comes."""
    event = _core.call("node.poll", node=node)
    logs.emit(event["logs"])
    if event["error"]:
        raise Error(event["error"])
    if event["task"] and client:
        task = Task(event["round"], event["parameters"], event["config"] or {}, event["seed"])
        outcome = _attempt(client, event["kind"], task, warned)
        try:
            _core.call("task.finish", task=event["task"], **outcome)
        except Error as refusal:
            _core.call("task.finish", task=event["task"], error=str(refusal))
    return not event["done"]


def _attempt(client: Adapter, kind: str, task: Task, warned: set[str]) -> dict[str, Any]:
    try:
        result = getattr(client, kind)(task)
        warnings = check_whole(result.parameters, task.parameters)
        metrics, others = numeric_metrics(result.metrics)
        warnings += [f'metric "{name}" is {_UNSENT}, so it is never sent' for name in others]
        for warning in warnings:
            if warning not in warned:
                warned.add(warning)
                log.warning("%s", warning)
        return {
            "parameters": conform(result.parameters, task.parameters),
            "num_examples": whole_number(result.num_examples),
            "metrics": metrics,
        }
    except Unfit:
        raise
    except Decline as reason:
        return {"decline": str(reason) or "no reason given"}
    except Error as error:
        return {"error": str(error)}
    except Exception as error:
        log.exception("round %d: the trainer failed; the server is not told why", task.round)
        return {"error": f"the trainer raised {type(error).__name__}"}
