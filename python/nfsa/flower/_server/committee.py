"""The server's view of the decryptors: who serves, with which key, and who has been lost."""

import random
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Sequence
from logging import INFO

from flwr.common import log

from nfsa.flower import _native

# Each may last a whole timeout. The later ones happen only while the threshold is not reached.
_KEY_EXCHANGES = 3


class Committee:
    """Up to `size` decryptors. The threshold never changes, however many are lost."""

    def __init__(self, size: int, threshold: int, named: Sequence[int] | None) -> None:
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
        self, connected: Iterable[int], ask: Callable[[Collection[int]], dict[int, bytes]]
    ) -> None:
        """Fill the vacant seats, through `ask`, which returns the keys that nodes gave."""
        eligible = self.eligible(connected)
        before = self.keys
        self.keys = {node: key for node, key in before.items() if node in eligible}
        candidates = self._strikes.rank([node for node in eligible if node not in self.keys])
        resting = set(self._rest)
        self._rest -= Counter(resting)
        if len(self.keys) >= self.threshold:
            candidates = [node for node in candidates if node not in resting]

        for exchange in range(_KEY_EXCHANGES):
            # Spares are asked along, so that one failure seldom costs another exchange.
            count = (self.size - len(self.keys)) * 2 * 4**exchange
            asked, candidates = candidates[:count], candidates[count:]
            keys = ask(asked) if asked else {}
            for node in asked:
                if node not in keys or keys[node] in self.keys.values():
                    self.lose(node)
                elif len(self.keys) < self.size:
                    self.keys[node] = keys[node]
            if len(self.keys) >= self.threshold:
                break
        if self.keys != before:
            log(INFO, "nfsa: decryptors %s, threshold %d", list(self.keys), self.threshold)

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
