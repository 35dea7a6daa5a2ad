"""The benchmark's command line."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

SYSTEMS = ["plain", "secagg-11", "secagg-all", "plugin", "go"]
"""Each of the last two has a compact row as well."""

_SIZES = [(19_166, 100), (817_872, 100), (11_000_000, 10)]
_MOST_VALUES = 200_000_000  # over all clients: SecAgg+ then needs about 6 GB


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """Return the options, or exit with a message."""
    parser = argparse.ArgumentParser(
        prog="python -m bench",
        description="Compare NFSA, Flower's SecAgg+ and plain FedAvg on the same updates.",
    )
    add = parser.add_argument
    sizes = " ".join(f"{values}x{clients}" for values, clients in _SIZES)
    add("--sizes", nargs="+", type=_size, default=_SIZES, metavar="VALUESxCLIENTS", help=sizes)
    add("--dropouts", nargs="+", type=_dropout, default=[0, 0.3], metavar="FRACTION", help="0 0.3")
    add("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS, help="by default, all")
    add("--out", type=Path, default=Path("build/bench"), help="a folder for the JSON and the plot")
    add("--keep", action="store_true", help="keep the rows in --out that this run does not measure")
    add("--fl-server", type=Path, metavar="PATH", help="use this program, and do not build one")
    return parser.parse_args(arguments)


def _size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)x(\d+)", text)
    values, clients = map(int, match.groups()) if match else (0, 0)
    if clients < 5 or not 0 < values * clients <= _MOST_VALUES:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like 19166x100, with at least 5 clients and at most "
            f"{_MOST_VALUES:,} values over all of them"
        )
    return values, clients


def _dropout(text: str) -> float:
    if not re.fullmatch(r"0|0?\.\d+", text) or float(text) > 0.4:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a fraction from 0 to 0.4: SecAgg+ needs a majority to survive"
        )
    return float(text)
