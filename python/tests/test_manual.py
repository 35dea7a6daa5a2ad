"""The Python guides, but for PyTorch (test_torch*.py) and installing (test_packaging.py)."""

import inspect
import re

import numpy as np
import pytest
from manual import PAGE, run_file, run_section
from safetensors.numpy import load_file

import nfsa
from nfsa import _core


@pytest.mark.parametrize("heading", ["A first run", "Across sites"])
def test_regression(net, heading):
    run_section(net, heading)
    np.testing.assert_allclose(net.model()["weight"], [2, -1, 0.5], atol=0.01)
    assert [line["clients"] for line in net.history()] == [3] * 5


@pytest.mark.parametrize("name", ["together.py", "try_out.py", "halfway.py"])
def test_simulations(net, name):
    run_file(net, name)
    (model,) = net.folder.rglob("model.safetensors")
    np.testing.assert_allclose(load_file(model)["weight"], [2, -1, 0.5], atol=0.01)


def test_flower_clients(net):
    pytest.importorskip("flwr")
    run_section(net, "Flower clients", example="flower-message")
    np.testing.assert_allclose(net.model()["arr_0"], np.linspace(-1, 1, 10), atol=0.1)
    assert [line["clients"] for line in net.history()] == [3] * 3


@pytest.mark.parametrize("function", [nfsa.join, nfsa.decrypt])
def test_keywords_flags_and_the_table_of_settings_agree(function):
    keywords = inspect.signature(function).parameters.keys() - {"client", "server"}

    usage = _core.call("command.parse", arguments=[function.__name__, "--help"])["stdout"]
    flags = {flag.replace("-", "_") for flag in re.findall(r"^ +--([\w-]+)", usage, re.MULTILINE)}
    assert flags - {"server", "config", "log_level", "log_format", "help"} == keywords

    table = PAGE.partition("| Keyword |")[2].partition("\n\n")[0]
    rows = re.findall(r"^\| `(\w+)` (.*)", table, re.MULTILINE)
    assert {key for key, row in rows if function is nfsa.join or "only:" not in row} == keywords
