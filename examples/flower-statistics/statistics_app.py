"""The pooled mean, deviation and histogram of a CSV column. The server sees only sums."""

import math
import time
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from flwr.app import ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp
from numpy.typing import NDArray

import nfsa
from nfsa.flower import NFSAMod, secure_sum

client = ClientApp(mods=[NFSAMod(mask_queries=True)])
server = ServerApp()


def read_column(context: Context) -> NDArray[np.float64]:
    """Return the node's values. A SuperNode names its own file, and simulated ones share one."""
    node, name = context.node_config, str(context.run_config["column"]).lower()
    simulated = "csv" not in node and "num-partitions" in node
    path = str(context.run_config["csv"] if simulated else node.get("csv", ""))
    if not path:
        raise nfsa.Decline("give csv, the file's full path, in the node config or the run config")
    with open(path, errors="replace") as file:
        separator = max(",;\t", key=file.readline().count)
    table = pd.read_csv(path, sep=separator, index_col=False, skipinitialspace=True)
    table = table.rename(columns=lambda heading: heading.strip().lower())
    if name not in table:
        raise nfsa.Decline(f"the first line of its file names no column {name!r}")
    if simulated:
        table = table.iloc[int(node["partition-id"]) :: int(node["num-partitions"])]
    try:
        return table[name].dropna().to_numpy(np.float64)
    except ValueError:
        raise nfsa.Decline(f"its column {name!r} has a value that is no number") from None


def edges_of(context: Context) -> list[float]:
    """Return the bins' edges. Every node needs the same, so they cannot come from its data."""
    return [-math.inf, *map(float, str(context.run_config["edges"]).split()), math.inf]


def reply(message: Message, stats: dict[str, Any]) -> Message:
    return Message(RecordDict({"stats": MetricRecord(stats)}), reply_to=message)


@client.query("totals")
def totals(message: Message, context: Context) -> Message:
    values = read_column(context)
    counts, _ = np.histogram(values, edges_of(context))
    return reply(message, {"rows": len(values), "sum": math.fsum(values), "bins": counts.tolist()})


@client.query("spread")
def spread(message: Message, context: Context) -> Message:
    config: Any = message.content["config"]
    gaps = read_column(context) - config["center"]
    return reply(message, {"rows": len(gaps), "sum": math.fsum(gaps), "squares": gaps @ gaps})


def ask(grid: Grid, charter: str, query: str, config: dict[str, Any], like: dict[str, Any]) -> Any:
    """Return the sums of a query's metrics over all nodes."""
    content = RecordDict({"config": ConfigRecord(config)})
    messages = [Message(content, node, query) for node in grid.get_node_ids()]
    shapes = RecordDict({"stats": MetricRecord(like)})
    result = secure_sum(grid, messages, like=shapes, charter=charter or None)
    if result.failures:
        raise RuntimeError(f"these nodes' rows are missing: {result.failures}")
    return result.content["stats"]


@server.main()
def main(grid: Grid, context: Context) -> None:
    deadline, nodes = time.monotonic() + 300, int(context.run_config["nodes"])
    while len(list(grid.get_node_ids())) < nodes:
        if time.monotonic() > deadline:
            raise TimeoutError(f"fewer than {nodes} nodes have connected")
        time.sleep(1)

    charter, bins = str(context.run_config["charter"]), list(pairwise(edges_of(context)))
    like = {"rows": 0, "sum": 0.0}
    first = ask(grid, charter, "query.totals", {}, {**like, "bins": [0] * len(bins)})
    if first["rows"] < 2:
        raise ValueError("the column has fewer than two values")

    # The squares of the values themselves would lose the deviation of a column with a large mean.
    center = first["sum"] / first["rows"]
    second = ask(grid, charter, "query.spread", {"center": center}, {**like, "squares": 0.0})
    rows, shift = second["rows"], second["sum"] / second["rows"]
    variance = max(second["squares"] - rows * shift**2, 0) / (rows - 1)

    print(f"rows: {rows}")
    print(f"mean: {center + shift}")
    print(f"deviation: {math.sqrt(variance)}")
    for (low, high), count in zip(bins, first["bins"], strict=True):
        print(f"from {low} to under {high}: {count}")
