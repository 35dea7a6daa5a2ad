"""A metric or an array that some clients lack costs nothing else."""

import math

import numpy as np
import pytest
from flower_apps import LegacyApi, MessageApi, assert_close, fit, initial, plain_mean


def reporting(*metrics):
    return lambda client, arrays: (fit(client, arrays)[0], client + 1, metrics[client])


@pytest.mark.parametrize("third", [{"auc": math.nan}, {"auc": math.inf}, {}])
def test_a_metric_is_averaged_over_those_who_have_it(api, third, caplog):
    got = api.run(api.grid(3, fit=reporting({"auc": 1.0}, {"auc": 0.25}, third)), rounds=2)
    assert got.train == {1: {"auc": 0.5}, 2: {"auc": 0.5}}
    assert caplog.text.count("mean over the others: ['auc']") == 1


def test_a_metric_that_all_name_and_one_has_reaches_the_strategy_as_nan(api, caplog):
    got = api.run(api.grid(3, fit=reporting({"auc": 0.7}, *[{"auc": math.nan}] * 2)))
    assert math.isnan(got.train[1]["auc"])
    assert "so they are NaN: ['auc']" in caplog.text


def test_an_item_without_a_value_keeps_its_place():
    api = MessageApi()
    lists = [{"recall": [math.nan, value, 1.0]} for value in (1.0, 0.25, math.nan)]
    got = api.run(api.grid(3, fit=reporting(*lists))).train[1]
    np.testing.assert_array_equal(got["recall"], [math.nan, 0.5, 1])


def test_a_legacy_evaluation_survives_a_loss_of_nan(monkeypatch):
    api = LegacyApi()
    metrics = {"loss": math.nan, "accuracy": 0.5}
    monkeypatch.setattr("flower_apps.evaluate", lambda client, arrays: (1, metrics))
    got = api.run(api.grid(3), api.strategy(fraction_evaluate=1), mask_evaluation=True)
    assert got.evaluation[1] == pytest.approx(metrics, nan_ok=True)


@pytest.mark.parametrize(("options", "later"), [({}, 100), ({"max_metrics": 64}, 63)])
def test_room_for_metrics_grows_unless_it_is_set(api, options, later, caplog):
    many = {f"class {i}": 1.0 for i in range(100)}
    got = api.run(api.grid(3, fit=reporting(many, many, many)), rounds=2, **options)
    assert [len(got.train[1]), len(got.train[2])] == [63, later]
    assert "more metrics than there was room for" in caplog.text


def test_a_list_is_whole_or_lost(caplog):
    api, metrics = MessageApi(), {"recall": [float(i) for i in range(100)], "loss": 1.0}
    got = api.run(api.grid(3, fit=reporting(metrics, metrics, metrics)), rounds=2)
    assert got.train == {1: {"loss": 1}, 2: metrics}
    assert "'recall']" in caplog.text


def test_arrays_that_nobody_shares_stay_as_they_were(caplog):
    api = MessageApi()
    model = {**initial(), "bn.num_batches_tracked": np.array(7)}

    def first_only(client, arrays):
        moved, weight, metrics = fit(client, arrays)
        return moved[:1], weight, metrics

    got = api.run(api.grid(3, fit=first_only), model=model).arrays
    (want,) = api.run(api.grid(3, [], first_only), model=model, secure=False).arrays
    assert_close(got, [want, model["b"], np.array(7)])
    assert "still receive it: ['b', 'bn.num_batches_tracked']" in caplog.text


@pytest.mark.parametrize("named", [True, False])
def test_a_short_reply_needs_names(named, caplog):
    def last_is_short(client, arrays):
        moved, weight, metrics = fit(client, arrays)
        return moved[: 1 if client == 3 else 2], weight, metrics

    api = MessageApi() if named else LegacyApi()
    w, b = api.run(api.grid(4, fit=last_is_short)).arrays
    assert_close([w, b], [plain_mean(range(4 if named else 3))[0], plain_mean(range(3))[1]])
    assert ("lists 1 of the model's 2 arrays" in caplog.text) != named
