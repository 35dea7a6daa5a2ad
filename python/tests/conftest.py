import os
import shutil
import subprocess
import tempfile

import build_core
import pytest
from loopback import ROOT, Loopback

# Flower reads these on import, and would otherwise reach for the network.
os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    RAY_USAGE_STATS_ENABLED="0",
    FLWR_HOME=tempfile.mkdtemp(prefix="flwr-home-"),
)


def pytest_sessionstart():
    """Test the Go core as it is now. If it has not changed, Go does nothing."""
    build_core.build(build_core.PACKAGE)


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
