"""Rounds that close at `enough`. A slow node is held, and `pause` fails a server that waits."""

import logging
import time

import numpy as np
import pytest
from flower_apps import (
    LegacyApi,
    MessageApi,
    asked,
    assert_close,
    damaging,
    evaluate,
    fit,
    hold,
    initial,
    plain_mean,
    replies,
    rounds_of,
    step_of,
    steps,
)
from flower_budgets import WIDE, idle, multiplier
from flower_queries import ROWS, queries, rows_of, with_queries
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, RecordDict
from flwr.common import FitIns
from flwr.server import LegacyContext, ServerConfig, SimpleClientManager
from flwr.server.criterion import Criterion
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp.strategy import FedAvg
from flwr.serverapp.strategy.strategy_utils import sample_nodes

from nfsa import Privacy
from nfsa.flower import NFSAWorkflow, SecureStrategy, nfsa_mod, secure_sum

FOUR, FIVE = set(range(1001, 1005)), set(range(1001, 1006))


def sampling(api, nodes, sample=None, kind="FedAvg", **settings):
    """Return a strategy that waits for so many nodes, and samples all or `sample` of them."""
    names = ["min_available_nodes", "min_train_nodes", "min_evaluate_nodes", "fraction_train"]
    if isinstance(api, LegacyApi):
        names = ["min_available_clients", "min_fit_clients", "min_evaluate_clients", "fraction_fit"]
    values = [nodes, 2, 2, sample / nodes] if sample else [nodes, nodes, nodes, 1]
    return api.strategy(kind, **dict(zip(names, values, strict=True)), **settings)


def after_each_sum(grid, action):
    pull = grid.pull_messages

    def pull_and_act(ids):
        replies = pull(ids)
        if any(reply.has_content() and step_of(reply) == "answer" for reply in replies):
            action(steps(grid).count("answer"))
        return replies

    grid.pull_messages = pull_and_act


def warnings(caplog):
    found = (r.getMessage() for r in caplog.records if r.levelno > logging.INFO)
    return [text for text in found if text.startswith("nfsa:")]


def test_three_rounds_go_on_without_the_slow_one_of_five(api, pause, caplog):
    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    api.run(grid, sampling(api, 5))
    assert 3600 in grid.timeouts
    assert "node 1005 gave no upload: it is gone, or too slow" in caplog.text

    caplog.clear()
    grid, strategy = api.grid(5), sampling(api, 5)
    before = {name: v for name, v in vars(strategy).items() if name.startswith("min_")}
    hold(grid, {1005}, "upload")
    got = api.run(grid, strategy, 3, enough=4)
    assert_close(got.arrays, rounds_of(*[range(4)] * 3))
    assert asked(grid, "upload") == [FIVE, FOUR, FOUR]
    assert asked(grid, "answer") == [FOUR] * 3
    assert asked(grid, "key") == [FIVE]
    assert before.items() <= vars(strategy).items()
    _, closing = warnings(caplog)
    assert "left out: 1005 (late in 1 of its 1 rounds, and still busy in 2)" in closing


def test_the_sum_has_the_first_uploads_of_one_pull_and_no_more(api, pause):
    grid = api.grid(7)
    pull, grid.pull_messages = grid.pull_messages, lambda ids: pull(ids)[::-1]
    got = api.run(grid, enough=4)
    assert_close(got.arrays, plain_mean([d.node - 1001 for d in grid.exchanges[1][:4]]))


def test_errors_and_bad_uploads_do_not_count(api, pause, caplog):
    def failing(client, arrays):
        assert client != 0
        return fit(client, arrays)

    grid = api.grid(7, [damaging("upload", lambda data: data[:-1]), nfsa_mod], failing)
    hold(grid, {1006, 1007}, "upload")
    pause(lambda: grid.release(1006))
    got = api.run(grid, enough=4, committee=[1003, 1004, 1005])
    assert_close(got.arrays, plain_mean([2, 3, 4, 5]))
    assert [text[:15] for text in sorted(warnings(caplog))] == [
        "nfsa: node 1001",
        "nfsa: node 1002",
    ]


