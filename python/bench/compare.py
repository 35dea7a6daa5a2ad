"""Every system on every workload."""

import argparse
import platform
import re
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

from bench import go_runtime, in_flower, plot, secaggplus
from bench.results import NAMES, Results
from bench.workload import Cost, Row, Workload

_ROUNDS = 3  # averaged, of the systems whose rounds are short


def compare(options: argparse.Namespace) -> None:
    """Measure, print the table, and write the JSON file and the plot."""
    options.out.mkdir(parents=True, exist_ok=True)
    path = options.out / "flower.json"
    results = Results.load(path) if options.keep and path.exists() else Results()
    results.setting |= {"cpu": _processor(), "python": platform.python_version()}
    results.setting |= {package: version(package) for package in ("flwr", "numpy")}

    with tempfile.TemporaryDirectory() as scratch:
        systems = _Systems(options, Path(scratch), results.setting)
        for values, clients in options.sizes:
            drawn = Workload.draw(values, clients)
            for dropout in options.dropouts:
                for system, cost in systems.measure(replace(drawn, dropout=dropout)):
                    print(f"{values}x{clients}, {dropout:.0%}: {NAMES[system]}", file=sys.stderr)
                    results.add(Row(values, clients, dropout, system, cost))
                    results.save(path)  # an interrupted run loses nothing

    plot.draw(results.rows, path.with_suffix(".png"))
    print(", ".join(f"{name} {value}" for name, value in results.setting.items()), end="\n\n")
    print(results.table(), results.ratios(), sep="\n")
    print(f"Wrote {path} and {path.with_suffix('.png')}", file=sys.stderr)


class _Systems:
    """The systems that the user chose, ready to be measured."""

    def __init__(self, options: argparse.Namespace, scratch: Path, setting: dict[str, str]) -> None:
        self._chosen, self._scratch, self._setting = set(options.systems), scratch, setting
        self._all_to_all = secaggplus.AllToAll()
        if "go" in self._chosen:
            self._fl_server = options.fl_server or go_runtime.build(scratch)
        # Nobody is charged for imports, or for loading a library.
        small = Workload.draw(10, 3)
        in_flower.plugin(small, 1)
        secaggplus.AllToAll()(small)

    def measure(self, workload: Workload) -> Iterator[tuple[str, Cost]]:
        chosen = set(self._chosen)
        if "secagg-11" in chosen and workload.clients <= secaggplus.SHARES:
            chosen = chosen - {"secagg-11"} | {"secagg-all"}  # so few clients are all neighbours
        if "plain" in chosen:
            yield "plain", in_flower.plain(workload, _ROUNDS)
        if "plugin" in chosen:
            first, later = in_flower.plugin(workload, _ROUNDS)
            yield from (("plugin-first", first), ("plugin", later))
            yield "plugin-compact", in_flower.plugin(workload, _ROUNDS, compact=True)[1]
        if "go" in chosen:
            for system, compact in (("go", False), ("go-compact", True)):
                cost, kernel = go_runtime.measure(workload, self._fl_server, self._scratch, compact)
                self._setting["kernels"] = kernel
                yield system, cost
        if "secagg-11" in chosen:
            yield "secagg-11", secaggplus.neighbours(workload)
        if "secagg-all" in chosen:
            yield "secagg-all", self._all_to_all(workload)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.machine()
