"""What a SuperNode's operator sets, and what the server hears when that is wrong."""

import fcntl

import pytest
from flower_apps import LegacyApi, MessageApi, initial
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from bench.local_grid import LocalGrid
from nfsa.flower import NFSAMod, nfsa_mod
from nfsa.flower._charter import Charter
from nfsa.flower._messages import envelope

NODE = 1001


def node(notary, *flags, app=None):
    notary.charter(initial(), *flags)
    return notary.swear_in(LocalGrid([app or MessageApi().app([nfsa_mod])]), "a")


def ask(grid, kind, content=None):
    (reply,) = grid.send_and_receive([Message(content or RecordDict(), NODE, kind)])
    return reply


def ask_key(grid, notary):
    fingerprint = Charter(str(notary.path)).fingerprint
    return ask(grid, "train", envelope.seal("key", version=2, charter=fingerprint))


@pytest.mark.parametrize(
    ("change", "told", "logged"),
    [
        ({"nfsa-charter": None}, "settings are wrong", "needs both"),
        ({"nfsa-identity": None}, "settings are wrong", "needs both"),
        ({"nfsa-charter": ""}, "settings are wrong", "nfsa-charter is ''"),
        ({"nfsa-identity": 1}, "settings are wrong", "nfsa-identity is 1"),
        ({"nfsa-ledger-dir": "private"}, "settings are wrong", "give a full path"),
        ({"nfsa_ledger_dir": "/private"}, "settings are wrong", "'nfsa_ledger_dir'"),
        (
            {"nfsa-charter": None, "nfsa-identity": None, "NFSA-Charter": "/private"},
            "settings are wrong",
            "'NFSA-Charter'",
        ),
        ({"nfsa-charter": "HERE/private"}, "cannot read its charter", "private"),
        ({"nfsa-charter": "HERE/roster.txt"}, "cannot read its charter", "roster.txt"),
        ({"nfsa-identity": "HERE/private"}, "cannot read its identity", "private"),
        ({"nfsa-identity": "HERE/stranger.key"}, "not on its charter's roster", "stranger.key"),
    ],
)
def test_a_wrong_setting_fails_closed(notary, caplog, change, told, logged):
    grid = node(notary, "--clear-replies", "query", app=querying_app([nfsa_mod]))
    assert ask(grid, "query").has_content()
    notary.enrol("stranger")
    config = grid.contexts[NODE].node_config
    for key, value in change.items():
        config[key] = value.replace("HERE", str(notary.folder)) if isinstance(value, str) else value
        if value is None:
            del config[key]
    for reply in (
        ask_key(grid, notary),
        ask(grid, "query"),
        ask(grid, "train", envelope.seal("key")),
    ):
        assert told in reply.error.reason
        assert "/" not in reply.error.reason
    assert logged in caplog.text


def test_both_sides_refuse_verified_rounds(notary, caplog):
    grid = node(notary, "--verify")
    with pytest.raises(ValueError, match="verified rounds do not run in Flower, whose strategies"):
        Charter(str(notary.path))
    assert "do not run in Flower" in ask(grid, "train", envelope.seal("key")).error.reason
    assert "nfsa.serve" in caplog.text


@pytest.mark.parametrize("fault", ["damaged", "in use", "no such file"])
def test_the_server_hears_only_that_the_ledger_failed(notary, caplog, fault):
    grid, folder = node(notary), notary.folder / "ledgers"
    folder.mkdir()
    grid.contexts[NODE].node_config["nfsa-ledger-dir"] = str(folder)
    assert ask_key(grid, notary).has_content()
    (ledger,) = folder.glob("*.ledger")
    with open(f"{ledger}.lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the node has let go of it
        if fault != "in use":
            fcntl.flock(lock, fcntl.LOCK_UN)
        if fault == "damaged":
            ledger.write_text("")
        if fault == "no such file":
            folder.rename(notary.folder / "moved")
        assert ask_key(grid, notary).error.reason == "nfsa_mod: its ledger failed"
    assert fault in caplog.text
    assert str(folder) in caplog.text


def querying_app(mods, train_mods=()):
    app = ClientApp(mods=list(mods))

    def reply(message, context):
        return Message(RecordDict({"m": MetricRecord({"rows": 7})}), reply_to=message)

    for register in (app.query(), app.query("columns"), app.train("tune", mods=list(train_mods))):
        register(reply)
    return app


@pytest.mark.parametrize(
    "app", [querying_app([nfsa_mod]), querying_app([], [nfsa_mod])], ids=["app's", "handler's"]
)
def test_only_listed_types_are_answered_wherever_the_mod_is(notary, app):
    assert ask(LocalGrid([app]), "query").content["m"]["rows"] == 7
    grid = node(notary, "--clear-replies", "query.columns", app=app)
    assert ask(grid, "query.columns").content["m"]["rows"] == 7
    assert "clear-replies" in ask(grid, "query").error.reason
    assert ask_key(grid, notary).has_content()  # though it has no function for plain "train"


def test_get_parameters_needs_listing_and_ends_with_training(notary):
    api = LegacyApi()
    content = RecordDict({"getparametersins.config": ConfigRecord()})
    assert (
        "clear-replies"
        in ask(node(notary, app=api.app([nfsa_mod])), "get_parameters", content).error.reason
    )

    notary.charter(list(initial().values()), "--clear-replies", "get_parameters")
    grid = notary.swear_in(api.grid(3), "abc")
    assert ask(grid, "get_parameters", content).has_content()
    api.run(grid, charter=notary.path)
    assert "after training" in ask(grid, "get_parameters", content).error.reason


@pytest.mark.parametrize("term", ["min_threshold", "min_survivors"])
def test_the_mods_own_terms_can_only_tighten(notary, term):
    def reply(least):
        return ask_key(node(notary, app=MessageApi().app([NFSAMod(**{term: least})])), notary)

    assert reply(3).has_content()
    assert "4, but the charter has 3" in reply(4).error.reason


def test_another_charter_is_named(notary):
    grid = node(notary)
    own = Charter(str(notary.path)).fingerprint
    other = Charter(str(notary.charter(initial(), name="other.charter"))).fingerprint
    assert f"has charter {other!r}, and this node has {own!r}" in ask_key(grid, notary).error.reason


def test_a_decryptor_serves_one_run_under_one_charter(notary):
    """A key that had served without a charter could give unlocked answers."""
    grid = MessageApi().grid(1)

    def key(reply):
        return envelope.unseal(reply.content).payload[:32]

    keys = [key(ask(grid, "train", envelope.seal("key")))]
    for name in ("one.charter", "two.charter"):
        notary.charter(initial(), name=name)
        keys.append(key(ask_key(notary.swear_in(grid, "a"), notary)))
    assert key(ask_key(grid, notary)) == keys[-1]
    grid.contexts[NODE].run_id += 1
    assert len({*keys, key(ask_key(grid, notary))}) == 4