@pytest.mark.parametrize(("slow", "clients"), [({1004, 1005}, 3), ({1003, 1004, 1005}, 0)])
def test_with_too_few_at_the_timeout_a_round_needs_min_survivors(api, slow, clients, caplog):
    grid = api.grid(5)
    hold(grid, slow, "upload")
    got = api.run(grid, enough=4, timeout=0.01)
    assert_close(got.arrays, plain_mean(range(clients)) if clients else initial().values())
    assert caplog.text.count("gave no upload: it is gone, or too slow") == len(slow)


def test_a_late_upload_is_dropped_and_its_node_is_sampled_again(api, pause):
    def next_is_slow(sums):
        grid.release(1006 - sums)
        hold(grid, {1005 - sums}, "upload")

    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    after_each_sum(grid, next_is_slow)
    got = api.run(grid, rounds=3, enough=4)
    assert asked(grid, "upload") == [FIVE] * 3
    assert_close(got.arrays, rounds_of([0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 3, 4]))
    assert grid.unpulled == 0
    assert steps(grid).count("key") == 1, "a late member has lost its seat"


def test_a_node_is_free_again_when_its_task_expires(api, pause, monkeypatch):
    grid, now = api.grid(5), time.time
    hold(grid, {1005}, "upload")
    after_each_sum(grid, lambda sums: monkeypatch.setattr("time.time", lambda: now() + 150 * sums))
    api.run(grid, rounds=3, enough=4, timeout=100)
    assert {d.request.metadata.ttl for d in grid.exchanges[1]} == {200}
    assert asked(grid, "upload") == [FIVE, FOUR, FIVE]


def test_the_sample_keeps_its_size_and_has_no_busy_node(api, pause):
    grid, busy = api.grid(16), []

    def first_of_each_task(node, request):
        if step_of(request) == "upload" and len(busy) == steps(grid).count("upload"):
            busy.append(node)
            return True
        return False

    grid.slow = first_of_each_task
    api.run(grid, sampling(api, 16, 8), 5, enough=7)
    for number, cohort in enumerate(asked(grid, "upload")):
        assert len(cohort) == 8
        assert not cohort.intersection(busy[:number])
    assert len(busy) == 5


@pytest.mark.parametrize("returns", [True, False])
def test_busy_nodes_are_awaited_if_too_few_are_free(api, returns, pause, monkeypatch, caplog):
    def finish():
        hold(grid, ())
        grid.release(1005)

    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    after_each_sum(grid, lambda _: grid.connected.discard(1001))
    now, waits = time.monotonic, []
    monkeypatch.setattr("time.monotonic", lambda: now() + 30 * len(waits))
    pause(finish if returns else lambda: waits.append(1))
    got = api.run(grid, rounds=2, enough=4, timeout=100)
    assert_close(got.arrays, rounds_of(range(4), range(1, 4 + returns)))
    assert caplog.text.count("going on without 1 nodes that are still busy") == (not returns)


def test_busy_nodes_are_awaited_after_a_round_that_lacked_them(api, pause):
    def failing(client, arrays):
        assert client != 0 or "answer" not in steps(grid)  # from the second round on
        return fit(client, arrays)

    def finish():
        hold(grid, ())
        grid.release(1005)

    grid = api.grid(5, [nfsa_mod], failing)
    hold(grid, {1005}, "upload")
    pause(finish)
    got = api.run(grid, rounds=3, enough=4, min_survivors=4)
    assert asked(grid, "upload") == [FIVE, FOUR, FIVE]
    assert_close(got.arrays, rounds_of(range(4), range(1, 5)))


