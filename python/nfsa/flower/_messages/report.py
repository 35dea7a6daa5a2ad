"""An app's reply in either of Flower's APIs: read on a node, and written on the server."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar, cast

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from nfsa._errors import Error
from nfsa.flower._messages.arrays import widening
from nfsa.flower._messages.envelope import Records

# The legacy API's name for the model's record in a request, and the prefix of the reply's records.
LEGACY = {"fitins.parameters": "fitres", "evaluateins.parameters": "evaluateres"}

_OK = 0
_Record = TypeVar("_Record", ArrayRecord, MetricRecord, ConfigRecord)


@dataclass(frozen=True, repr=False)
class Report:
    """What training or evaluation gave: on one client, or on average."""

    arrays: ArrayRecord | None  # None after an evaluation
    weight: float
    metrics: Mapping[str, object]
    loss: float | None = None  # only a legacy evaluation keeps it apart from the metrics


@dataclass(frozen=True)
class Form:
    """Where an app keeps the parts of a report."""

    model: str  # the name of the model's record
    weight: str  # the key of the weight in a Message-API reply
    evaluate: bool

    def read(self, content: Records) -> Report:
        """Take the report out of a reply's content, leaving there what is no part of it."""
        if self.model in LEGACY:
            return self._read_legacy(content, LEGACY[self.model])
        arrays = None if self.evaluate else _take_only(content, ArrayRecord)
        metrics = dict(_take_only(content, MetricRecord).items())
        weight = metrics.pop(self.weight, None)
        if not isinstance(weight, int | float):
            raise Error(f"the reply's MetricRecord needs a number named {self.weight!r}")
        return Report(arrays, weight, metrics)

    def _read_legacy(self, content: Records, prefix: str) -> Report:
        status = _take(content, f"{prefix}.status", ConfigRecord)
        if status["code"] != _OK:
            raise RuntimeError(f"the client's status is not OK: {status['message']!r}")
        weight = cast(float, _take(content, f"{prefix}.num_examples", MetricRecord)["num_examples"])
        metrics = _take(content, f"{prefix}.metrics", ConfigRecord)
        if self.evaluate:
            loss = cast(float, _take(content, f"{prefix}.loss", MetricRecord)["loss"])
            return Report(None, weight, metrics, loss)
        return Report(_take(content, f"{prefix}.parameters", ArrayRecord), weight, metrics)

    def write(self, report: Report) -> RecordDict:
        """Return the content of a reply for a strategy, which shares the report's data."""
        prefix = LEGACY.get(self.model)
        metrics = cast(dict[str, float], report.metrics)
        content = RecordDict()
        if report.arrays is not None:
            name = f"{prefix}.parameters" if prefix else self.model
            content[name] = widening(ArrayRecord(dict(report.arrays)))
        if prefix is None:
            content["metrics"] = MetricRecord({**metrics, self.weight: report.weight})
            return content
        content[f"{prefix}.status"] = ConfigRecord({"code": _OK, "message": "Success"})
        content[f"{prefix}.num_examples"] = MetricRecord({"num_examples": report.weight})
        content[f"{prefix}.metrics"] = ConfigRecord({**metrics})
        if report.loss is not None:
            content[f"{prefix}.loss"] = MetricRecord({"loss": report.loss})
        return content


def _take(content: Records, name: str, kind: type[_Record]) -> _Record:
    record = content.pop(name)
    if not isinstance(record, kind):
        raise KeyError(name)
    return record


def _take_only(content: Records, kind: type[_Record]) -> _Record:
    names = [name for name, record in content.items() if isinstance(record, kind)]
    if len(names) != 1:
        raise Error(
            f"the reply must hold exactly one {kind.__name__}, as Flower's strategies require"
        )
    return _take(content, names[0], kind)
