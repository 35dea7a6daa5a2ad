"""Runs on loopback in which each process has a version of its own."""

import shlex
import sys

from loopback import Loopback
from sites import EXAMPLES, RATE, SITES


class Runs(Loopback):
    def __init__(self, folder):
        super().__init__(None, folder)

    def launch(self, version, program, *arguments):
        return self.start(*version.command(program), *arguments, env=version.env)

    def server_of(self, version, *flags, status="off"):
        own = ("--listen", "127.0.0.1:0", "--status", status, "--out", self.out)
        self.server = self.launch(version, "fl-server", "serve", *own, *flags)
        self.url = self.server.expect(r"^Server +(wss?://\S+)\s")[1]

    def new_run(self, version, rounds, *flags):
        """Start a server for the sites, one of which it asks for the first model."""
        task = ("--min-clients", len(SITES), "--set", f"rate={RATE}")
        self.server_of(version, "--rounds", rounds, *task, *flags)

    def node(self, version, program, *arguments):
        return self.launch(version, program, *arguments, "--server", self.url, "--patience", "20s")

    def site(self, version, program, number, *flags):
        if program == "nfsa":
            train = ("join", f"sites:{['first', 'second', 'third'][number]}")
        else:
            command = shlex.join([sys.executable, "-m", "exec_trainer", str(number)])
            train = ("train", "--exec", command)
        return self.node(version, program, *train, "--name", f"site-{number}", *flags)

    def sites(self, version, program):
        return [self.site(version, program, number) for number in SITES]

    def assert_like(self, expected):
        history = self.history()
        for number, line in enumerate(history, 1):
            assert (line["round"], line["status"]) == (number, "ok"), line
            assert (line["clients"], line["num_examples"]) == (len(SITES), sum(EXAMPLES)), line
        expected.assert_model(self.model())
        expected.assert_metrics(
            [line["metrics"] for line in history],
            [line["evaluation"]["metrics"] for line in history],
        )

    def masked(self):
        """Return whether a committee unmasked the sum, for each training and each evaluation."""
        return [
            "committee" in part for line in self.history() for part in (line, line["evaluation"])
        ]
