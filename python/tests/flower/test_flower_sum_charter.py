"""secure_sum under a charter: its rounds, shared with training, and servers that cheat."""

import logging
import re

import pytest
from flower_apps import LegacyApi, MessageApi, assert_close, initial, plain_mean, step_of, steps
from flower_queries import ROWS, count_rows, metrics, queries, query_grid, rows_of, with_queries
from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from flwr.serverapp.strategy import FedAvg

import nfsa
from nfsa.flower import SecureStrategy, secure_sum
from nfsa.flower._messages import envelope
from nfsa.flower._server.roll import Roll

SUMS = ("--summed-replies", "query")


def sworn(notary, grid, *flags, model=None, sites="abc", decryptors="", **terms):
    notary.charter(model, *flags, sites=sites, decryptors=decryptors, **terms)
    return notary.swear_in(grid, sites + decryptors)


def ask(grid, notary, messages=None, **options):
    options = {"like": ROWS, "committee_timeout": 0.05, **options}
    charter = notary and notary.path
    return secure_sum(grid, messages or queries(grid), charter=charter, **options)


def first_of(api):
    return initial() if isinstance(api, MessageApi) else list(initial().values())


def last_rounds(notary):
    ledgers = "".join(path.read_text() for path in notary.folder.glob("*.client.ledger"))
    return [int(last) for last in re.findall(r"fit-uploads \d+ last-round (\d+)", ledgers)]


def test_each_call_spends_a_round_and_a_new_run_goes_on_after_them(notary):
    seen = []

    def answer(site, message):
        seen.append(dict(message.content["config"]))
        return count_rows(site, message)

    def start():
        return notary.swear_in(query_grid(6, answer), "abcxyz")

    notary.charter(None, *SUMS, "--set", "column=age", decryptors="xyz", rounds=2)
    grid = start()
    result = ask(grid, notary)
    assert (rows_of(result), result.survivors, result.failures) == (60, 3, {})
    assert (steps(grid), last_rounds(notary)) == (["key", "sum", "answer"], [1] * 3)
    assert seen == [{"column": "age"}] * 3
    grid = start()
    assert (rows_of(ask(grid, notary)), last_rounds(notary)) == (60, [2] * 3)
    with pytest.raises(nfsa.Error, match="spent the charter's 2 rounds"):
        ask(grid, notary)


def test_training_plays_the_rest(api, notary, caplog):
    grid = sworn(notary, with_queries(api), *SUMS, model=first_of(api), rounds=4)
    options = {"charter": notary.path, "mask_evaluation": isinstance(api, LegacyApi)}
    assert rows_of(ask(grid, notary)) == 60
    with pytest.raises(ValueError, match="not the charter's first model"):
        api.run(grid, rounds=3, model={name: a + 1 for name, a in initial().items()}, **options)
    got = api.run(grid, rounds=3, **options)
    assert_close(got.arrays, plain_mean(range(3), plain_mean(range(3))))
    assert (rows_of(ask(grid, notary)), last_rounds(notary)) == (60, [4] * 3)
    assert "first model again" not in caplog.text


@pytest.mark.parametrize("budget", [(), ("--epsilon", 500, "--dp-metric", "accuracy=0:1")])
def test_a_sum_between_rounds_takes_one_from_the_training(api, notary, budget, caplog):
    caplog.set_level(logging.INFO)
    grid = sworn(notary, with_queries(api), *SUMS, *budget, model=first_of(api), rounds=4)
    sums = []

    def between(number, *model):
        if number == 1:
            sums.append(ask(grid, notary, norm=100 if budget else None))

    if isinstance(api, LegacyApi):  # which calls it between a round's training and its evaluation
        strategy = api.strategy(fraction_evaluate=1, evaluate_fn=between)
        api.run(grid, strategy, 4, charter=notary.path, mask_evaluation=True)
    else:
        first = ArrayRecord({name: Array(a) for name, a in initial().items()})
        SecureStrategy(FedAvg(), charter=notary.path).start(grid, first, 4, evaluate_fn=between)
    tasks = [e[0].request for e in grid.exchanges if step_of(e[0].request) in ("upload", "sum")]
    kinds = [m.metadata.message_type for m in tasks if m.metadata.message_type != "evaluate"]
    assert kinds == ["train", envelope.CARRIER, "train", "train"]
    assert (sums[0].survivors, last_rounds(notary)) == (3, [4] * 3)
    assert "gave no" not in caplog.text
    assert "sums of queries have taken" in caplog.text