@pytest.mark.parametrize("masked", [False, True])
def test_evaluation_closes_at_enough(api, masked, pause):
    def slow(node, request):
        return node == 1005 and request.metadata.message_type == "evaluate"

    grid, strategy = api.grid(5), sampling(api, 5, fraction_evaluate=1)
    grid.slow = slow
    got = api.run(grid, strategy, 2, enough=4, mask_evaluation=masked)
    results = [evaluate(client, got.arrays) for client in range(4)]
    for name in ("loss", "accuracy"):
        want = np.average([m[name] for _, m in results], weights=[w for w, _ in results])
        assert got.evaluation[2][name] == pytest.approx(want)
    assert got.evaluation[1]["accuracy"] == pytest.approx(got.evaluation[2]["accuracy"])
    tasks = [e for e in grid.exchanges if step_of(e[0].request) in ("upload", "evaluate")]
    assert [{d.node for d in exchange} for exchange in tasks] == [FIVE, FIVE, FOUR, FOUR]
    assert ("evaluate" in steps(grid)) != masked


def test_a_failed_evaluation_in_clear_does_not_count(api, pause):
    def failing(message, context, call_next):
        assert (context.node_id, step_of(message)) != (1001, "evaluate")
        return call_next(message, context)

    grid = api.grid(5, [nfsa_mod, failing])
    hold(grid, {1005}, "evaluate")
    pause(lambda: grid.release(1005))
    got = api.run(grid, api.strategy(fraction_evaluate=1), enough=4)
    want = np.average([0.1, 0.2, 0.3, 0.4], weights=[51, 52, 53, 54])
    assert got.evaluation[1]["accuracy"] == pytest.approx(want)


@pytest.mark.parametrize(
    ("kind", "strict"),
    [
        ("FedAvg", {"accept_failures": False}),
        ("FaultTolerantFedAvg", {"min_completion_rate_fit": 1}),
    ],
)
def test_a_late_node_is_no_failure(kind, strict, pause):
    api = LegacyApi()
    grid = api.grid(5)
    grid.silent = lambda node, request: node == 1005 and step_of(request) == "upload"
    hold(grid, {1004}, "upload")
    pause(lambda: grid.release(1004))
    got = api.run(grid, api.strategy(kind, **strict), enough=4)
    assert_close(got.arrays, initial().values(), 0)  # Flower has said that a node is gone

    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    got = api.run(grid, api.strategy(kind, **strict), enough=4)
    assert_close(got.arrays, plain_mean(range(4)))


@pytest.mark.parametrize("kind", ["Fixed", "Adaptive"])
def test_flowers_clipping_must_size_its_noise_for_enough(api, kind, pause):
    def wrapper(clients):
        make = getattr(api.strategies, f"DifferentialPrivacyClientSide{kind}Clipping")
        norm = {"clipping_norm": 1e3} if kind == "Fixed" else {"initial_clipping_norm": 1e3}
        return make(api.strategy(), 0, num_sampled_clients=clients, **norm)

    grid = api.grid(5, [nfsa_mod, getattr(api.mods, f"{kind.lower()}clipping_mod")])
    hold(grid, {1005}, "upload")
    with pytest.raises(ValueError, match="num_sampled_clients, which is 5, and enough is 4"):
        api.run(grid, wrapper(5), enough=4)
    assert not grid.exchanges
    assert_close(api.run(grid, wrapper(4), enough=4).arrays, plain_mean(range(4)), 1e-4)


def test_flowers_accountant_is_refused():
    wrapper = MessageApi.strategies.DifferentialPrivacyClientSideFixedClipping(FedAvg(), 1, 1, 4)
    SecureStrategy(wrapper, enough=4)
    wrapper.accountant = object()
    with pytest.raises(ValueError, match=r"accountant of .* needs every sampled client"):
        SecureStrategy(wrapper, enough=4)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"enough": 2}, "enough is 2 and min_survivors is 3"),
        ({"enough": 4, "min_survivors": 5}, "enough is 4 and min_survivors is 5"),
        ({"enough": 4, "privacy": Privacy(8), "corrupt_clients": 3}, "min_survivors is 5"),
        ({"enough": 0}, "enough is 0: it must be a whole number"),
        ({"enough": 0.8}, "enough is 0.8: it must be a whole number"),
    ],
)
def test_too_low_a_number_is_refused_at_once(options, said):
    for make in (NFSAWorkflow, lambda **given: SecureStrategy(FedAvg(), **given)):
        with pytest.raises(ValueError, match=said):
            make(**options)


