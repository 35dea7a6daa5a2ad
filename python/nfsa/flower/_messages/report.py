"""An app's reply in either of Flower's APIs: read on a node, and written on the server."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from flwr.app import ArrayRecord, ConfigRecord, MetricRecord, RecordDict

from nfsa._errors import Error

# The legacy API's name for the model's record in a request, and the prefix of the reply's records.
LEGACY = {"fitins.parameters": "fitres", "evaluateins.parameters": "evaluateres"}

_OK = 0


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

    def read(self, content: RecordDict) -> Report:
        """Take the report out of a reply's content, leaving there what is no part of it."""
        if self.model in LEGACY:
            return self._read_legacy(content, LEGACY[self.model])
        arrays = None
        if not self.evaluate:
            arrays = content.array_records.pop(_only(content.array_records, "ArrayRecord"))
        record = content.metric_records.pop(_only(content.metric_records, "MetricRecord"))
        metrics = dict(record)
        weight = metrics.pop(self.weight, None)
        if not isinstance(weight, int | float):
            raise Error(f"the reply's MetricRecord needs a number named {self.weight!r}")
        return Report(arrays, weight, metrics)

    def _read_legacy(self, content: RecordDict, prefix: str) -> Report:
        configs, numbers = content.config_records, content.metric_records
        status = configs.pop(f"{prefix}.status")
        if status["code"] != _OK:
            raise RuntimeError(f"the client's status is not OK: {status['message']!r}")
        weight = cast(float, numbers.pop(f"{prefix}.num_examples")["num_examples"])
        metrics = configs.pop(f"{prefix}.metrics")
        if self.evaluate:
            return Report(None, weight, metrics, cast(float, numbers.pop(f"{prefix}.loss")["loss"]))
        return Report(content.array_records.pop(f"{prefix}.parameters"), weight, metrics)

    def write(self, report: Report) -> RecordDict:
        """Return the content of a reply that holds the report, and shares its Arrays."""
        prefix = LEGACY.get(self.model)
        metrics = cast(dict[str, float], report.metrics)
        content = RecordDict()
        if report.arrays is not None:
            name = f"{prefix}.parameters" if prefix else self.model
            content[name] = ArrayRecord(dict(report.arrays))
        if prefix is None:
            content["metrics"] = MetricRecord({**metrics, self.weight: report.weight})
            return content
        content[f"{prefix}.status"] = ConfigRecord({"code": _OK, "message": "Success"})
        content[f"{prefix}.num_examples"] = MetricRecord({"num_examples": report.weight})
        content[f"{prefix}.metrics"] = ConfigRecord({**metrics})
        if report.loss is not None:
            content[f"{prefix}.loss"] = MetricRecord({"loss": report.loss})
        return content


def _only(records: Mapping[str, object], kind: str) -> str:
    if len(records) != 1:
        raise Error(f"the reply must hold exactly one {kind}, as Flower's strategies require")
    return next(iter(records))
