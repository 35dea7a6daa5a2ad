"""The arrays and metrics in a reply to a query, as the core's tensors and back.

The key "rows" of the record "stats" is the tensor "stats/rows". A record's own "/" and "%" are
percent-encoded. ConfigRecords may hold text, and are no part of a sum.
"""

from collections.abc import Iterator

import numpy as np
from flwr.app import Array, ArrayRecord, MetricRecord, RecordDict

from nfsa._core.tensor import Tensor
from nfsa._errors import Error
from nfsa.flower._messages.arrays import tensors_of


def numbers_of(content: RecordDict) -> list[Tensor]:
    """Return every array and metric, or raise an Error that names one which is no numbers."""
    return [tensor for _, _, tensor in _entries(content)]


def zeros_like(content: RecordDict) -> RecordDict:
    """Return only the names, types and shapes. They are sorted, since an order can tell of data."""
    ordered = RecordDict()
    for name, key, tensor in sorted(_entries(content), key=lambda entry: entry[:2]):
        _put(ordered, content, name, key, np.zeros_like(tensor.numpy()))
    return ordered


def filled(like: RecordDict, totals: list[Tensor]) -> RecordDict:
    """Return the records of `like`, with the totals in place of their values."""
    by_name, content = {total.name: total for total in totals}, RecordDict()
    for name, key, tensor in _entries(like):
        _put(content, like, name, key, by_name[tensor.name].numpy())
    return content


def _entries(content: RecordDict) -> Iterator[tuple[str, str, Tensor]]:
    for name, record in content.items():
        prefix = name.replace("%", "%25").replace("/", "%2F") + "/"
        if isinstance(record, ArrayRecord):
            for t in tensors_of(record):
                yield name, t.name, Tensor(prefix + t.name, t.dtype, t.shape, t.data)
        elif isinstance(record, MetricRecord):
            for key, value in record.items():
                yield name, key, _metric(prefix + key, value)


def _metric(name: str, value: float | list[int] | list[float]) -> Tensor:
    """Name the type, since NumPy would take float64 for some lists of large integers."""
    items = value if isinstance(value, list) else [value]
    if not all(isinstance(item, int) for item in items):
        return Tensor.of(name, np.array(value, np.float64))
    for dtype in (np.int64, np.uint64):
        if all(np.iinfo(dtype).min <= item <= np.iinfo(dtype).max for item in items):
            return Tensor.of(name, np.array(value, dtype))
    raise Error(f"metric {name!r} fits neither int64 nor uint64: give it as floats")


def _put(content: RecordDict, like: RecordDict, name: str, key: str, values: np.ndarray) -> None:
    if name in like.array_records:
        content.array_records.setdefault(name, ArrayRecord())[key] = Array(values)
    else:
        content.metric_records.setdefault(name, MetricRecord())[key] = values.tolist()
