"""secure_sum without a charter or a budget: what comes back, what leaves a node, and what fails."""

from fractions import Fraction

import numpy as np
import pytest
from flower_apps import assert_close, plain_mean, replies, step_of, steps
from flower_queries import (
    ROWS,
    arrays,
    count_rows,
    metrics,
    queries,
    query_app,
    query_grid,
    replying,
    rows_of,
    with_queries,
)
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

import nfsa
from bench.local_grid import LocalGrid
from nfsa.flower import NFSAMod, nfsa_mod, secure_sum
from nfsa.flower._messages import envelope


def total(*contents, **options):
    grid = replying(*contents)
    return secure_sum(grid, queries(grid), **options).content["stats"]


def reasons(grid):
    return [reply.error.reason for reply in replies(grid) if reply.has_error()]


def test_the_records_come_back_summed():
    def answer(site, message):
        table = ArrayRecord([np.full((2, 3), site, np.float32), np.array(site)])
        stats = {"rows": site + 1, "sum": site / 4, "bins": [site, 1], "none": [], "b/c": [0.5]}
        twin = MetricRecord({"c": message.content["config"]["step"] * site})
        return RecordDict({"table": table, "a": MetricRecord(stats), "a/b": twin})

    grid = query_grid(4, answer)
    result = secure_sum(grid, queries(grid, "query.other", step=10))
    assert (result.survivors, result.failures, result.noise, result.epsilon) == (4, {}, 0, None)
    want = {"b/c": [2.0], "bins": [6, 4], "none": [], "rows": 10, "sum": 1.5}
    assert repr(dict(result.content["a"])) == repr(want)  # which tells 1 from 1.0
    assert dict(result.content["a/b"]) == {"c": 60}
    table, scalar = result.content["table"].to_numpy_ndarrays()
    np.testing.assert_array_equal(table, np.full((2, 3), 6.0), strict=True)
    np.testing.assert_array_equal(scalar, np.array(6, np.int64), strict=True)
    assert steps(grid) == ["key", "shapes", "sum", "answer"]


def test_floats_of_any_size_are_the_exact_sum_rounded_once():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 400)) * 10.0 ** rng.integers(-300, 300, (3, 400))
    values[1, :100] = -values[0, :100]
    values[:, 100:200] = rng.normal(size=(3, 100))
    want = [float(sum(map(Fraction, column))) for column in values.T]
    assert total(*(arrays(x=row) for row in values))["x"].numpy().tolist() == want
    assert total(*(metrics(x=row.tolist()) for row in values))["x"] == want


@pytest.mark.parametrize(
    ("dtype", "value", "wider"),
    [
        (np.bool_, True, np.int64),
        (np.int8, -128, np.int64),
        (np.uint32, 2**32 - 1, np.int64),
        (np.int64, -(2**61) - 1, np.int64),
        (np.int64, 2**62 + 1, np.uint64),
        (np.uint64, 2**62 + 1, np.uint64),
        (np.float16, 65504, np.float64),
        (np.float32, 2.0**127, np.float64),
    ],
)
def test_an_array_is_widened(dtype, value, wider):
    got = total(*[arrays(x=np.array([value], dtype))] * 3)["x"].numpy()
    assert (got.dtype, got.tolist()) == (wider, [3 * value])


def test_large_integers_among_the_metrics_are_exact():
    got = total(metrics(x=[2**63 + 1, 1]), metrics(x=[-1, 1]), metrics(x=[2**62 + 1, 1]))
    assert got["x"] == [2**63 + 2**62 + 1, 3]


@pytest.mark.parametrize("value", [2**63 - 1, -(2**63), 1e308])
def test_a_sum_beyond_every_type_is_refused(value):
    with pytest.raises(nfsa.Error, match=r'"stats/x" (fits neither|is beyond)'):
        total(*[metrics(x=value)] * 3)


@pytest.mark.parametrize("declared", [False, True])
def test_a_zero_beside_a_half(declared):
    contents = metrics(x=0, y=[0, 1]), metrics(x=0.5, y=[0.5, 1.0]), metrics(x=1, y=[1, 1])
    like = contents[0] if declared else None
    assert dict(total(*contents, like=like)) == {"x": 1.5, "y": [1.5, 3.0]}
    contents = arrays(x=[0]), arrays(x=[0.5]), arrays(x=[True])
    assert total(*contents, like=contents[0] if declared else None)["x"].numpy() == [1.5]


