"""The server's view of the decryptors: who serves, with which key, and who has been lost."""

import math
import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from fractions import Fraction
from logging import INFO

from flwr.common import log

from nfsa.flower import _native

# Each may last a whole timeout. The later ones happen only while the threshold is not reached.
_KEY_EXCHANGES = 3
# The default committee loses under 1 round in 50 when 3 nodes in 10 drop out.
_DROPOUTS, _LOST_ROUNDS = Fraction(3, 10), Fraction(1, 50)


class Committee:
    """Up to `size` decryptors. The threshold never falls, however many are lost.

    If it `grows`, its size follows the number of nodes, and the threshold the seats that are taken.
    """

    def __init__(self, size: int, threshold: int, named: Sequence[int] | None, grows: bool) -> None:
        self.grows = grows
        self.size = size
        self.threshold = threshold
        self.keys: dict[int, bytes] = {}
        self._named = named
        self._strikes = _native.Strikes()
        self._rest: Counter[int] = Counter()  # the refills that it has yet to sit out

    def eligible(self, connected: Iterable[int]) -> list[int]:
        """Return the nodes that may serve: the named ones in their order, or all at random."""
        nodes = set(connected)
        if self._named is not None:
            return [node for node in self._named if node in nodes]
        return random.SystemRandom().sample(list(nodes), len(nodes))

    def refill(
        self,
        connected: Iterable[int],
        ask: Callable[[Collection[int], int], dict[int, bytes]],
        busy: set[int],
        slow: set[int],
    ) -> None:
        """Fill the vacant seats, and those of busy or slow members if there are quicker nodes.

        `ask` is given nodes and how many keys are needed, and returns the keys that came.
        """
        eligible, slow = self.eligible(connected), slow | busy
        if self.grows:
            self.size = size_for(len(eligible), self.size)
        before = self.keys
        self.keys = {node: key for node, key in before.items() if node in eligible}
        candidates = self._strikes.rank([node for node in eligible if node not in self.keys])
        candidates.sort(key=lambda node: (node in busy, node in slow))
        resting = set(self._rest)
        self._rest -= Counter(resting)
        if len(self.keys) >= self.threshold:
            passed = resting | (slow if len(self.keys) == self.size else busy)
            candidates = [node for node in candidates if node not in passed]

        for exchange in range(_KEY_EXCHANGES):
            # Spares are asked along, so that one failure seldom costs another exchange.
            count = (self.size - len(self.keys.keys() - slow)) * 2 * 4**exchange
            asked, candidates = candidates[:count], candidates[count:]
            keys = ask(asked, self.threshold - len(self.keys)) if asked else {}
            for node in filter(keys.__contains__, asked):
                self._seat(node, keys[node], slow)
            if len(self.keys) >= self.threshold:
                break
        if self.grows:
            self.threshold = max(self.threshold, len(self.keys) // 2 + 1)
        if self.keys != before:
            log(INFO, "nfsa: decryptors %s, threshold %d", list(self.keys), self.threshold)

    def _seat(self, node: int, key: bytes, slow: set[int]) -> None:
        if key in self.keys.values():
            self.lose(node)
            return
        if len(self.keys) == self.size and node not in slow and (leaving := slow & set(self.keys)):
            del self.keys[leaving.pop()]
        if len(self.keys) < self.size:
            self.keys[node] = key

    def confirm(self, node: int, spent: bool) -> None:
        """Note a good answer. A member whose key is spent leaves, and may return with a new one."""
        self._strikes.record(node, answered=True)
        if spent:
            self.keys.pop(node, None)

    def lose(self, node: int) -> None:
        """Vacate a node's seat. The more often it fails, the longer it is left in peace."""
        self.keys.pop(node, None)
        self._rest += Counter({node: 2 ** self._strikes[node] - 1})
        self._strikes.record(node, answered=False)


def size_for(nodes: int, least: int) -> int:
    """Return the smallest committee, from an odd `least` up, that keeps its majority often enough.

    An even size would need one more answer than the odd one below it, and spare no more members.
    """
    gone, size = math.floor(nodes * _DROPOUTS), least
    while size < nodes and _chance_of_loss(nodes, gone, size) >= _LOST_ROUNDS:
        size += 2
    return size


def _chance_of_loss(nodes: int, gone: int, size: int) -> Fraction:
    """Return the hypergeometric chance that most of a random committee are among those gone."""
    most = range(size // 2 + 1, size + 1)
    ways = sum(math.comb(gone, lost) * math.comb(nodes - gone, size - lost) for lost in most)
    return Fraction(ways, math.comb(nodes, size))
