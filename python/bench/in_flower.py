"""Rounds in Flower's legacy API, the one API that has all of plain FedAvg, SecAgg+ and NFSA.

The grid is in this process, so nothing polls or sleeps. What a transport would spend on carrying
messages is in nobody's time: it shows as bytes.
"""

import gc
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import astuple
from statistics import fmean

import numpy as np
from flwr.app import ArrayRecord, Context, Message
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import Config, Metrics, NDArrays, ndarrays_to_parameters
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow
from flwr.server.workflow.constant import MAIN_PARAMS_RECORD
from flwr.serverapp import Grid

from bench.local_grid import FIRST_NODE, LocalGrid, Workflow, run_legacy
from bench.workload import Cost, Workload
from nfsa.flower import NFSAWorkflow, nfsa_mod

Next = Callable[[Message, Context], Message]
Mod = Callable[[Message, Context, Next], Message]

DECRYPTORS = 5


class Stopwatch:
    """A mod that adds up, by node, the CPU time of all that comes after it."""

    def __init__(self) -> None:
        self.seconds: dict[int, float] = defaultdict(float)

    def __call__(self, message: Message, context: Context, call_next: Next) -> Message:
        start = time.process_time()
        reply = call_next(message, context)
        self.seconds[context.node_id] += time.process_time() - start
        return reply

    def mean_ms(self, nodes: Sequence[int]) -> float:
        return 1000 * fmean(self.seconds[node] for node in nodes)


class Trained(NumPyClient):
    """A client whose training is done already."""

    def __init__(self, workload: Workload, context: Context) -> None:
        self._workload, self._number = workload, context.node_id - FIRST_NODE

    def fit(self, parameters: NDArrays, config: Config) -> tuple[NDArrays, int, Metrics]:
        weight = int(self._workload.weights[self._number])
        return [self._workload.trained[self._number]], weight, {}


def survivors_of(workload: Workload) -> range:
    """Return the nodes that upload. The others fall silent when they are sent the model."""
    return range(FIRST_NODE, FIRST_NODE + workload.survivors)


def measure(workload: Workload, workflow: Workflow, mods: list[Mod], rounds: int) -> list[Cost]:
    """Run the same round several times in one run, and return the cost of each."""
    whole, inner = Stopwatch(), Stopwatch()
    app = ClientApp(lambda context: Trained(workload, context).to_client(), [whole, *mods, inner])
    grid = LocalGrid([app] * workload.clients, keep_messages=False)
    survivors, mean, costs = survivors_of(workload), workload.mean(), []
    grid.silent = lambda node, request: (
        node not in survivors and len(request.content.array_records) > 0
    )

    def one_round(_: Grid, context: Context) -> None:
        context.state[MAIN_PARAMS_RECORD] = ArrayRecord([workload.model])
        whole.seconds.clear()
        inner.seconds.clear()
        grid.exchanges, grid.cpu = [], 0
        gc.collect()
        start = time.process_time()
        workflow(grid, context)
        server = time.process_time() - start - grid.cpu

        (result,) = context.state.array_records[MAIN_PARAMS_RECORD].to_numpy_ndarrays()
        if np.array_equal(result, workload.model):
            raise SystemExit("bench: a round failed, so there is nothing to compare")
        theirs = [d for exchange in grid.exchanges for d in exchange if d.node in survivors]
        cost = Cost(
            client_ms=whole.mean_ms(survivors),
            protocol_ms=whole.mean_ms(survivors) - inner.mean_ms(survivors) if mods else 0,
            server_ms=1000 * server,
            bytes_up=sum(d.bytes_up for d in theirs) / len(survivors),
            bytes_down=sum(d.bytes_down for d in theirs) / len(survivors),
            exchanges=len(grid.exchanges),
            error=float(np.abs(result - mean).max()),
        )
        costs.append(cost)

    initial = ndarrays_to_parameters([workload.model])
    run_legacy(grid, FedAvg(fraction_evaluate=0, initial_parameters=initial), rounds, one_round)
    return costs


def average(costs: Sequence[Cost]) -> Cost:
    """Return the mean of each figure, but the largest error."""
    *figures, errors = zip(*map(astuple, costs), strict=True)
    return Cost(*map(fmean, figures), error=max(errors))  # type: ignore[misc]


def plain(workload: Workload, rounds: int) -> Cost:
    """Return the cost of FedAvg with no privacy."""
    return average(measure(workload, DefaultWorkflow().fit_workflow, [], rounds))


def plugin(workload: Workload, rounds: int, compact: bool = False) -> tuple[Cost, Cost]:
    """Return the cost of NFSA's first round, which finds keys and ranges, and of later ones."""
    workflow = NFSAWorkflow(committee=survivors_of(workload)[:DECRYPTORS], compact=compact)
    first, *later = measure(workload, workflow, [nfsa_mod], 1 + rounds)
    return first, average(later)
