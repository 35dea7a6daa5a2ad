"""The sum of one query on the server: the committee, the shapes, the uploads and the total."""

from contextlib import closing
from dataclasses import dataclass, replace
from logging import INFO, WARNING

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.common import log
from flwr.serverapp import Grid

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._charter import Task
from nfsa.flower._messages.envelope import CARRIER, SHAPES, SUM, Envelope, seal
from nfsa.flower._messages.reply import filled, numbers_of
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.exchanges import SILENT, Exchanges, listed
from nfsa.flower._server.history import history_of
from nfsa.flower._server.muster import await_nodes
from nfsa.flower._server.study import Study
from nfsa.flower._server.turn import Turn

# For the shapes, one after another. Those that fail show none.
_MOST_ASKED = 5


@dataclass(frozen=True)
class SumResult:
    """What `secure_sum` returns.

    Attributes:
        content: The replies' ArrayRecords and MetricRecords, with the sums as their values.
        survivors: The number of nodes whose replies are in the sums.
        failures: Why each other node is not, by its id.
        noise: The standard deviation of the noise in each value, or 0 without a privacy budget.
        epsilon: What the run or the charter's study has spent with this sum, or None without one.
    """

    content: RecordDict
    survivors: int
    failures: dict[int, str]
    noise: float
    epsilon: float | None


class Summation:
    """One call of `secure_sum`, whose arguments have been checked."""

    def __init__(
        self, aggregator: Aggregator, grid: Grid, messages: list[Message], timeout: float
    ) -> None:
        self._aggregator, self._grid, self._timeout = aggregator, grid, timeout
        self._cohort = {m.metadata.dst_node_id: _carrier(m, m.content) for m in messages}
        self._nodes = Exchanges(aggregator, grid, self._cohort)
        self._absent: dict[int, str] = {}  # those that are not asked for an upload, and why

    def run(self, like: RecordDict | None, norm: float, rounds: int) -> SumResult:
        """Return the sum, or raise an Error that lists some nodes' reasons."""
        try:
            return self._run(like, norm, rounds)
        except Error as failure:
            reasons = listed(self._nodes.failures | self._absent)
            raise type(failure)(f"the sum has failed: {failure}{reasons}") from None

    def _run(self, like: RecordDict | None, norm: float, rounds: int) -> SumResult:
        aggregator, study = self._aggregator, self._aggregator.study
        self._check_cohort()
        await_nodes(aggregator, self._grid)
        turn = Turn(aggregator, self._grid, rounds)
        task = self._task(study, turn.number) if study else None
        if not (study or aggregator.budget) and history_of(self._grid).budget:
            log(
                WARNING,
                "nfsa: this sum has no noise, and is outside the run's privacy budget",
            )
        self._nodes.seat_committee()
        guessed = like is None
        like = self._first_shapes() if like is None else like
        settings = self._check_cohort()
        attempt = _native.Attempt(
            run=str(self._grid.run.run_id),
            number=turn.number,
            model=[],
            evaluate=False,
            clients=len(self._cohort),
            ranges=None,
            settings=replace(settings, threshold=aggregator.committee.threshold),
            plan=aggregator.budget and aggregator.budget.plan.raw,
            like=numbers_of(like),
            reply_norm=norm,
            **aggregator.seating(task),
        )
        with closing(attempt):
            turn.spend()
            self._nodes.failures.clear()
            requests = [self._request(node, SUM, attempt.offer) for node in self._cohort]
            uploads = self._nodes.ask(
                SUM, requests, lambda _, reply: attempt.add(reply.payload), self._timeout
            )
            self._absent |= dict.fromkeys(uploads.silent, SILENT)
            failures = self._nodes.failures | self._absent
            self._check_uploads(len(uploads.taken), settings.min_survivors, guessed)
            total = self._nodes.unmask(attempt, uploads.silent, patience=0)
        survivors, epsilon = len(uploads.taken), None
        text = "nfsa: unmasked the sum of the replies of %d of %d nodes"
        log(WARNING if failures else INFO, text, survivors, survivors + len(failures))
        if aggregator.budget:
            epsilon = aggregator.budget.spent.epsilon
            text = "nfsa: each reply was clipped to the norm %.4g, and each value's noise is %.4g"
            log(INFO, text, norm, total.noise)
        return SumResult(filled(like, total.tensors), survivors, failures, total.noise, epsilon)

    def _check_cohort(self) -> _native.Settings:
        """Return the settings for the nodes that are left, or raise an Error if too few are."""
        settings = self._aggregator.settings_for(len(self._cohort))
        if len(self._cohort) < settings.min_survivors:
            raise Error(
                f"the messages reach {len(self._cohort)} nodes that can reply, and min_survivors "
                f"is {settings.min_survivors}: wait for more to connect before you make them"
            )
        return settings

    def _task(self, study: Study, number: int) -> Task:
        """Keep only the charter's sites, and return the task that all of them get."""
        if not history_of(self._grid).rounds[study.charter.fingerprint]:
            study.announce("nfsa: ")
        for node in self._cohort.keys() - set(study.roll.sites):
            del self._cohort[node]
            if not study.roll.only_decrypts(node):
                self._absent[node] = "it has not joined the run as one of the charter's sites"
        self._check_cohort()
        for message in self._cohort.values():
            if study.charter.config and not message.content.config_records:
                message.content.setdefault("config", ConfigRecord())
        return study.task_of([*self._cohort.values()], self._aggregator.header, [], number, False)

    def _first_shapes(self) -> RecordDict:
        """Return the zeros that the first node to reply sends in place of its values."""
        shown: list[RecordDict] = []

        def accept(_: int, reply: Envelope) -> None:
            _native.check_query(numbers_of(reply.app))
            shown.append(reply.app)

        for node in sorted(self._cohort, key=self._nodes.failures.__contains__)[:_MOST_ASKED]:
            if self._nodes.ask(SHAPES, [self._request(node, SHAPES)], accept, self._timeout).silent:
                del self._cohort[node]  # or it would take a second timeout
                self._absent[node] = SILENT
            if shown:
                log(INFO, "nfsa: node %d has shown the sum's names and shapes, in clear", node)
                return shown[0]
        raise Error("no node that was asked has shown the shapes of its reply")

    def _request(self, node: int, step: str, payload: bytes = b"") -> Message:
        message = self._cohort[node]
        return _carrier(message, seal(step, payload, message.content, **self._aggregator.header))

    def _check_uploads(self, survivors: int, least: int, guessed: bool) -> None:
        # Tables that differ in length mean different things by a row, even those that are alike.
        if guessed and any(_native.MISFIT in reason for reason in self._nodes.failures.values()):
            raise Error(
                "the replies differ in their names or shapes, so nothing was unmasked. Have every "
                "node reply on one grid, such as the same bins or times, with zeros where it has "
                "no data. With like=, a node that differs is left out"
            )
        if survivors < least:
            raise Error(
                f"{survivors} of {len(self._cohort)} nodes uploaded and min_survivors is {least}"
            )


def _carrier(message: Message, content: RecordDict) -> Message:
    """Return a new message, so that the caller can send its own again."""
    sent = message.metadata
    return Message(
        RecordDict(dict(content)), sent.dst_node_id, CARRIER, ttl=sent.ttl, group_id=sent.group_id
    )
