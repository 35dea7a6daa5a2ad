import ast
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading

import pytest
from charters import Notary
from loopback import ROOT, Loopback

import build_core

# Flower reads these on import, and would otherwise reach for the network.
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    RAY_USAGE_STATS_ENABLED="0",
    FLWR_HOME=tempfile.mkdtemp(prefix="flwr-home-"),
)


@pytest.fixture(autouse=True)
def one_parser_at_a_time(monkeypatch):
    """Python 3.11.7 may raise SystemError if two threads are in ast.parse, which np.load calls."""
    lock, parse = threading.RLock(), ast.parse

    def locked(*arguments, **options):
        with lock:
            return parse(*arguments, **options)

    monkeypatch.setattr(ast, "parse", locked)


@pytest.fixture(autouse=True, scope="session")
def interruptible():
    """Let Ctrl-C arrive, here and in children. A shell's background job starts with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def pytest_sessionstart():
    """Test the Go core as it is now. If it has not changed, Go does nothing."""
    try:
        build_core.build(build_core.PACKAGE)
    except SystemExit as error:
        pytest.exit(str(error), pytest.ExitCode.INTERNAL_ERROR)


def pytest_unconfigure():
    shutil.rmtree(os.environ["FLWR_HOME"], ignore_errors=True)


@pytest.fixture(scope="session")
def binaries(tmp_path_factory):
    """The folder of fl-server, fl-client and go-trainer, built from this checkout."""
    folder = tmp_path_factory.mktemp("bin")
    packages = ["./cmd/fl-server", "./cmd/fl-client", "./examples/go-trainer"]
    subprocess.run(["go", "build", "-o", folder, *packages], cwd=ROOT, check=True)
    return folder


@pytest.fixture
def net(binaries, tmp_path):
    loopback = Loopback(binaries, tmp_path)
    yield loopback
    loopback.close()


@pytest.fixture
def notary(binaries, tmp_path):
    return Notary(binaries, tmp_path)


@pytest.fixture
def nowhere():
    """The URL of a port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"ws://127.0.0.1:{held.getsockname()[1]}"
