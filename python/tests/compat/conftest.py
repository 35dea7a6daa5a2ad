import pytest
from loopback import ROOT
from runs import Runs
from versions import CACHE, Version, released_commits


@pytest.fixture(scope="session", params=released_commits())
def released(request):
    return Version.build_commit(request.param)


@pytest.fixture(scope="session")
def current():
    return Version.build(ROOT, CACHE / "current/bin")


@pytest.fixture(params=["new-server", "new-clients"])
def sides(request, released, current):
    """The server's version and the clients', one of which is released."""
    return (current, released) if request.param == "new-server" else (released, current)


@pytest.fixture
def runs(tmp_path):
    runs = Runs(tmp_path)
    yield runs
    runs.close()
