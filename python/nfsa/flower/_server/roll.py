"""Which node is which of a charter's sites and members. A charter has no node ids."""

import time
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from logging import WARNING

from flwr.common import log

from nfsa._errors import Error
from nfsa.flower import _native
from nfsa.flower._charter import Charter, Introduction
from nfsa.flower._messages.envelope import Envelope

_PAUSE = 15.0  # seconds until a node that is needed, and has failed, is asked again


@dataclass(frozen=True)
class _Seat:
    member: str
    key: bytes
    signed: bytes


class Roll:
    """What the connected nodes have said of themselves. It stands in for a `Committee`.

    Attributes:
        waited: A whole timeout has passed since the last sum, so the next should wait no more.
    """

    def __init__(self, charter: Charter) -> None:
        self._charter = charter
        self.size, self.threshold = charter.decryptors, charter.settings.threshold
        self.waited = False
        self._said: dict[int, Introduction] = {}
        self._seats: dict[int, _Seat] = {}  # oldest first
        self._doubted: set[int] = set()  # members whose keys may be stale
        self._asked: dict[int, float] = {}  # when, since the last sum
        self._strikes = _native.Strikes()
        self._rest: Counter[int] = Counter()  # the sums that it has yet to sit out

    @property
    def run(self) -> bytes:
        """The hash of the run and its config that most sites have."""
        runs = Counter(said.run for said in self._said.values() if said.site)
        return runs.most_common(1)[0][0] if runs else b""

    @property
    def sites(self) -> list[int]:
        """The nodes that can upload to one sum."""
        run = self.run
        return [node for node, said in self._said.items() if said.site and said.run == run]

    @property
    def keys(self) -> dict[int, bytes]:
        """The keys of the members that are present, by node."""
        return {node: self._seats[node].key for node in self._seated()}

    @property
    def seats(self) -> list[bytes]:
        return [self._seats[node].signed for node in self._seated()]

    def _seated(self) -> list[int]:
        """Return one node for each member.

        A member that has restarted has two, and any site can show a seat that it has seen. So
        the one that has failed least counts, and then the newest.
        """
        nodes = sorted(self._seats, key=lambda node: -self._strikes[node])
        return list({self._seats[node].member: node for node in nodes}.values())

    def only_decrypts(self, node: int) -> bool:
        return node in self._said and not self._said[node].site

    def is_empty(self) -> bool:
        return not self._said

    def lack(self) -> str:
        """Say why no sum can begin, or return "" if one can."""
        sites, least = len(self.sites), self._charter.settings.min_survivors
        if sites >= least and len(self._seated()) >= self.threshold:
            return ""
        return (
            f"{sites} of the charter's sites are present and a sum needs {least}; "
            f"{len(self._seated())} of its committee are, and the threshold is {self.threshold}"
        )

    def due(self, connected: Collection[int], busy: Collection[int]) -> list[int]:
        """Forget the nodes that have left, and return those to ask now. As a rule that is none."""
        for node in (self._said.keys() | self._asked.keys()) - set(connected):
            self._forget(node)
            self._asked.pop(node, None)
            del self._rest[node]
        needed, now = bool(self.lack()), time.monotonic()

        def is_due(node: int) -> bool:
            if node in self._said and node not in self._doubted:
                return False
            if node in self._asked:
                return needed and now - self._asked[node] >= _PAUSE
            return needed or not (self._rest[node] or node in busy)

        due = [node for node in connected if is_due(node)]
        # Since there is an exchange anyway, it may as well find any member that has restarted.
        along = [node for node in self._seats if node not in due and node not in busy]
        return [*due, *along] if due else []

    def enter(self, node: int, reply: Envelope) -> None:
        """Note a node's reply to the key step, or raise an Error."""
        last_round, run = reply.get("last-round", int), reply.get("run", bytes)[:32]
        said = Introduction(reply.payload, reply.get("site", bool), max(last_round, 0), run)
        if said.seat:
            seat = _Seat(*self._charter.parse_seat(said.seat), said.seat)
            if any(s.key == seat.key and s.member != seat.member for s in self._seats.values()):
                raise Error("its seat has another member's key")
            if self._seats.get(node) != seat:
                self._seats.pop(node, None)
                self._seats[node] = seat
        else:
            self._seats.pop(node, None)
            self._strikes.record(node, answered=True)
        self._said[node] = said
        self._doubted.discard(node)

    def end_call(self, asked: Collection[int], entered: Collection[int]) -> None:
        """Note who was asked in a key step, and whose reply was entered."""
        self._asked.update(dict.fromkeys(asked, time.monotonic()))
        for node in set(asked) - set(entered):
            self.lose(node)
            self._forget(node)
        sites = set(self.sites)
        if odd := [node for node in entered if self._said[node].site and node not in sites]:
            log(WARNING, "nfsa: nodes %s have another run config than most, and sit out", odd)

    def end_sum(self, failed: bool) -> None:
        """After a failure nobody knows which members have restarted, so all are asked again."""
        self.waited = False
        self._asked.clear()
        self._rest -= Counter(self._rest.keys())
        if failed:
            self._doubted.update(self._seats)

    def confirm(self, node: int, spent: bool) -> None:
        """Note a good answer. A member whose key is spent is asked for a new one."""
        self._strikes.record(node, answered=True)
        if spent:
            self._vacate(node)

    def lose(self, node: int) -> None:
        """Empty a node's seat. The more often it fails, the longer it is left in peace."""
        self._vacate(node)
        self._rest[node] = 2 ** min(self._strikes[node], 5)
        self._strikes.record(node, answered=False)

    def _vacate(self, node: int) -> None:
        self._seats.pop(node, None)
        self._doubted.add(node)

    def _forget(self, node: int) -> None:
        self._said.pop(node, None)
        self._seats.pop(node, None)
        self._doubted.discard(node)

    def last_round(self) -> int:
        """Return the round after which the study goes on.

        Those who may lie cannot raise it by more than one. That one is for a round that a few
        have spent, if the others could not play it alone.
        """
        claims = sorted((said.last_round for said in self._said.values()), reverse=True)
        liars = max(self._charter.corrupt_clients, 1)
        last = claims[liars] if liars < len(claims) else 0
        free = {node for node, said in self._said.items() if said.last_round <= last}
        playable = (
            len(free.intersection(self.sites)) >= self._charter.settings.min_survivors
            and len(free.intersection(self._seated())) >= self.threshold
        )
        return last if playable else last + 1
