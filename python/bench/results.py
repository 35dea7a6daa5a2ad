"""The figures as a JSON file, and as a Markdown table."""

import json
from collections.abc import Iterator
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
    "plugin-compact": "NFSA in Flower, compact",
    "go": "NFSA in Go",
    "go-compact": "NFSA in Go, compact",
}

_OURS = ("plugin", "plugin-compact", "go", "go-compact")
_HEAD = [
    *("Values x clients", "System", "Dropouts", "Client ms", "of it, protocol", "Server ms"),
    *("Up kB", "Down kB", "Exchanges", "Error"),
]


@dataclass
class Results:
    """Rows in the order of the table, and what they were measured on."""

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

    def table(self) -> str:
        """Return all rows as one table, which names each size where it begins."""
        lines = [_HEAD, ["---"] * 2 + ["---:"] * (len(_HEAD) - 2)]
        for size, rows in self._by_size():
            lines += [["" if i else size, *_cells(row)] for i, row in enumerate(rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "".join(f"| {' | '.join(map(str.ljust, line, widths))} |\n" for line in lines)

    def ratios(self) -> str:
        """Return a line for each comparison with SecAgg+."""
        return "\n".join(f"{size}: {r}" for size, rows in self._by_size() for r in _ratios(rows))

    def _by_size(self) -> Iterator[tuple[str, list[Row]]]:
        for size, rows in groupby(self.rows, lambda row: f"{row.values:,} x {row.clients}"):
            yield size, list(rows)


def _place(row: Row) -> tuple[int, int, float, int]:
    return row.values, row.clients, row.dropout, list(NAMES).index(row.system)


def _cells(row: Row) -> list[str]:
    c = row.cost
    times = map(_number, (c.client_ms, c.protocol_ms, c.server_ms))
    sizes = (_number((size or 0) / 1000) for size in (c.bytes_up, c.bytes_down))
    figures = *times, *sizes, f"{c.exchanges:g}", f"{c.error:.1e}"
    return [NAMES[row.system], f"{row.dropout:.0%}", *figures]


def _ratios(rows: list[Row]) -> Iterator[str]:
    """Compare with the cheapest SecAgg+ that was run."""
    for row in rows:
        peers = (r for r in rows if r.dropout == row.dropout and r.system.startswith("secagg"))
        if row.system in _OURS and (peer := next(peers, None)):
            yield (
                f"{NAMES[row.system]} against {NAMES[peer.system]}, {row.dropout:.0%} dropouts: "
                f"{_number(peer.cost.protocol_ms / row.cost.protocol_ms)} times less protocol CPU "
                f"on a client, {_number(peer.cost.server_ms / row.cost.server_ms)} on the server."
            )


def _number(value: float) -> str:
    if value == 0:
        return "-"
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
