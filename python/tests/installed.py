"""Tries an installed nfsa on any system, with nothing but NumPy beside it.

    python installed.py [FOLDER]

It runs a simulation, and a chartered study across processes by the nfsa command alone. Given the
folder of fl-server and fl-client, it runs the study with those too.
"""

import os
import socket
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

import nfsa

NFSA = Path(sysconfig.get_path("scripts"), "nfsa")
DEADLINE = 300  # seconds
STEP = (1 * 1 + 2 * 2 + 3 * 3) / 6


class Site:
    def __init__(self, number):
        self.number = number

    def fit(self, parameters, config):
        return {"w": parameters["w"] + self.number}, self.number, {}


a, b, c = Site(1), Site(2), Site(3)


def study(folder, server, keeper):
    """Run two rounds, with a program for the server and one for keys and decryptors."""
    folder.mkdir()
    options = {"cwd": folder, "env": {**os.environ, "PYTHONPATH": str(Path(__file__).parent)}}

    def run(*command):
        return subprocess.check_output(command, timeout=DEADLINE, **options)

    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    np.savez(folder / "first.npz", w=np.zeros(1000, np.float32))
    roles = {**dict.fromkeys("abc", "client"), **dict.fromkeys("xyz", "decryptor")}
    roster = [run(keeper, "keygen", "--name", name, "--role", role) for name, role in roles.items()]
    (folder / "roster.txt").write_bytes(b"".join(roster))
    shared = ["--init", "first.npz", "--tls", "--out", "run"]
    terms = ["--roster", "roster.txt", "--rounds", "2", "--server", f"wss://{address}"]
    (folder / "study.charter").write_bytes(run(server, "charter", *terms, *shared))
    assert b"NEW study" in run(keeper, "charter", "study.charter", "--identity", "a.key")

    commands = [[server, "serve", "--listen", address, "--status", "off", *shared]]
    for name, role in roles.items():
        node = [NFSA, "join", f"installed:{name}"] if role == "client" else [keeper, "decrypt"]
        commands.append([*node, "--identity", f"{name}.key"])
    running = [
        subprocess.Popen([*each, "--charter", "study.charter"], **options) for each in commands
    ]
    try:
        assert [process.wait(DEADLINE) for process in running] == [0] * len(running)
    finally:
        for process in running:
            process.kill()
    data = (folder / "run/model.safetensors").read_bytes()  # which ends with the values
    np.testing.assert_allclose(np.frombuffer(data[-4000:], "<f4"), 2 * STEP, rtol=1e-6)


def main(binaries=None):
    with tempfile.TemporaryDirectory() as scratch:
        done = nfsa.simulate([a, b, c], {"w": np.zeros(1000)}, rounds=3, out=Path(scratch, "run"))
        np.testing.assert_allclose(done.model["w"], 3 * STEP, rtol=1e-6)
        study(Path(scratch, "python"), NFSA, NFSA)
        if binaries:
            programs = [Path(binaries, name).resolve() for name in ("fl-server", "fl-client")]
            study(Path(scratch, "go"), *programs)


if __name__ == "__main__":
    main(*sys.argv[1:])
