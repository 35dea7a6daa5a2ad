"""The server's settings, and what it carries from round to round, for both of Flower's APIs."""

import os
from collections.abc import Sequence
from dataclasses import replace
from logging import WARNING
from typing import Any, TypedDict

from flwr.common import log

from nfsa.flower import _checks, _native
from nfsa.flower._server.buffers import Buffers
from nfsa.flower._server.committee import Committee
from nfsa.flower._server.roll import Roll
from nfsa.flower._server.study import Study

_MOST_NAMED = 64


class Options(TypedDict, total=False):
    """The settings that `SecureStrategy` and `NFSAWorkflow` share. The first describes them."""

    charter: str | os.PathLike[str] | None
    decryptors: int | None
    committee: Sequence[int] | None
    threshold: int | None
    min_survivors: int
    bits: int
    fixed_range: float | None
    max_metrics: int | None
    buffers: Sequence[str] | None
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
        max_metrics: int | None = None,
        buffers: Sequence[str] | None = None,
        committee_timeout: float = 300,
    ) -> None:
        named = None if committee is None else _checks.node_ids("committee", committee)
        if decryptors is None and named is not None:
            decryptors = len(named)
        size = _count_or_0("decryptors", decryptors)
        if named is not None and len(named) < size:
            raise ValueError(f"decryptors is {size}, but committee names {len(named)} nodes")
        settings = _native.Settings(
            bits=_checks.count("bits", bits, least=1),
            threshold=_count_or_0("threshold", threshold),
            min_survivors=_checks.count("min_survivors", min_survivors, least=2),
            max_metrics=_count_or_0("max_metrics", max_metrics),
            fixed_range=0 if fixed_range is None else _checks.positive("fixed_range", fixed_range),
        )
        self.settings, size = _native.plan_committee(settings, size)
        self.timeout = _checks.positive("committee_timeout", committee_timeout)
        self.committee: Committee | Roll = Committee(size, self.settings.threshold, named)
        self.study: Study | None = None
        self.buffers = Buffers(buffers or ())
        self.ranges: object = None  # the core's, from the last round of training
        self.proven = False  # a round has succeeded, so the run is set up correctly
        self._room_is_fixed = max_metrics is not None
        self._warned: set[tuple[str, str]] = set()

    @staticmethod
    def of(options: Options) -> "Aggregator":
        """Return the aggregator of a new run, under the options' charter if they have one."""
        given: dict[str, Any] = dict(options)
        if (path := given.pop("charter", None)) is None:
            return Aggregator(**given)
        study = Study(path)
        aggregator = Aggregator(**study.agree(given))
        aggregator.study, aggregator.committee = study, study.roll
        return aggregator

    def make_room(self, metrics: int) -> None:
        """Give later rounds room for so many metrics, unless the user has set that."""
        if metrics > self.settings.max_metrics and not self._room_is_fixed:
            self.settings = replace(self.settings, max_metrics=metrics)

    def warn(self, text: str, names: list[str]) -> None:
        """Warn of metrics or arrays, unless an earlier round has said the same of them all."""
        news = {(text, name) for name in names[:_MOST_NAMED]} - self._warned
        if news:
            self._warned |= news
            log(WARNING, "nfsa: %s: %s", text, names[:_MOST_NAMED])


def _count_or_0(name: str, value: int | None) -> int:
    """Return 0, which the core takes for its default, in place of None."""
    return 0 if value is None else _checks.count(name, value, least=1)
