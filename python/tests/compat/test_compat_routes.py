"""The release's status routes still answer, with its fields and its metrics."""

import json
import re
from http.client import HTTPConnection

import pytest
from loopback import DEADLINE

pytestmark = pytest.mark.compat


def fields(value, path):
    yield path
    if isinstance(value, dict):
        for key, item in value.items():
            yield from fields(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from fields(item, f"{path}[]")


def shown(runs, version, out):
    """Return what a server shows while it waits for the nodes of its second round."""
    runs.out = runs.folder / out
    runs.new_run(version, 1)
    runs.finish(runs.sites(version, "fl-client"))
    runs.server_of(version, "--resume", "--rounds", 2, status="127.0.0.1:0")
    address = runs.server.expect(r"^Status +http://([\d.:]+)\S*\s")[1]

    def get(route):
        connection = HTTPConnection(address, timeout=DEADLINE)
        connection.request("GET", route)
        with connection.getresponse() as response:
            assert response.status == 200, route
            return response.read().decode()

    assert "<html" in get("/")
    assert get("/healthz").strip() == "ok"
    series = re.findall(r"^(nfsa_\w+)(.*)", get("/metrics"), re.MULTILINE)
    labels = [(name, re.findall(r'(\w+)="', rest)) for name, rest in series]
    metrics = {f"{name}{{{label}}}" for name, keys in labels for label in ["", *keys]}
    return metrics | set(fields(json.loads(get("/status.json")), "status"))


def test_nothing_is_lost(runs, released, current):
    old = shown(runs, released, "old")
    assert {"nfsa_rounds_total{status}", "status.history[].committee.size"} <= old
    assert sorted(old - shown(runs, current, "new")) == []
