"""A message and a run as typed items, which the core checks against a charter and hashes.

Flower's encodings keep the order of records and of their keys, and an app can see it, so it counts.
"""

import struct
from collections.abc import Mapping
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Metadata, RecordDict

from nfsa.flower._charter import Items, Run, Task

Fields = dict[str, str | bool | int | bytes]


def task_of(metadata: Metadata, fields: Fields, content: RecordDict) -> Task:
    """Describe the app's records, along with the fields of the request to upload, or to sum."""
    names = ("query",) if "query" in fields else ("model", "weight", "squares")
    header = {
        "type": metadata.message_type,
        "group": metadata.group_id,
        "ttl": float(metadata.ttl),
        **{name: fields[name] for name in names},
    }
    records, arrays = [], []
    for name, record in content.items():
        kind = "ConfigRecord" if isinstance(record, ConfigRecord) else "MetricRecord"
        if isinstance(record, ArrayRecord):
            kind = "ArrayRecord"
            arrays += [array.data for array in record.values()]
        records.append({"name": name, "kind": kind, "items": _items(record)})
    return Task(_items(header), records, arrays)


def run_of(context: Context) -> Run:
    """Describe a node's run. Its config travels in no order, so that is sorted."""
    return Run(context.run_id, _items(dict(sorted(context.run_config.items()))))


def _items(values: Mapping[str, object]) -> Items:
    return [{"name": name, **_typed(value)} for name, value in values.items()]


def _typed(value: object) -> dict[str, Any]:
    match value:
        case bool():
            return {"kind": "bool", "text": str(int(value))}
        case int():
            return {"kind": "int", "text": str(int(value))}
        case float():
            return {"kind": "float", "text": struct.pack(">d", value).hex()}
        case str():
            return {"kind": "str", "text": value}
        case bytes():
            return {"kind": "bytes", "text": value.hex()}
        case list():
            return {"kind": "list", "items": [_typed(item) for item in value]}
        case Array():
            about = {"dtype": value.dtype, "shape": [*map(int, value.shape)], "stype": value.stype}
            return {"kind": "Array", "items": _items(about)}
    raise TypeError(f"Flower's records hold no {type(value).__name__}")
