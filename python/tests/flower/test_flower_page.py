"""docs/guide/flower.md says what the code does."""

import inspect
import re
from pathlib import Path

import pytest
from flwr.app import Context, RecordDict

from bench.local_grid import LocalGrid
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.options import Options

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/guide/flower.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(("number", "api"), list(enumerate(["legacy", "message", "server-fn"])))
@pytest.mark.parametrize("moved", [False, True], ids=["before", "after"])
def test_the_app_trains_on_both_sides_of_the_diff(number, api, moved, capsys):
    (path,) = (ROOT / "examples" / f"flower-{api}").glob("*_app.py")
    source = path.read_text(encoding="utf-8")
    for hunk in re.findall(r"```diff\n(.*?)```", PAGE, re.DOTALL)[number].split("\n\n"):
        old, new = ("\n".join(re.findall(f"^[{sign}](.*)", hunk, re.MULTILINE)) for sign in "-+")
        assert new in source
        source = source if moved else source.replace(new, old)

    app = {}
    exec(source, app)
    grid = LocalGrid([app["client"]] * 4)
    app["server"](grid, Context(grid.run.run_id, 1, {}, RecordDict(), {"rounds": 3}))
    assert float(re.findall(r"the truth: (.*)", capsys.readouterr().out)[-1]) < 0.05
    assert ("nfsa" in grid.exchanges[0][0].reply.content) == moved


def test_every_setting_is_listed_with_its_default():
    for name, setting in inspect.signature(Aggregator).parameters.items():
        default = "" if setting.default is None else f"{setting.default} |"
        assert f"| `{name}` | {default}" in PAGE
    assert all(f"| `{name}` |" in PAGE for name in Options.__annotations__)