def test_one_node_shows_only_its_names_types_and_shapes():
    secret, ran = 0x5EC2E7, []
    content = metrics(z=secret, a=[float(secret)])
    content["table"] = ArrayRecord({"x": Array(np.array([secret], np.int32))})
    content["note"] = ConfigRecord({"who": "the patient"})
    grid = replying(content, content, content, ran=ran)
    result = secure_sum(grid, queries(grid))
    assert ran == [0, 0, 1, 2]
    assert list(result.content) == ["stats", "table"]

    (shown,) = [r.content for r in replies(grid) if step_of(r) == "shapes"]
    assert list(shown) == ["nfsa.app.stats", "nfsa.app.table", "nfsa"]
    assert list(shown["nfsa.app.stats"].items()) == [("a", [0.0]), ("z", 0)]
    assert shown["nfsa.app.table"]["x"].numpy().tolist() == [0]
    for reply in replies(grid):
        if step_of(reply) != "shapes":
            assert set(reply.content) == {"nfsa", "nfsa.payload"}


def test_with_like_no_node_shows_shapes_and_its_values_stay_on_the_server():
    grid = query_grid()
    assert rows_of(secure_sum(grid, queries(grid), like=metrics(rows=999))) == 60
    assert steps(grid) == ["key", "sum", "answer"]
    assert set(grid.exchanges[1][0].request.content) == {"nfsa", "nfsa.payload"}


def test_showing_the_shapes_leaves_the_apps_state_and_its_lifespan_runs():
    app = ClientApp(mods=[nfsa_mod])

    @app.lifespan()
    def _(context):
        calls = context.state.get("calls", {"n": 0})["n"]
        context.state["calls"] = MetricRecord({"n": calls + 1})
        yield

    @app.query()
    def _(message, context):
        return Message(metrics(rows=context.state["calls"]["n"]), reply_to=message)

    grid = LocalGrid([app] * 3)
    messages = queries(grid)
    assert [rows_of(secure_sum(grid, messages)) for _ in range(2)] == [3, 6]


def test_tables_with_a_row_for_each_event_are_not_summed():
    """Three are alike by chance, and their sum would mean nothing."""
    grid = replying(*(arrays(times=np.arange(rows)) for rows in (7, 7, 7, 7351)))
    with pytest.raises(nfsa.Error, match="replies differ in their names or shapes") as failure:
        secure_sum(grid, queries(grid))
    assert "answer" not in steps(grid)
    assert "7351" not in str(failure.value)


def fail(error):
    raise error


@pytest.mark.parametrize(
    ("odd", "told", "logged"),
    [
        (lambda: metrics(rows=[1, 2]), "names and shapes", "has the shape [2]"),
        (lambda: metrics(rows=1, secret=1), "names and shapes", "stats/secret"),
        (lambda: RecordDict({"c": ConfigRecord({"rows": "secret"})}), "names and shapes", "lacks"),
        (lambda: metrics(rows=np.nan), "a NaN or an infinity", "stats/rows"),
        (lambda: metrics(rows=-np.inf), "a NaN or an infinity", "stats/rows"),
        (lambda: metrics(secret=2**64), "unfit type", "neither int64 nor uint64"),
        (lambda: arrays(secret=["text"]), "unfit type", "secret"),
        (lambda: fail(KeyError("secret")), "only in the node's log", "secret"),
        (lambda: fail(nfsa.Error("secret")), "only in the node's log", "secret"),
        (lambda: fail(nfsa.Decline("closed today")), "closed today", "closed today"),
    ],
)
def test_a_node_that_fails_is_left_out_and_named(odd, told, logged, caplog):
    grid = query_grid(4, lambda site, message: odd() if site == 0 else count_rows(site, message))
    result = secure_sum(grid, queries(grid), like=ROWS)
    assert (rows_of(result), result.survivors, list(result.failures)) == (90, 3, [1001])
    assert told in result.failures[1001]
    assert "secret" not in result.failures[1001]
    assert logged in caplog.text


@pytest.mark.parametrize("silent", [False, True])
def test_the_next_node_shows_the_shapes_if_the_first_cannot(silent):
    grid = query_grid(4, lambda site, message: count_rows(site, message) if site else 1 / 0)
    grid.silent = lambda node, request: silent and node == 1001 and step_of(request) != "key"
    result = secure_sum(grid, queries(grid))
    assert (rows_of(result), list(result.failures)) == (90, [1001])
    assert steps(grid)[:4] == ["key", "shapes", "shapes", "sum"]


def test_a_node_without_the_mod_never_runs_the_query():
    ran = []
    grid = LocalGrid([query_app(mods=[], ran=ran), *[query_app()] * 3])
    (plain,) = grid.send_and_receive([Message(envelope.seal("key"), 1001, "query")])
    assert (plain.content["stats"]["rows"], ran.pop()) == (10, 0)  # under the query's own type

    result = secure_sum(grid, queries(grid))
    assert (rows_of(result), ran) == (90, [])
    assert "lacks nfsa_mod" in result.failures[1001]


def test_a_reply_in_clear_is_not_added():
    grid = LocalGrid([lambda message, _: Message(ROWS, reply_to=message), *[query_app()] * 3])
    result = secure_sum(grid, queries(grid))
    assert (result.survivors, "replied in the clear" in result.failures[1001]) == (3, True)


