"""The figures as a JSON file, and as Markdown tables."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from itertools import groupby
from pathlib import Path

from bench.workload import Cost, Row

VERSION = 1

NAMES = {
    "plain": "Plain FedAvg in Flower",
    "secagg-11": "SecAgg+, 11 shares",
    "secagg-all": "SecAgg+, all-to-all",
    "plugin-first": "NFSA in Flower, first round",
    "plugin": "NFSA in Flower",
    "go": "NFSA in Go",
}


@dataclass
class Results:
    """Rows in the order of the tables, and what they were measured on."""

    setting: dict[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)

    def add(self, row: Row) -> None:
        """Add a row, in place of any for the same system and workload."""
        rows = {_place(r): r for r in (*self.rows, row)}
        self.rows = [rows[place] for place in sorted(rows)]

    def save(self, path: Path) -> None:
        text = json.dumps({"version": VERSION, **asdict(self)}, indent=1)
        path.write_text(text + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: Path) -> "Results":
        try:
            saved = json.loads(path.read_bytes())
            if saved["version"] != VERSION:
                raise ValueError(f"it has version {saved['version']!r}, not {VERSION}")
            rows = [Row(**{**row, "cost": Cost(**row["cost"])}) for row in saved["rows"]]
            return cls(saved["setting"], sorted(rows, key=_place))
        except (KeyError, TypeError, ValueError) as error:
            raise SystemExit(f"bench: cannot add to {path}: {error!r}") from None

    def tables(self) -> str:
        """Return a table for each size, and under it the ratios to SecAgg+."""
        lines = []
        for (values, clients), group in groupby(self.rows, lambda row: (row.values, row.clients)):
            rows = list(group)
            lines += [f"### {values:,} values, {clients} clients", "", *_table(rows), ""]
            if ratios := list(_ratios(rows)):
                lines += [*ratios, ""]
        return "\n".join(lines)


def _place(row: Row) -> tuple[int, int, float, int]:
    return row.values, row.clients, row.dropout, list(NAMES).index(row.system)


def _table(rows: Iterable[Row]) -> list[str]:
    head = "Client ms", "of it, protocol", "Server ms", "Up kB", "Down kB", "Exchanges", "Error"
    cells = [["System", "Dropouts", *head]]
    for row in rows:
        c = row.cost
        times = map(_number, (c.client_ms, c.protocol_ms, c.server_ms))
        sizes = (_number((size or 0) / 1000) for size in (c.bytes_up, c.bytes_down))
        figures = *times, *sizes, f"{c.exchanges:g}", f"{c.error:.1e}"
        cells.append([NAMES[row.system], f"{row.dropout:.0%}", *figures])
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    return [
        f"| {name:<{widths[0]}} | {' | '.join(map(str.rjust, rest, widths[1:]))} |"
        for name, *rest in cells
    ]


def _ratios(rows: list[Row]) -> Iterator[str]:
    """Compare with the cheapest SecAgg+ that was run."""
    for row in rows:
        peers = (r for r in rows if r.dropout == row.dropout and r.system.startswith("secagg"))
        if row.system in ("plugin", "go") and (peer := next(peers, None)):
            yield (
                f"- {NAMES[row.system]} against {NAMES[peer.system]}, {row.dropout:.0%} dropouts: "
                f"{_number(peer.cost.protocol_ms / row.cost.protocol_ms)} times less protocol CPU "
                f"on a client, {_number(peer.cost.server_ms / row.cost.server_ms)} on the server."
            )


def _number(value: float) -> str:
    if value == 0:
        return "-"
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
