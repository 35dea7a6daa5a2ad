import pytest

pytest.importorskip("flwr")

from flower_apps import LegacyApi, MessageApi


@pytest.fixture(params=[MessageApi(), LegacyApi()], ids=repr)
def api(request):
    return request.param