def test_a_loop_that_would_wait_for_everyone_is_refused():
    secure = SecureStrategy(FedAvg(), enough=4)
    with pytest.raises(ValueError, match=r"enough needs SecureStrategy\.start"):
        secure.configure_train(1, ArrayRecord(), ConfigRecord(), MessageApi().grid(5))


def test_noise_is_sized_and_forecast_for_enough(api, pause, caplog):
    caplog.set_level(logging.INFO)
    grid = api.grid(14, fit=idle)
    hold(grid, range(1011, 1015), "upload")
    options = {"model": WIDE, "privacy": Privacy(1, clip=1), "committee": [1001, 1002, 1003]}
    api.run(grid, **options)
    assert "10 of 14 clients uploaded and min_survivors is 13" in caplog.text

    caplog.clear()
    grid = api.grid(14, fit=idle)
    hold(grid, range(1011, 1015), "upload")
    (noise,) = api.run(grid, enough=10, **options).arrays
    # Ten shares, each sized for 9 survivors less a corrupt one. Its estimate varies by 0.5%.
    assert noise.std() == pytest.approx(multiplier(caplog) * (10 / 8) ** 0.5 / 10, rel=0.035)
    assert "that is for 10 nodes. To wait for more, raise enough" in caplog.text
    assert "than the default" not in caplog.text


def test_a_charters_budget_is_spent_by_a_late_node_too(api, notary, pause, caplog):
    caplog.set_level(logging.INFO)
    model = WIDE if isinstance(api, MessageApi) else [*WIDE.values()]
    terms = ("--epsilon", 8, "--dp-clip", 1, "--min-survivors", 4)
    notary.charter(model, *terms, sites="abcde", rounds=1)
    grid = notary.swear_in(api.grid(5, fit=idle), "abcde")
    hold(grid, {1005}, "upload")
    strategy = sampling(api, 5, model=WIDE)
    (noise,) = api.run(grid, strategy, 1, WIDE, charter=notary.path, enough=4).arrays
    # Four shares, each sized for 4 survivors less a corrupt one.
    assert noise.std() == pytest.approx(multiplier(caplog) * (4 / 3) ** 0.5 / 4, rel=0.035)
    assert caplog.text.count("this node has spent epsilon") == 4
    grid.release(1005)
    ledgers = [path.read_text() for path in notary.folder.glob("*.client.ledger")]
    assert ["noised-uploads 1 unit client" in text for text in ledgers] == [True] * 5


@pytest.mark.parametrize("privacy", [None, Privacy(500)], ids=["exact", "noised"])
def test_a_sum_between_rounds_waits_for_a_node_that_is_still_training(privacy, pause):
    def between(number, arrays):
        if number == 1:
            hold(grid, ())
            pause(lambda: grid.release(1005))
            budget = {"privacy": privacy, "norm": 50} if privacy else {}
            sums.append(secure_sum(grid, queries(grid), like=ROWS, **budget))

    api, sums = MessageApi(), []
    grid = with_queries(api, 5)
    hold(grid, {1005}, "upload")
    first = ArrayRecord({name: Array(a) for name, a in initial().items()})
    strategy = SecureStrategy(sampling(api, 5), enough=4, privacy=privacy)
    strategy.start(grid, first, 3, evaluate_fn=between)
    (result,) = sums
    assert (result.survivors, result.failures) == (5, {})
    assert rows_of(result) == pytest.approx(150, abs=6 * result.noise)
    assert asked(grid, "upload")[:2] == [FIVE, FIVE]
    assert not [reply for reply in replies(grid) if reply.has_error()]


