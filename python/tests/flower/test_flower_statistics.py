"""examples/flower-statistics against pandas on the pooled file, and the guide's snippets."""

import inspect
import re
import runpy
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from flwr.app import Context, RecordDict

import nfsa
from bench.federation import Federation
from bench.local_grid import LocalGrid
from nfsa.flower import secure_sum

ROOT = Path(__file__).parents[3]
EXAMPLE = ROOT / "examples/flower-statistics"
POOLED = EXAMPLE / "patients.csv"
PAGE = (ROOT / "docs/guide/statistics.md").read_text(encoding="utf-8")
EDGES = [100, 110, 120, 130, 140, 150, 160]


def assert_matches_pandas(printed, column="systolic"):
    def shown(name):
        return float(re.search(rf"^{name}: (\S+)", printed, re.MULTILINE)[1])

    values = pd.read_csv(POOLED)[column].dropna()
    assert shown("rows") == len(values)
    assert shown("mean") == pytest.approx(values.mean(), rel=1e-14)
    assert shown("deviation") == pytest.approx(values.std(), rel=1e-12)
    assert shown("deviation") == pytest.approx(statistics.stdev(values), rel=1e-14)  # exact
    bins = pd.cut(values, [-np.inf, *EDGES, np.inf], right=False).value_counts(sort=False)
    assert [int(n) for n in re.findall(r"to under \S+: (\d+)", printed)] == bins.tolist()


def run_example(node_configs, column="systolic"):
    app = runpy.run_path(str(EXAMPLE / "statistics_app.py"))
    config = {"charter": "", "nodes": 3, "column": column, "edges": " ".join(map(str, EDGES))}
    grid = LocalGrid([app["client"]] * len(node_configs))
    for context, own in zip(grid.contexts.values(), node_configs, strict=True):
        context.run_config.update(config)
        context.node_config.update(own)
    app["server"](grid, Context(grid.run.run_id, 1, {}, RecordDict(), config))


def split(folder, *ends):
    """Return the node configs of sites that have the pooled file's rows up to each end."""
    header, *rows = POOLED.read_text().splitlines(keepends=True)
    for site, (start, end) in enumerate(zip((0, *ends), (*ends, None), strict=True)):
        (folder / f"{site}.csv").write_text("".join([header, *rows[start:end]]))
    return [{"csv": str(folder / f"{site}.csv")} for site in range(len(ends) + 1)]


@pytest.mark.parametrize("column", ["systolic", "age", "admitted"])
def test_sites_with_files_of_their_own_and_one_with_no_rows(column, tmp_path, capsys):
    run_example(split(tmp_path, 0, 1, 90), column)
    assert_matches_pandas(capsys.readouterr().out, column)


def test_sites_whose_files_were_saved_in_other_ways(tmp_path, capsys):
    sites = split(tmp_path, 40, 80)
    for site, separator in zip(sites, [";", "\t", ", "], strict=True):
        text = Path(site["csv"]).read_text().replace(",", separator)
        Path(site["csv"]).write_text(text.replace("systolic", "Systolic "), "utf-8-sig")
    run_example(sites)
    assert_matches_pandas(capsys.readouterr().out)


def test_a_sum_of_squares_would_lose_the_deviation_of_the_admissions():
    values = pd.read_csv(POOLED)["admitted"]
    variance = ((values**2).sum() - values.sum() ** 2 / len(values)) / (len(values) - 1)
    assert variance != pytest.approx(values.var(), rel=0.5)


def test_a_site_that_cannot_read_its_column_stops_the_study(tmp_path):
    sites = split(tmp_path, 30, 60, 90)
    with pytest.raises(nfsa.Error, match="names no column 'weight'"):
        run_example(sites, "weight")
    Path(sites[0]["csv"]).write_text("systolic\n120\nhigh\n")
    with pytest.raises(RuntimeError, match="a value that is no number"):
        run_example(sites)


def test_the_guides_first_app(tmp_path, capsys):
    app = {}
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], app)
    grid = LocalGrid([app["client"]] * 3)
    for context, own in zip(grid.contexts.values(), split(tmp_path, 40, 80), strict=True):
        context.node_config.update(own)
    app["server"](grid, Context(grid.run.run_id, 1, {}, RecordDict(), {}))
    survivors, mean = capsys.readouterr().out.split()[:2]
    assert (survivors, float(mean)) == ("3", pytest.approx(pd.read_csv(POOLED)["age"].mean()))


def test_the_guide_lists_every_setting():
    table = PAGE.partition("| Keyword |")[2].partition("\n\n")[0]
    listed = set(re.findall(r"`(\w+)`", table))
    assert listed == inspect.signature(secure_sum).parameters.keys() - {"grid", "messages"}


@pytest.mark.processes
@pytest.mark.slow
def test_the_example_in_the_simulation_engine(tmp_path):
    settings = "num-supernodes=4 client-resources-num-cpus=1 init-args-num-cpus=1"
    with Federation(tmp_path) as federation:
        federation.superlink("--simulation")
        flags = "--run-config", f'csv="{POOLED}"', "--federation-config", settings
        log = federation.run(EXAMPLE, *flags)
    assert log.count("unmasked the sum of the replies of 4 of 4 nodes") == 2, log
    assert_matches_pandas(log)


@pytest.mark.processes
@pytest.mark.slow
def test_the_example_on_supernodes_under_a_charter(notary):
    queries = ("--summed-replies", "query.totals", "--summed-replies", "query.spread")
    charter = notary.charter(None, *queries, "--free-config", "center", rounds=2)
    sites = zip("abc", split(notary.folder, 40, 80), strict=True)
    with Federation(notary.folder) as federation:
        federation.superlink()
        federation.supernodes([notary.node_config(name) | own for name, own in sites])
        log = federation.run(EXAMPLE, "--run-config", f'nodes=3 charter="{charter}"')
    assert "Whatever the server does" in log, log
    assert_matches_pandas(log)
