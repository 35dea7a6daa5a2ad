"""The server's settings, and what it carries from round to round, for both of Flower's APIs."""

import time
from collections.abc import Sequence
from logging import WARNING
from typing import TypedDict

from flwr.common import log
from flwr.serverapp import Grid

from nfsa.flower import _checks, _native
from nfsa.flower._server.committee import Committee


class Options(TypedDict, total=False):
    """The settings that `SecureStrategy` and `NFSAWorkflow` share. The first describes them."""

    decryptors: int | None
    committee: Sequence[int] | None
    threshold: int | None
    min_survivors: int
    bits: int
    fixed_range: float | None
    max_metrics: int
    committee_timeout: float


class Aggregator:
    """The state of secure aggregation in one run."""

    def __init__(
        self,
        *,
        decryptors: int | None = None,
        committee: Sequence[int] | None = None,
        threshold: int | None = None,
        min_survivors: int = 3,
        bits: int = 32,
        fixed_range: float | None = None,
        max_metrics: int = 64,
        committee_timeout: float = 300,
    ) -> None:
        named = None if committee is None else _checks.node_ids("committee", committee)
        if decryptors is None:
            decryptors = 5 if named is None else len(named)
        decryptors = _checks.count("decryptors", decryptors, least=1)
        if named is not None and len(named) < decryptors:
            raise ValueError(f"decryptors is {decryptors}, but committee names {len(named)} nodes")
        if threshold is None:
            threshold = decryptors // 2 + 1
        self.settings = _native.Settings(
            bits=_checks.count("bits", bits, least=1),
            threshold=_checks.count("threshold", threshold, least=1),
            min_survivors=_checks.count("min_survivors", min_survivors, least=2),
            max_metrics=_checks.count("max_metrics", max_metrics, least=1),
            fixed_range=0 if fixed_range is None else _checks.positive("fixed_range", fixed_range),
        )
        self.settings.check(decryptors)
        self.timeout = _checks.positive("committee_timeout", committee_timeout)
        self.committee = Committee(decryptors, threshold, named)
        self.ranges: object = None  # the core's, from the last round of training
        self.proven = False  # a round has succeeded, so the run is set up correctly

    def await_nodes(self, grid: Grid) -> None:
        """Wait for enough nodes: a strategy sizes its cohort by those connected when it begins."""
        least, threshold = self.settings.min_survivors, self.committee.threshold
        deadline, warned = time.monotonic() + self.timeout, False
        while True:
            nodes = list(grid.get_node_ids())
            eligible = len(self.committee.eligible(nodes))
            if (len(nodes) >= least and eligible >= threshold) or time.monotonic() >= deadline:
                return
            if nodes and not warned:
                text = (
                    f"nfsa: waiting up to {self.timeout:g} s for more nodes: {len(nodes)} are "
                    f"connected and min_survivors is {least}; {eligible} may be decryptors and "
                    f"threshold is {threshold}"
                )
                log(WARNING, text)
                warned = True
            time.sleep(min(1, self.timeout))
