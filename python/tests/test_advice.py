"""Errors advise only what someone with the Python package alone can do."""

import subprocess
import sys
from pathlib import Path

import pytest

import nfsa
from nfsa import _core


@pytest.mark.parametrize(
    ("keyword", "advice"),
    [("charter", "nfsa charter"), ("identity", "nfsa keygen"), ("roster", "nfsa keygen")],
)
def test_a_function_names_no_go_program(tmp_path, keyword, advice):
    (tmp_path / "notes").write_text("# nothing\n")
    with pytest.raises(nfsa.Error, match=advice):
        nfsa.decrypt("ws://127.0.0.1:0", **{keyword: tmp_path / "notes"})


@pytest.mark.parametrize(
    ("command", "advice"), [("train", "nfsa join"), ("simulate", "nfsa.simulate")]
)
def test_a_command_of_the_go_programs_leads_to_its_like(command, advice):
    assert f"use {advice}" in _core.call("command.parse", arguments=[command])["error"]


def test_the_plugin_says_how_to_get_flower():
    code = "import sys; sys.modules['flwr'] = None; import nfsa.flower"
    folder = Path(nfsa.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, check=False
    )
    assert "nfsa.flower needs Flower: pip install flwr" in done.stderr