def test_too_few_survivors():
    grid = query_grid()
    with pytest.raises(nfsa.Error, match="reach 2 nodes that can reply, and min_survivors is 3"):
        secure_sum(grid, queries(grid)[:2])
    assert not grid.exchanges
    grid.silent = lambda node, request: node == 1003 and step_of(request) == "sum"
    with pytest.raises(nfsa.Error, match=r"2 of 3 nodes uploaded.*\n  node 1003: it is gone"):
        secure_sum(grid, queries(grid))
    assert "answer" not in steps(grid)
    grid.silent = lambda node, request: node == 1003 and step_of(request) == "answer"
    with pytest.raises(nfsa.Error, match="2 of 3 decryptors answered"):
        secure_sum(grid, queries(grid))


def test_a_query_that_the_app_lacks():
    grid = query_grid()
    with pytest.raises(nfsa.Error, match=r"has no function for 'query\.typo'"):
        secure_sum(grid, queries(grid, "query.typo"))


@pytest.mark.parametrize("insists", [False, True])
def test_a_node_can_insist_on_masked_queries(insists):
    grid = query_grid(mods=[NFSAMod(mask_queries=insists)])
    assert rows_of(secure_sum(grid, queries(grid))) == 60
    for kind in ("query", "query.other"):
        reply = grid.send_and_receive(queries(grid, kind))[0]
        assert "use nfsa.flower.secure_sum" in reply.error.reason if insists else reply.content


def test_the_terms_of_the_querys_own_mod_hold():
    app = ClientApp()
    app.train(mods=[nfsa_mod])(lambda message, context: message)
    app.query(mods=[NFSAMod(min_survivors=4)])(lambda message, _: Message(ROWS, reply_to=message))
    grid = LocalGrid([app] * 4)
    assert secure_sum(grid, queries(grid), min_survivors=4).survivors == 4
    with pytest.raises(nfsa.Error, match="accepts no less than 4"):
        secure_sum(grid, queries(grid))


@pytest.mark.parametrize(("kind", "query"), [("train", "query"), (envelope.CARRIER, "train")])
def test_only_a_query_is_summed(kind, query):
    """Under a budget the mod runs the function of the message's type, which must not be train's."""
    ran, app = [], query_app()
    app.train()(lambda message, context: ran.append("train") or Message(ROWS, reply_to=message))
    grid = LocalGrid([app] * 3)
    request = envelope.seal("shapes", version=envelope.QUERIES, query=query)
    (reply,) = grid.send_and_receive([Message(request, 1001, kind)])
    assert ("must c" in reply.error.reason, ran) == (True, [])


def test_sums_before_and_after_training_have_labels_of_their_own(api):
    grid = with_queries(api)
    assert rows_of(secure_sum(grid, queries(grid))) == 60
    assert_close(api.run(grid).arrays, plain_mean(range(3)))
    assert [rows_of(secure_sum(grid, queries(grid))) for _ in range(2)] == [60, 60]
    uploads = [envelope.unseal(r.content).payload for r in replies(grid) if step_of(r) == "sum"]
    assert len({upload[5:37] for upload in uploads}) == 3

    # The first request, but about another upload.
    asked = next(d.request for e in grid.exchanges for d in e if step_of(d.request) == "answer")
    sealed = envelope.unseal(asked.content)
    other = sealed.payload[:-1] + bytes([sealed.payload[-1] ^ 1])
    request = envelope.seal("answer", other, version=envelope.QUERIES, query="query")
    grid.send_and_receive([Message(request, 1001, envelope.CARRIER)])
    assert "already answered another survivor set" in reasons(grid)[-1]


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda m: {"messages": [*m, m[0]]}, "count twice"),
        (lambda m: {"messages": [Message(ROWS, 1001, "train")]}, "takes one"),
        (lambda m: {"messages": [*m[1:], Message(ROWS, 1001, "query.other")]}, "takes one"),
        (lambda m: {"messages": [1001]}, "messages such as"),
        (lambda m: {"like": {"rows": 0}}, "like is a dict"),
        (lambda m: {"like": RecordDict()}, "no numbers"),
        (lambda m: {"like": arrays(x=np.zeros(100_001))}, "more than 100000 numbers"),
        (lambda m: {"norm": 1}, "norm has no effect"),
        (lambda m: {"num_rounds": 2}, "num_rounds has no effect"),
        (lambda m: {"min_survivors": 1}, "at least 2"),
        (lambda m: {"timeout": 0}, "timeout is 0"),
    ],
)
def test_a_wrong_argument_is_refused_before_anything_is_sent(change, said):
    grid = query_grid()
    with pytest.raises((ValueError, TypeError), match=said):
        secure_sum(grid, **{"messages": queries(grid), **change(queries(grid))})
    assert not grid.exchanges
