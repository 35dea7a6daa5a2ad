"""Identities and charters, made with the commands that users have."""

import subprocess

import numpy as np
from loopback import DEADLINE


class Notary:
    """Keeps identities, charters and ledgers in one folder."""

    def __init__(self, binaries, folder):
        self.binaries, self.folder = binaries, folder
        self._lines = {}

    def run(self, program, *arguments):
        command = [self.binaries / program, *map(str, arguments)]
        done = subprocess.run(
            command, cwd=self.folder, capture_output=True, text=True, timeout=DEADLINE
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def enrol(self, name, role="client"):
        """Return the roster line of an identity, which is made at first use."""
        if name not in self._lines:
            self._lines[name] = self.run("fl-client", "keygen", "--name", name, "--role", role)
        return self._lines[name]

    def charter(self, model, *flags, sites="abc", decryptors="", rounds=3, name="study.charter"):
        """Return a new charter's path. Its model is a file, a list of arrays, a dict or None."""
        lines = [*map(self.enrol, sites), *(self.enrol(d, "decryptor") for d in decryptors)]
        (self.folder / "roster.txt").write_text("".join(lines))
        if isinstance(model, dict):
            np.savez(self.folder / "first.npz", **model)
        elif isinstance(model, list):
            np.savez(self.folder / "first.npz", *model)
        first = "first.npz" if isinstance(model, dict | list) else model
        init = () if first is None else ("--init", first)
        terms = ("--roster", "roster.txt", *init, "--rounds", rounds, *flags)
        self.path = self.folder / name
        self.path.write_text(self.run("fl-server", "charter", *terms))
        return self.path

    def node_config(self, name):
        """Return what the operator of a SuperNode sets for the last charter."""
        return {"nfsa-charter": str(self.path), "nfsa-identity": str(self.folder / f"{name}.key")}

    def swear_in(self, grid, names):
        """Put a LocalGrid's first nodes under the last charter."""
        for context, name in zip(grid.contexts.values(), names, strict=False):
            context.node_config.update(self.node_config(name))
        return grid
