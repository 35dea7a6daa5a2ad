"""The figures as bars: a row of panels for each size."""

from itertools import groupby
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.results import NAMES
from bench.workload import Row

_COLOURS = {"plain": "#888888", "secagg": "#d55e00", "plugin": "#0072b2", "go": "#009e73"}
_PANELS = (
    ("client_ms", "Client CPU, ms", 1, "log"),
    ("server_ms", "Server CPU, ms", 1, "log"),
    ("bytes_up", "Upload, kB", 1000, "linear"),
)


def draw(rows: list[Row], path: Path) -> None:
    """Write the plot of rows, which are in the order of the tables."""
    sizes = [list(group) for _, group in groupby(rows, lambda row: (row.values, row.clients))]
    figure = Figure(figsize=(11, 0.3 + 3.4 * len(sizes)), layout="constrained")
    panels = figure.subplots(len(sizes), len(_PANELS), sharey="row", squeeze=False)
    for size, line in zip(sizes, panels, strict=True):
        for axes, (name, label, unit, scale) in zip(line, _PANELS, strict=True):
            axes.set(xlabel=label, xscale=scale)
            axes.minorticks_off()
            _bars(axes, size, name, unit)
        line[0].invert_yaxis()
        line[0].set_title(f"{size[0].values:,} values, {size[0].clients} clients", loc="left")
    dropouts = " and ".join(f"{d:.0%}" for d in sorted({row.dropout for row in rows}))
    figure.supxlabel(f"Dropouts, from dark to light: {dropouts}", fontsize="medium")
    figure.savefig(path, dpi=100)


def _bars(axes: Axes, rows: list[Row], figure: str, unit: int) -> None:
    systems = [system for system in NAMES if any(row.system == system for row in rows)]
    dropouts = sorted({row.dropout for row in rows})
    height = 0.85 / len(dropouts)
    for row in rows:
        value, step = getattr(row.cost, figure) / unit, dropouts.index(row.dropout)
        middle = systems.index(row.system) + (step - (len(dropouts) - 1) / 2) * height
        colour = _COLOURS[row.system.partition("-")[0]]
        bar = axes.barh(middle, value, height, color=colour, alpha=0.55**step)
        text = f"{value:,.0f}" if value >= 10 else f"{value:.2g}"
        axes.bar_label(bar, [text], padding=2, fontsize=7)
    axes.set_yticks(range(len(systems)), [NAMES[system] for system in systems])
    axes.margins(x=0.15)
    axes.spines[["top", "right"]].set_visible(False)
