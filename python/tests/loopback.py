"""A real fl-server on loopback, with nodes as processes or as threads of the test."""

import contextlib
import json
import os
import random
import re
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from pathlib import Path

import ml_dtypes
import numpy as np
from safetensors.numpy import load_file, save_file

import nfsa

ROOT = Path(__file__).resolve().parents[2]
DEADLINE = 180  # seconds; only a failing test waits this long

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = ["bool", *INTEGERS, "float16", ml_dtypes.bfloat16, "float32", "float64"]


class Process:
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("wb") as output:
            self.popen = subprocess.Popen(
                [str(word) for word in command], stdout=output, stderr=output, **options
            )

    def output(self):
        return self.log.read_text()

    def expect(self, pattern):
        end = time.monotonic() + DEADLINE
        while True:
            over = self.popen.poll() is not None or time.monotonic() > end
            if match := re.search(pattern, self.output(), re.MULTILINE):
                return match
            assert not over, f"no {pattern!r} in:\n{self.output()}"
            time.sleep(0.01)

    def wait(self, code=0):
        assert self.popen.wait(DEADLINE) == code, self.output()
        return self.output()


class Loopback:
    def __init__(self, binaries, folder):
        self.binaries, self.folder, self.out = binaries, folder, folder / "run"
        self._processes = []

    def start(self, *command, env=None, cwd=None):
        log = self.folder / f"process-{len(self._processes)}.log"
        path = os.pathsep.join([str(ROOT / "python"), str(Path(__file__).parent)])
        env = {**os.environ, "PYTHONPATH": path, **(env or {})}
        self._processes.append(Process(command, log, cwd=cwd or self.folder, env=env))
        return self._processes[-1]

    def nfsa(self, *arguments, **options):
        return self.start(sys.executable, "-m", "nfsa", *arguments, **options)

    def serve(self, *flags, init=None, rounds=1, clients=3):
        """Start the server. An init that is a dict is saved as the safetensors library saves it."""
        if isinstance(init, dict):
            save_file(init, self.folder / "init.safetensors")
            init = "init.safetensors"
        self.server = self.start(
            *(self.binaries / "fl-server", "serve", "--listen", "127.0.0.1:0", "--status", "off"),
            *("--out", self.out, "--rounds", rounds, "--min-clients", clients, *flags),
            *(("--init", init) if init else ()),
        )
        self.url = self.server.expect(r"^Server +(wss?://\S+)\s")[1]
        return self.url

    def await_nodes(self, role, count):
        self.server.expect(rf'(?s)("node joined" {role}=.*){{{count}}}')

    def join(self, client, **settings):
        return in_thread(nfsa.join, client, self.url, **{"patience": 20, **settings})

    def decrypt(self, **settings):
        return in_thread(nfsa.decrypt, self.url, **{"patience": 20, **settings})

    def train(self, clients, **settings):
        """Join with each client, and return the model once the run is over."""
        nodes = [self.join(c, name=f"site-{i}", **settings) for i, c in enumerate(clients)]
        return self.finish(nodes)

    def finish(self, nodes):
        for node in nodes:
            node.wait() if isinstance(node, Process) else node.result(DEADLINE)
        self.server.wait()
        return self.model()

    def model(self):
        return load_file(self.out / "model.safetensors")

    def history(self):
        return [json.loads(line) for line in (self.out / "history.jsonl").read_text().splitlines()]

    def seen_by_server(self):
        return self.server.output() + (self.out / "history.jsonl").read_text()

    def close(self):
        for process in self._processes:
            process.popen.kill()
            process.popen.wait()


def free_address():
    """Return a free address on loopback, below the ports that the system hands to others."""
    for port in random.SystemRandom().sample(range(10_000, 20_000), 100):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return f"127.0.0.1:{port}"
    raise OSError("no port is free")


def in_thread(function, *arguments, **settings):
    """Like an executor's submit, but a failing test does not wait for the thread."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments, **settings))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Adder:
    """A trainer whose round adds its step to every value."""

    def __init__(self, step=1, examples=10):
        self.step, self.examples = step, examples

    def get_parameters(self, config):
        return {"w": np.zeros(4, np.float32)}

    def fit(self, parameters, config):
        return {name: a + self.step for name, a in parameters.items()}, self.examples, {}

    def evaluate(self, parameters, config):
        return float(self.step), self.examples, {}
