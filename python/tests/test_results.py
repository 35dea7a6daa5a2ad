"""What trainers return, in the forms that real ones use."""

from decimal import Decimal

import numpy as np
import pytest

import nfsa
from nfsa._core.results import check_whole, conform, numeric_metrics, whole_number
from nfsa._core.tensor import Tensor


def tensors(**arrays):
    return [Tensor.of(name, array) for name, array in arrays.items()]


def test_conform_rounds_to_the_models_dtypes():
    model = tensors(w=np.zeros(2, "float32"), n=np.int64(0), small=np.zeros(2, "int8"))
    w, n, small = conform(tensors(w=[0.1, 1e-50], n=[2.6], small=[300, -300]), model)
    np.testing.assert_array_equal(w.numpy(), np.float32([0.1, 0]), strict=True)
    np.testing.assert_array_equal(n.numpy(), np.int64(3), strict=True)
    assert small.numpy().tolist() == [127, -128]


def test_conform_keeps_tied_weights_equal():
    tied = np.float32([0.1, 0.2])
    wte, head = conform(tensors(wte=tied, head=tied), tensors(wte=np.zeros(2, "float16")))
    np.testing.assert_array_equal(head.numpy(), wte.numpy(), strict=True)


def test_conform_never_reshapes_more_than_one_value():
    (w,) = conform(tensors(w=np.zeros((2, 3))), tensors(w=np.zeros((3, 2))))
    assert w.shape == (2, 3)


def test_integers_hide_neither_nan_nor_fractions():
    model = tensors(n=np.zeros(2, int))
    with pytest.raises(nfsa.Error, match='"n" holds a NaN'):
        conform(tensors(n=[1, np.nan]), model)
    with pytest.raises(nfsa.Error, match=r'"n" is int64 .* has fractions'):
        check_whole(tensors(n=[1, 0.5]), model)
    check_whole(tensors(n=[1.0, -2.0]), model)


def test_a_lone_integer_is_rounded_with_a_warning_unless_it_counts_batches():
    model = tensors(b=np.int64(0), **{"bn.num_batches_tracked": np.int64(0)})
    (warning,) = check_whole([Tensor.of(t.name, 0.4) for t in model], model)
    assert 'tensor "b" is int64' in warning


def test_metrics():
    numbers, others = numeric_metrics(
        {"a": np.float32(0.5), "b": np.True_, "c": np.array(2), "d": [1, np.int8(2)]}
        | {"e": np.ones(1), "loss": np.ones((1, 1)), "grid": np.eye(2)[:1], "f": Decimal(3)}
        | {"report": {"cat": {"f1": np.longdouble(4)}}, "huge": 10**400, "d.0": 2}
        | {"site": "Oslo", "raw": b"\x01", "words": ["x"], "z": 1j, "predictions": np.zeros(5000)}
    )
    assert numbers == (
        {"a": 0.5, "b": 1, "c": 2, "d.0": 1, "d.1": 2, "e.0": 1, "loss": 1, "f": 3}
        | {"grid.0.0": 1, "grid.0.1": 0, "report.cat.f1": 4, "huge": np.inf}
    )
    assert others == ["d.0", "site", "raw", "words", "z", "predictions"]


@pytest.mark.parametrize("nothing", [None, np.nan, np.ma.masked, np.ma.masked_all(2).mean()])
def test_a_metric_without_a_value_is_nan(nothing):
    assert np.isnan(numeric_metrics({"auc": nothing})[0]["auc"])


@pytest.mark.parametrize("count", [7, 7.0, np.int32(7), np.array(7)])
def test_counts_of_any_type(count):
    assert whole_number(count) == 7


@pytest.mark.parametrize("count", [-1, 0.5, float("nan"), float("inf"), "7", None, 2**70])
def test_counts_that_are_none(count):
    with pytest.raises(nfsa.Error, match="num_examples must be a whole number"):
        whole_number(count)
