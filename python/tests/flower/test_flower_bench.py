"""The benchmark against SecAgg+, at a size that takes seconds. No time is held to a figure."""

from dataclasses import replace
from pathlib import Path

import pytest

from bench import secaggplus
from bench.compare import compare
from bench.options import parse
from bench.results import NAMES, Results
from bench.workload import Workload

PUBLISHED = Path(__file__).parents[3] / "docs/figures/plots/flower.json"


def test_every_system_finds_the_survivors_mean(binaries, tmp_path, capsys):
    where = ["--out", str(tmp_path), "--fl-server", str(binaries / "fl-server")]
    compare(parse(["--sizes", "100000x12", "--dropouts", "0.3", *where]))

    cost = {row.system: row.cost for row in Results.load(tmp_path / "flower.json").rows}
    assert list(cost) == list(NAMES)
    for system, c in cost.items():  # a client's change has the deviation 0.01
        least, most = (1e-4, 0.02) if "compact" in system else (0, 1e-6)
        assert least < c.error < most, system
    assert [c.exchanges for c in cost.values()] == [1, 4, 4, 3, 2, 2, 2, 2]
    assert cost["go-compact"].bytes_up == pytest.approx(cost["plugin-compact"].bytes_up, rel=0.05)
    assert cost["plugin-compact"].bytes_up < 0.4 * cost["plugin"].bytes_up
    assert cost["plain"].bytes_up == pytest.approx(400_000, rel=0.01)
    assert cost["secagg-11"].bytes_up == pytest.approx(800_000, rel=0.05)
    assert cost["go"].bytes_up == pytest.approx(cost["plugin"].bytes_up, rel=0.02)
    printed = capsys.readouterr().out
    for name in ("Flower", "Flower, compact", "Go", "Go, compact"):
        assert f"NFSA in {name} against SecAgg+, 11 shares, 30% dropouts" in printed
    assert (tmp_path / "flower.png").read_bytes().startswith(b"\x89PNG")

    compare(parse(["--sizes", "10x5", "--dropouts", "0", "--systems", "plain", "--keep", *where]))
    assert len(Results.load(tmp_path / "flower.json").rows) == len(NAMES) + 1


def test_replayed_key_sharing_is_a_real_round_and_is_charged(monkeypatch):
    clock, real = [0.0], secaggplus.secaggplus_mod

    def a_second_each(*task):
        clock[0] += 1
        return real(*task)

    monkeypatch.setattr("time.process_time", lambda: clock[0])
    monkeypatch.setattr(secaggplus, "secaggplus_mod", a_second_each)
    all_to_all = secaggplus.AllToAll()
    first = all_to_all(Workload.draw(10, 5))
    replayed = all_to_all(replace(Workload.draw(20, 5), dropout=0.2))
    assert first.protocol_ms == replayed.protocol_ms == 4000
    assert clock[0] == 5 * 4 + 4 * 2
    assert replayed.error < 1e-6


def test_results_of_version_1_open():
    results = Results.load(Path(__file__).with_name("testdata") / "results-v1.json")
    assert {row.system for row in results.rows} == {s for s in NAMES if "compact" not in s}


def test_the_published_table_is_the_published_results():
    page = (PUBLISHED.parents[1] / "benchmarks.md").read_text(encoding="utf-8")
    assert Results.load(PUBLISHED).table() in page


@pytest.mark.parametrize("flags", ["--sizes 100", "--sizes 9x2", "--dropouts 30", "--dropouts nan"])
def test_bad_options_are_refused(flags, capsys):
    with pytest.raises(SystemExit):
        parse(flags.split())
    assert f"{flags.split()[1]!r} is not" in capsys.readouterr().err
