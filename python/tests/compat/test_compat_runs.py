"""Nodes of one version train on a server of the other."""

import numpy as np
import pytest
from sites import PRECISION, SITES, Expected, Tuner, initial

pytestmark = pytest.mark.compat

ROUNDS = 3  # the first finds the ranges, and the others use them


@pytest.mark.parametrize("secagg", ["nfsa", "none"])
@pytest.mark.parametrize("program", ["fl-client", "nfsa"])
def test_sites_reach_their_mean(runs, sides, program, secagg):
    server, clients = sides
    runs.new_run(server, ROUNDS, "--secagg", secagg)
    runs.finish(runs.sites(clients, program))
    runs.assert_like(Expected(ROUNDS))
    assert set(runs.masked()) == {secagg == "nfsa"}


def test_both_versions_share_a_sum_and_a_committee(runs, sides, released):
    """All the decryptors must answer, and the identities and the roster are the release's."""
    server, other = sides
    members = [(server, "fl-client"), (other, "fl-client"), (other, "nfsa"), (server, "nfsa")]
    names = [("client", f"site-{i}") for i in SITES]
    names += [("decryptor", f"member-{i}") for i in range(len(members))]
    roster = [
        released.run("fl-client", "keygen", "--role", role, "--name", name, cwd=runs.folder)
        for role, name in names
    ]
    (runs.folder / "roster.txt").write_text("".join(roster))

    committee = ("--decryptors", len(members), "--threshold", len(members))
    runs.new_run(server, ROUNDS, "--tls", "--roster", "roster.txt", *committee)
    pin = runs.server.expect(r"^Certificate +(sha256:\S+)\s")[1]

    def pins(name):
        return "--certificate", pin, "--roster", "roster.txt", "--identity", f"{name}.key"

    nodes = [
        runs.node(*member, "decrypt", *pins(f"member-{i}")) for i, member in enumerate(members)
    ]
    runs.await_nodes("decryptor", len(members))
    nodes += [runs.site(*members[i], i, *pins(f"site-{i}")) for i in SITES]
    runs.finish(nodes)
    runs.assert_like(Expected(ROUNDS))
    assert {line["committee"]["answers"] for line in runs.history()} == {len(members)}


def test_a_released_client_may_be_late(runs, current, released):
    runs.new_run(current, ROUNDS, "--enough", len(SITES), "--min-clients", len(SITES) + 1)
    slow = runs.node(released, "nfsa", "join", "sites:slow", "--name", "slow")
    runs.finish(runs.sites(released, "nfsa"))
    runs.assert_like(Expected(ROUNDS))
    assert [(line["left_out"], line["committee"]["answers"] >= 3) for line in runs.history()] == [
        (["slow"], True)
    ] * ROUNDS
    (runs.folder / "over").touch()
    slow.wait()


@pytest.mark.parametrize("old", [0, 1])
def test_a_frozen_tensor_thaws_with_a_released_site_or_without(runs, current, released, old):
    runs.new_run(current, 5)
    versions = [released] * old + [current] * (len(SITES) - old)
    join = [("nfsa", "join", f"sites:tuner{i}", "--name", f"site-{i}") for i in SITES]
    runs.finish([runs.node(version, *words) for version, words in zip(versions, join, strict=True)])
    runs.assert_like(Expected(5, kind=Tuner))
    assert ("a second sum has fetched them" in runs.server.output()) == (old == 0)


def test_a_compact_run_takes_released_decryptors_but_no_released_site(runs, current, released):
    runs.new_run(current, ROUNDS, "--compact", "--decryptors", 1)
    assert "upgrade nfsa" in runs.site(released, "fl-client", 0).wait(1)
    member = runs.node(released, "fl-client", "decrypt")
    runs.await_nodes("decryptor", 1)
    model = runs.finish([member, *runs.sites(current, "fl-client")])
    want = Expected(ROUNDS).model["weight"]
    assert np.std(model["weight"] - want) < 0.15 * np.std(want - initial()["weight"])

    flags = ("--listen", "127.0.0.1:0", "--status", "off", "--out", runs.out, "--resume")
    (runs.out / "resume.toml").unlink()  # whose unknown flag would stop the release first
    assert "upgrade nfsa" in runs.launch(released, "fl-server", "serve", *flags).wait(1)


def train_digits(runs, server, clients, *flags):
    settings = ("--model", "cnn", "--lr", 0.02, "--batch-size", 25, "--seed", 5)
    runs.server_of(server, "--rounds", 1, "--min-clients", 3, *settings, *flags)
    return runs.finish([runs.node(clients, "fl-client", "train", "--shard", i) for i in range(3)])


def test_built_in_trainers_take_the_other_servers_settings(runs, sides):
    """The mean to reach is that of a plain run in which the server has the clients' version."""
    server, clients = sides
    want = train_digits(runs, clients, clients, "--secagg", "none")
    runs.out = runs.folder / "mixed"
    got = train_digits(runs, server, clients)
    assert got.keys() == want.keys()
    for name in want:
        # One epoch moves no value by as much as 1, and another rate moves them far more than this.
        np.testing.assert_allclose(got[name], want[name], rtol=0, atol=PRECISION, err_msg=name)


def test_a_mean_that_is_a_little_off_is_noticed(runs, current):
    runs.new_run(current, ROUNDS)
    runs.finish(runs.sites(current, "nfsa"))
    with pytest.raises(AssertionError, match="Not equal to tolerance"):
        runs.assert_like(Expected(ROUNDS, lambda number, name, change: 1.01 * change))
