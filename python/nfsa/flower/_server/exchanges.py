"""The server's exchanges with nodes in one round, and the failures that they show."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from logging import WARNING

from flwr.app import Message, MessageType, RecordDict
from flwr.common import log
from flwr.serverapp import Grid

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._messages.envelope import (
    ANSWER,
    CARRIER,
    KEY,
    READS,
    SURVEYED,
    THAW,
    THAWING,
    UPLOAD,
    Envelope,
    bypassed_mod,
    from_app,
    open_reply,
    outdated,
    seal,
)
from nfsa.flower._server.aggregator import Aggregator
from nfsa.flower._server.committee import Committee
from nfsa.flower._server.post import Call, recipient

SILENT = "it is gone, or too slow"

# The least seconds that the other nodes get once there are replies enough. Spare answers check the
# rest. Keys get longer, since a node may be the only one asked, and a SuperNode takes seconds.
_GRACE = {ANSWER: 1.0, KEY: 10.0}
_LEAST_TTL = 600.0  # a node that has lost a request seems busy until that expires

Accept = Callable[[int, Envelope], None]


@dataclass
class Outcome:
    """What became of the nodes that were asked for one step. Any other has failed."""

    step: str
    accept: Accept
    taken: list[int] = field(default_factory=list)
    late: set[int] = field(default_factory=set)  # the step closed without them: no failure
    silent: set[int] = field(default_factory=set)
    notices: list[Message] = field(default_factory=list)  # Flower's errors, for silent nodes


class Exchanges:
    """Asks the nodes, and opens every reply. `cohort` has the strategy's message by node."""

    def __init__(self, aggregator: Aggregator, grid: Grid, cohort: Mapping[int, Message]) -> None:
        self._aggregator, self._grid, self._cohort = aggregator, grid, cohort
        self._post = aggregator.post
        self._header = aggregator.header
        self._version = int(self._header["version"])
        self.failures: dict[int, str] = {}  # the last reason, by node
        self.refusers: set[int] = set()  # those that failed though they are there
        self.modless: set[int] = set()
        self.outdated: set[int] = set()

    def seat_committee(self) -> None:
        """Fill the seats that no charter fixes, or raise an Error if too few are taken."""
        aggregator, committee = self._aggregator, self._aggregator.committee
        if isinstance(committee, Committee):
            busy, slow = self._post.busy(self._grid), aggregator.lateness.slow
            slow = slow | aggregator.named.keys()  # they too serve only if nobody else can
            committee.refill(self._grid.get_node_ids(), self.keys, busy, slow)
        if len(committee.keys) < committee.threshold:
            raise Error(
                f"{len(committee.keys)} nodes can be decryptors and threshold is "
                f"{committee.threshold}: connect more nodes, or set decryptors lower"
            )

    def keys(self, nodes: Collection[int], needed: int) -> dict[int, bytes]:
        """Ask nodes for their keys as decryptors, and return those that came."""
        keys = {}

        def accept(node: int, reply: Envelope) -> None:
            if len(reply.payload) != _native.KEY_SIZE:
                raise Error(f"its key has {len(reply.payload)} bytes, not {_native.KEY_SIZE}")
            keys[node] = reply.payload

        outcome = self._ask_keys(nodes, accept, needed)
        for node in set(nodes) - keys.keys() - outcome.late:
            self._aggregator.committee.lose(node)
        return keys

    def introductions(self, nodes: Collection[int], accept: Accept) -> list[int]:
        """Take the key step of a charter, and return the nodes whose replies were accepted."""
        taken = self._ask_keys(nodes, accept, len(nodes)).taken
        return [node for node in nodes if node in taken]

    def first_uploads(self, attempt: _native.Attempt, enough: int, timeout: float) -> Outcome:
        """Send the cohort its messages, and add the first good uploads to the attempt."""
        return self._gather(self._uploads(attempt), list(self._cohort.values()), enough, timeout)

    def thawed_uploads(self, attempt: _native.Attempt) -> Outcome:
        """Ask the cohort for its part in a round's second sum, which runs no app."""
        request, timeout = seal(THAW, attempt.offer, version=THAWING), self._aggregator.timeout
        requests = [self._message(node, request, timeout) for node in self._cohort]
        return self.ask(THAW, requests, lambda _, reply: attempt.add(reply.payload), timeout)

    def all_read_surveys(self, needed: int) -> bool:
        """Report whether the whole cohort does, and ask those who have not said."""
        readers = self._aggregator.freezers
        if unknown := self._cohort.keys() - readers:
            lacking = needed - len(self._cohort.keys() & readers)
            self._ask_keys(unknown, lambda *_: None, max(lacking, 1))
        return self._cohort.keys() <= readers

    def surveyed_uploads(self, attempt: _native.Attempt, timeout: float) -> Outcome:
        """Ask the cohort for the updates that it has made for a survey."""
        request, requests = seal(SURVEYED, attempt.offer, None, **self._header), []
        for node, first in self._cohort.items():  # A charter's task has these of its message too.
            sent = first.metadata
            kind, group = sent.message_type, sent.group_id
            requests.append(Message(request, node, kind, group_id=group, ttl=sent.ttl))
        return self._gather(self._uploads(attempt), requests, len(requests), timeout)

    def ask(self, step: str, requests: list[Message], accept: Accept, timeout: float) -> Outcome:
        """Send requests, and wait for every reply."""
        return self._gather(Outcome(step, accept), requests, len(requests), timeout)

    def _gather(
        self, outcome: Outcome, requests: list[Message], enough: int, timeout: float
    ) -> Outcome:
        call = Call(self._grid, requests)
        self._await(call, outcome, timeout, lambda: len(outcome.taken) >= enough)
        self._close(call, outcome, map(recipient, requests), enough)
        self._post.heard_from(call.heard)
        self._post.leave(call.unanswered)
        return outcome

    def all_uploads(self, attempt: _native.Attempt, replies: Iterable[Message]) -> Outcome:
        """Add the good uploads among the replies that another's loop has waited for."""
        outcome, replies = self._uploads(attempt), list(replies)
        by_node = {sender(reply): reply for reply in replies}
        for node in self._cohort:
            self._hear(outcome, node, by_node.get(node))
        outcome.notices = [r for r in replies if r.has_error() and sender(r) not in self._cohort]
        noticed = {notice.metadata.reply_to_message_id for notice in outcome.notices}
        unanswered = (self._cohort[node] for node in outcome.silent)
        self._post.heard_from(by_node)
        self._post.leave(m for m in unanswered if m.metadata.message_id not in noticed)
        return outcome

    def unmask(self, attempt: _native.Attempt, silent: set[int], patience: float) -> _native.Mean:
        """Ask the committee, and return the mean, or raise an Error if the answers are too few.

        A busy member that is needed has `patience` seconds to finish its task.
        """
        committee, timeout = self._aggregator.committee, self._aggregator.timeout
        members, needed = dict(committee.keys), committee.threshold
        request = seal(ANSWER, attempt.request(), None, **self._header)

        def accept(node: int, reply: Envelope) -> None:
            spent = reply.get("spent", bool)
            attempt.add_answer(members[node], reply.payload)
            committee.confirm(node, spent)

        # A member that is gone or still training would hold everyone up, so it is asked only if
        # the others are too few. The request is the same both times.
        busy = self._post.busy(self._grid).intersection(members) - silent
        outcome, call = Outcome(ANSWER, accept, late=busy), Call(self._grid, [])
        try:
            if len(asked := members.keys() - silent - busy) >= needed:
                call = self._ask(asked, request, outcome, needed, timeout)
            if len(outcome.taken) < needed:
                self._post.leave(call.unanswered)
                asked, outcome.late = members.keys() - set(outcome.taken), set()
                call = self._ask(asked, request, outcome, needed, timeout + patience * bool(busy))
            if len(outcome.taken) < needed:
                raise Error(
                    f"{len(outcome.taken)} of {len(members)} decryptors answered and threshold is "
                    f"{needed}"
                )
            mean = self._finish(attempt, call, outcome)
        finally:
            self._leave(call, outcome)
            for node in members.keys() - set(outcome.taken) - outcome.late:
                committee.lose(node)
        # A client's upload can spoil a share too, so the decryptor keeps its seat.
        for node, key in members.items():
            if key in mean.wrong:
                log(WARNING, "nfsa: the share of node %d was wrong, and was corrected", node)
        return mean

    def _finish(self, attempt: _native.Attempt, call: Call, outcome: Outcome) -> _native.Mean:
        try:
            mean = attempt.finish()
            if not (call.unheard and attempt.wants_answers()):
                return mean
        except Error:
            if not call.unheard:
                raise
        # An answer may be wrong, and those still to come may correct it.
        self._await(call, outcome, self._aggregator.timeout, lambda: False)
        return attempt.finish()

    def _uploads(self, attempt: _native.Attempt) -> Outcome:
        self.failures.clear()
        return Outcome(UPLOAD, lambda node, reply: attempt.add_from(node, reply.payload))

    def _ask_keys(self, nodes: Collection[int], accept: Accept, needed: int) -> Outcome:
        outcome, request = Outcome(KEY, accept), seal(KEY, b"", None, **self._header)
        self._leave(self._ask(nodes, request, outcome, needed, self._aggregator.timeout), outcome)
        return outcome

    def _ask(
        self,
        nodes: Collection[int],
        request: RecordDict,
        outcome: Outcome,
        needed: int,
        timeout: float,
    ) -> Call:
        """Wait for the replies that are needed, and as long again for other nodes that are free."""
        busy, start = self._post.busy(self._grid), time.monotonic()
        call = Call(self._grid, [self._message(node, request, timeout) for node in nodes])
        self._await(call, outcome, timeout, lambda: len(outcome.taken) >= needed)
        if len(outcome.taken) >= needed:
            waited = time.monotonic() - start
            grace = min(max(waited, _GRACE[outcome.step]), self._aggregator.timeout)
            self._await(call, outcome, 0, lambda: False)
            self._await(call, outcome, grace, lambda: call.unheard <= busy)
        self._close(call, outcome, nodes, needed)
        return call

    def _message(self, node: int, content: RecordDict, timeout: float) -> Message:
        # A Message-API app looks its handler up before any mod runs, so use a type that it has.
        # A node under a charter needs none, and is asked before there is a cohort.
        like = self._cohort.get(node) or next(iter(self._cohort.values()), None)
        kind = like.metadata.message_type if like else MessageType.TRAIN
        kind = CARRIER if self._aggregator.query else kind
        group = like.metadata.group_id if like else ""
        return Message(content, node, kind, group_id=group, ttl=max(2.0 * timeout, _LEAST_TTL))

    def _await(
        self, call: Call, outcome: Outcome, timeout: float, done: Callable[[], bool]
    ) -> None:
        for node, reply in call.replies(timeout, done):
            self._hear(outcome, node, reply)

    def _close(self, call: Call, outcome: Outcome, asked: Iterable[int], needed: int) -> None:
        """Sort the nodes that have not been heard: late if the others sufficed, or else silent."""
        late = call.unheard if len(outcome.taken) >= needed else set()
        outcome.late |= late
        for node in asked:
            if node not in late and node not in call.heard:
                self._hear(outcome, node, None)

    def _leave(self, call: Call, outcome: Outcome) -> None:
        """End a step of the committee's. A node that is only a little late is not busy."""
        self._post.leave(call.unanswered, self._aggregator.timeout if outcome.late else 0)

    def _hear(self, outcome: Outcome, node: int, reply: Message | None) -> None:
        """Give a node's reply to the step, or note why there is none."""
        if reply is None or sender(reply) != node:
            log(WARNING, "nfsa: node %d gave no %s: %s", node, outcome.step, SILENT)
            outcome.silent.add(node)
            outcome.notices += [reply] if reply and reply.has_error() else []
            return
        version = THAWING if outcome.step == THAW else self._version
        try:
            opened = open_reply(reply, outcome.step, version)
            if isinstance(reads := opened.fields.get(READS), int) and reads >= THAWING:
                self._aggregator.freezers.add(node)
            outcome.accept(node, opened)
            outcome.taken.append(node)
        except Error as refusal:
            log(WARNING, "nfsa: node %d gave no %s: %s", node, outcome.step, refusal)
            self.failures[node] = str(refusal)
            if from_app(reply):
                self.refusers.add(node)
            if bypassed_mod(reply):
                self.modless.add(node)
            if outdated(reply):
                self.outdated.add(node)
                self._aggregator.freezers.discard(node)


def sender(reply: Message) -> int:
    """Return the node that a reply came from."""
    return reply.metadata.src_node_id


def listed(failures: Mapping[int, str]) -> str:
    """Return the first few nodes' reasons, each on a new line."""
    return "".join(f"\n  node {node}: {reason}" for node, reason in list(failures.items())[:5])
