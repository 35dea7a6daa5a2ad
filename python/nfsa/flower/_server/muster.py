"""Waiting for nodes before a round and, under a charter, learning who they are."""

import time
from logging import INFO, WARNING

from flwr.app import ArrayRecord
from flwr.common import log
from flwr.serverapp import Grid

from nfsa import _checks
from nfsa._errors import Error
from nfsa.flower._messages.arrays import tensors_of
from nfsa.flower._plan import Spent
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.committee import Committee
from nfsa.flower._server.exchanges import Exchanges, listed
from nfsa.flower._server.history import history_of
from nfsa.flower._server.needs import Needs
from nfsa.flower._server.study import Study

_CHARTERS_NAMES = {"FedMedian": "median", "FedTrimmedAvg": "trimmed-mean", "MultiKrum": "krum"}


def await_nodes(aggregator: Aggregator, grid: Grid) -> None:
    """Wait for enough nodes: a strategy sizes its cohort by those connected when it begins."""
    if isinstance(aggregator.committee, Committee):
        _await_any(aggregator, aggregator.committee, grid)
    elif aggregator.study:
        _await_roster(aggregator, aggregator.study, grid)


def _await_any(aggregator: Aggregator, committee: Committee, grid: Grid) -> None:
    least, threshold = aggregator.settings.min_survivors, committee.threshold
    wanted = aggregator.grouping.wanted if aggregator.grouping else least
    groups = f" in each of {aggregator.groups} groups" if wanted > least else ""
    deadline, warned = time.monotonic() + aggregator.timeout, False
    while True:
        nodes = list(grid.get_node_ids())
        eligible = len(committee.eligible(nodes))
        if (len(nodes) >= wanted and eligible >= threshold) or time.monotonic() >= deadline:
            return
        if nodes and not warned:
            text = (
                f"nfsa: waiting up to {aggregator.timeout:g} s for more nodes: {len(nodes)} are "
                f"connected and min_survivors is {least}{groups}; {eligible} may be decryptors "
                f"and threshold is {threshold}"
            )
            log(WARNING, text)
            warned = True
        time.sleep(min(1, aggregator.timeout))


def _await_roster(aggregator: Aggregator, study: Study, grid: Grid) -> None:
    """Ask the nodes that are not known yet, until a sum can begin. The first call takes it up."""
    roll, nodes = study.roll, Exchanges(aggregator, grid, {})
    deadline, warned = time.monotonic() + aggregator.timeout, False
    while True:
        connected = list(grid.get_node_ids())
        if due := roll.due(connected, aggregator.post.busy(grid)):
            roll.end_call(due, nodes.introductions(due, roll.enter))
        lack = roll.lack()
        if aggregator.grouping and not study.begun:
            lack = lack or aggregator.grouping.lack(len(roll.sites))
        if not lack:
            break
        all_refuse = roll.is_empty() and len(nodes.refusers) >= aggregator.settings.min_survivors
        roll.waited |= time.monotonic() >= deadline
        if not study.begun and (all_refuse or roll.waited):
            raise Error(f"secure aggregation cannot start: {lack}{listed(nodes.failures)}")
        if roll.waited:
            return
        if connected and not warned:
            log(WARNING, "nfsa: waiting up to %g s for more nodes: %s", aggregator.timeout, lack)
            warned = True
        time.sleep(min(1, aggregator.timeout))
    if not study.begun:
        study.begun, study.spent = True, roll.last_round()
        if aggregator.budget:
            aggregator.budget.skip(study.spent)


def take_up(
    aggregator: Aggregator, needs: Needs, grid: Grid, arrays: ArrayRecord, rounds: int
) -> int:
    """Begin a run, and return how many of a study's first `rounds` rounds it has yet to play."""
    history, study = history_of(grid), aggregator.study
    if budget := aggregator.budget:
        budget.begin(rounds, needs.weight, history.spent if history.summed else Spent())
    if study is None:
        if budget:
            history.training, history.budget = aggregator, budget
        return rounds
    charter = study.charter
    if _checks.count("num_rounds", rounds, least=1) > charter.rounds:
        raise ValueError(f"num_rounds is {rounds}, but the charter has {charter.rounds}")
    if not (model := tensors_of(arrays)):
        raise ValueError(
            "under a charter no node is asked for a first model: start from the arrays in the "
            "charter's --init file (initial_parameters in the legacy API)"
        )
    is_first = charter.check_model(model)
    if charter.strategy not in ("", _CHARTERS_NAMES.get(needs.name, needs.name.lower())):
        text = "nfsa: the strategy is %s, but the charter tells the sites that it is %r"
        log(WARNING, text, needs.name, charter.strategy)

    await_nodes(aggregator, grid)
    if study.spent >= rounds:
        raise Error(
            f"the nodes have spent the charter's rounds up to {study.spent} of {charter.rounds}, "
            f"and num_rounds is {rounds}: no round is played twice, so more need a higher "
            "num_rounds, or a new charter"
        )
    only_queries = sum(n <= study.spent for n in history.rounds[charter.fingerprint]) == study.spent
    if study.spent and only_queries and not is_first:  # which the sites check only in round 1
        raise ValueError(
            "nobody has trained yet, and these arrays are not the charter's first model: start "
            "from those in its --init file"
        )
    history.training, aggregator.played = aggregator, study.spent
    if study.spent:
        text = "nfsa: taking the study up after round %d: Flower's round 1 is its round %d of %d"
        log(INFO, text, study.spent, study.spent + 1, rounds)
        if is_first and not only_queries:
            log(WARNING, "nfsa: this run starts from the first model again, and not a saved one")
    return rounds - study.spent
