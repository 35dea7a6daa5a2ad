"""Flower's SecAgg+, unchanged, with each setting chosen in its favour."""

import time
from collections import defaultdict
from copy import deepcopy
from dataclasses import replace
from statistics import fmean
from types import SimpleNamespace
from unittest import mock

from flwr.app import Context, Message, RecordDict
from flwr.client.mod import secaggplus_mod
from flwr.common.secure_aggregation.secaggplus_constants import RECORD_KEY_CONFIGS, Key, Stage
from flwr.server.workflow import SecAggPlusWorkflow
from flwr.server.workflow.secure_aggregation import secaggplus_workflow

from bench.in_flower import Mod, Next, measure, survivors_of
from bench.workload import LARGEST, Cost, Workload

SHARES = 11


def neighbours(workload: Workload) -> Cost:
    """Return the cost of a round in which each client shares its keys with ten others."""
    return _round(workload, SHARES, secaggplus_mod)


class AllToAll:
    """Rounds in which each client shares its keys with every other.

    That takes a hundred clients minutes, and depends on neither the model nor who drops out
    later. So the clients make and share keys once for each size of cohort. Later rounds replay
    their replies, and are charged the time that those took.
    """

    def __init__(self) -> None:
        self._saved: dict[tuple[int, int, object], tuple[RecordDict, RecordDict, float]] = {}

    def __call__(self, workload: Workload) -> Cost:
        owed: dict[int, float] = defaultdict(float)

        def mod(message: Message, context: Context, call_next: Next) -> Message:
            stage = message.content.config_records[RECORD_KEY_CONFIGS][Key.STAGE]
            if stage not in (Stage.SETUP, Stage.SHARE_KEYS):
                return secaggplus_mod(message, context, call_next)
            key, start = (workload.clients, context.node_id, stage), time.process_time()
            if key not in self._saved:
                reply = secaggplus_mod(message, context, call_next)
                self._saved[key] = reply.content, context.state, time.process_time() - start
            content, context.state, seconds = deepcopy(self._saved[key])
            owed[context.node_id] += seconds - (time.process_time() - start)
            return Message(content, reply_to=message)

        cost = _round(workload, workload.clients, mod)
        ms = 1000 * fmean(owed[node] for node in survivors_of(workload))
        return replace(cost, client_ms=cost.client_ms + ms, protocol_ms=cost.protocol_ms + ms)


def _round(workload: Workload, shares: int, mod: Mod) -> Cost:
    workflow = SecAggPlusWorkflow(
        num_shares=shares,
        reconstruction_threshold=shares // 2 + 1,
        # The most precise settings that neither clip nor overflow. They cost no time.
        max_weight=int(workload.weights.max()),
        clipping_range=LARGEST,
        quantization_range=2 ** (32 - workload.clients.bit_length()),
    )
    survivors = survivors_of(workload)

    def spread(ring: list[int]) -> None:
        """Space the dropouts evenly. At random, some client would lose too many neighbours."""
        groups = survivors, sorted(set(ring) - set(survivors))
        place = {node: i / len(group) for group in groups for i, node in enumerate(group)}
        ring.sort(key=place.__getitem__)

    with mock.patch.object(secaggplus_workflow, "random", SimpleNamespace(shuffle=spread)):
        (cost,) = measure(workload, workflow, [mod], rounds=1)
    return cost
