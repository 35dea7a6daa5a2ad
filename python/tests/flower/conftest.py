import time
from types import SimpleNamespace

import pytest

pytest.importorskip("flwr")

from flower_apps import LegacyApi, MessageApi


@pytest.fixture(params=[MessageApi(), LegacyApi()], ids=repr)
def api(request):
    return request.param


@pytest.fixture
def pause(monkeypatch):
    """Return a function that says what happens when the server waits. Until then it must not."""

    def then(action):
        clock = SimpleNamespace(sleep=lambda seconds: action())
        clock.time, clock.monotonic = lambda: time.time(), lambda: time.monotonic()
        monkeypatch.setattr("nfsa.flower._server.post.time", clock)

    then(lambda: pytest.fail("the server waits"))
    return then