def test_under_a_charter_a_busy_member_keeps_its_seat_and_is_not_awaited(api, notary, pause):
    def sixth_joins(sums):
        grid.connected.add(1006)
        if sums == 2:
            hold(grid, ())
            grid.release(1005)

    model = initial() if isinstance(api, MessageApi) else list(initial().values())
    notary.charter(model, sites="abcde", decryptors="")
    grid = notary.swear_in(api.grid(6), "abcde")
    grid.connected.remove(1006)  # It has no charter, and its arrival starts a roll call.
    hold(grid, {1005}, "upload")
    after_each_sum(grid, sixth_joins)
    options = {"charter": notary.path, "mask_evaluation": True}
    with pytest.raises(ValueError, match="enough is 2 and min_survivors is"):
        api.run(grid, enough=2, **options)
    got = api.run(grid, sampling(api, 5), 3, enough=4, **options)
    assert asked(grid, "upload") == [FIVE, FOUR, FIVE]
    assert asked(grid, "answer") == [FOUR, FOUR, FIVE]
    assert asked(grid, "key")[1] == FOUR | {1006}
    first = [d.node - 1001 for d in grid.exchanges[-2][:4]]
    assert_close(got.arrays, rounds_of(range(4), range(4), first))


def test_a_habit_of_being_late_is_named_once_and_at_the_end(api, pause, caplog):
    late = [1005, 1004, 1005, 1005, 1005, 1005, 1004, 1005]  # 1004 no more than chance has it

    def next_round(sums):
        named.append(caplog.text.count("are habitually left out"))
        grid.release(late[sums - 1])
        hold(grid, late[sums : sums + 1], "upload")

    grid, named = api.grid(5), []
    hold(grid, late[:1], "upload")
    after_each_sum(grid, next_round)
    api.run(grid, rounds=8, enough=4)
    assert named == [0, 0, 0, 0, 0, 1, 1, 1]
    once, closing = warnings(caplog)
    assert "out: 1005 (late in 5 of its 6 rounds). The model learns less from their data" in once
    assert "out: 1005 (late in 6 of its 8 rounds). The model learns less from their data" in closing


def test_a_strategy_with_its_own_loop_closes_at_enough(pause):
    class OwnLoop(FedAvg):
        def start(self, **arguments):
            return super().start(**arguments)

    api = MessageApi()
    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    got = api.run(grid, sampling(api, 5, kind=OwnLoop, fraction_evaluate=1), 2, enough=4)
    assert_close(got.arrays, rounds_of(range(4), range(4)))
    assert asked(grid, "evaluate") == [FOUR] * 2


def test_a_strategy_that_insists_on_every_node_does_not_hang(monkeypatch):
    class Insisting(FedAvg):
        def configure_train(self, server_round, arrays, config, grid):
            nodes, _ = sample_nodes(grid, 5, 5)
            return self._construct_messages(RecordDict({"arrays": arrays}), nodes, "train")

    def a_second_passes(_):
        slept.append(1)
        assert len(slept) < 5

    api, slept, now = MessageApi(), [], time.monotonic
    monkeypatch.setattr("flwr.serverapp.strategy.strategy_utils.sleep", a_second_passes)
    monkeypatch.setattr("time.monotonic", lambda: now() + len(slept))
    grid = api.grid(5)
    hold(grid, {1005}, "upload")
    api.run(grid, api.strategy(Insisting), 2, enough=4)
    assert asked(grid, "upload") == [FIVE, FOUR]


@pytest.mark.parametrize("size", [5, 7])
def test_a_legacy_criterion_still_holds(size, pause):
    class NotLast(Criterion):
        def select(self, client):
            return client.node_id != 1008

    class InOrder(SimpleClientManager):
        def sample(self, num_clients, min_num_clients=None, criterion=None):
            chosen = [c for _, c in sorted(self.clients.items()) if criterion.select(c)]
            return chosen[:num_clients] if len(chosen) >= num_clients else []

    class Choosy(LegacyApi.strategies.FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            clients = client_manager.sample(size, criterion=NotLast())
            return [(client, FitIns(parameters, {})) for client in clients]

    api = LegacyApi()
    grid = api.grid(8)
    hold(grid, {1001}, "upload")
    context = Context(grid.run.run_id, 1, {}, RecordDict(), {})
    legacy = LegacyContext(context, ServerConfig(2), api.strategy(Choosy), InOrder())
    DefaultWorkflow(NFSAWorkflow(enough=4))(grid, legacy)
    first, second = set(range(1001, 1001 + size)), set(range(1002, min(1002 + size, 1008)))
    assert asked(grid, "upload") == [first, second]