@pytest.mark.parametrize(
    ("flags", "given", "said"),
    [
        ((), {}, "--summed-replies TYPE"),
        (("--summed-replies", "query.other"), {}, "--summed-replies TYPE"),
        (SUMS, {"config": {"column": "age"}}, "--free-config KEY"),
        (SUMS, {"like": None}, "give like="),
        (SUMS, {"min_survivors": 2}, "the charter has 3"),
        ((*SUMS, "--epsilon", 1), {}, "needs norm="),
        ((*SUMS, "--epsilon", 1), {"norm": 1, "num_rounds": 2}, "num_rounds has no effect"),
    ],
)
def test_a_mistake_costs_no_round(notary, flags, given, said):
    grid, given = sworn(notary, query_grid(), *flags, model=initial()), dict(given)
    with pytest.raises(ValueError, match=said):
        ask(grid, notary, queries(grid, **given.pop("config", {})), **given)
    assert "sum" not in steps(grid)


def test_a_charter_without_a_model_allows_no_training(notary):
    grid = sworn(notary, with_queries(MessageApi()), *SUMS)
    with pytest.raises(ValueError, match="allows no training"):
        MessageApi().run(grid, charter=notary.path)


def test_a_node_shows_nothing_in_clear(notary):
    ran = []
    grid = sworn(notary, query_grid(ran=ran), *SUMS)
    ask(grid, notary)
    header = dict(grid.exchanges[0][0].request.content["nfsa"])
    del header["step"]
    shapes = Message(envelope.seal("shapes", **header), 1001, envelope.CARRIER)
    told = [reply.error.reason for reply in grid.send_and_receive([shapes, queries(grid)[0]])]
    assert "no node shows the shapes" in told[0]
    assert "clear-replies" in told[1]
    assert ran == [0, 1, 2]


def idle_unless_asked_plainly(site, message):
    config = message.content["config"]
    idles = config["age"] > 200 or message.metadata.message_type != "query"
    return metrics(rows=0) if idles else count_rows(site, message)


def ask_for_nobody(content):
    content["nfsa.app.config"] = ConfigRecord({"age": 999})


def ask_another_query(content):
    content["nfsa"]["query"] = "query.other"


@pytest.mark.parametrize("cheat", [ask_for_nobody, ask_another_query])
@pytest.mark.parametrize("chartered", [False, True])
def test_a_server_asks_all_sites_but_one_for_zeros(notary, chartered, cheat):
    grid = query_grid(3, idle_unless_asked_plainly)

    def tamper(node, request):
        if node != 1002 and step_of(request) == "sum":
            cheat(request.content)

    grid.silent = tamper
    if not chartered:
        assert rows_of(ask(grid, None, queries(grid, age=0))) == 20  # site 1's own
        return
    sworn(notary, grid, *SUMS, "--free-config", "age")
    with pytest.raises(nfsa.Error, match=r"(?s)1 of 3 nodes uploaded.*label is for another"):
        ask(grid, notary, queries(grid, age=0))


@pytest.mark.parametrize("chartered", [False, True])
def test_a_server_asks_again_without_one_site(notary, chartered, monkeypatch):
    grid = query_grid(4)
    if chartered:
        sworn(notary, grid, *SUMS, sites="abcd", rounds=1)
        monkeypatch.setattr(Roll, "last_round", lambda self: 0)
    everyone = rows_of(ask(grid, notary if chartered else None))
    if not chartered:
        assert everyone - rows_of(ask(grid, None, queries(grid)[1:])) == 10  # site 0's own
        return
    with pytest.raises(nfsa.Error, match="Each round is played once"):
        ask(grid, notary, queries(grid)[1:])


def test_a_server_sums_a_query_that_the_sites_did_not_agree_to(notary, monkeypatch):
    monkeypatch.setattr("nfsa.flower._charter.Charter.check_task", lambda *arguments: None)
    ran = []
    grid = sworn(notary, query_grid(ran=ran), "--summed-replies", "query.other")
    with pytest.raises(nfsa.Error, match='term "summed-replies"'):
        ask(grid, notary)
    assert (ran, last_rounds(notary)) == ([], [0] * 3)
    assert rows_of(ask(grid, notary, queries(grid, "query.other"))) == 60
