"""Sends a daemon's letters. Those that come in numbers wait their turn, so as not to hurt flows.

A letter is a control packet, so links count it and price their flows round it. Letters take a small
part of a link or an uplink that is full, and half of what is spare on one that is not.
"""

import math
from collections.abc import Callable

from ofcd.links.neighbour import Neighbour
from protocol.bucket import Bucket
from protocol.network.priced_link import PricedLink
from protocol.wire.membership import Letter, build_letter

SHARE = 0.08  # a node may fetch from two neighbours at once, and its flows are to keep 80%
MOST_PPS = 1000.0  # for all links together, as an uplink that has not been full has no capacity
BURST = 4  # letters, which are the whole of a small file
MAX_WAITING = 8192  # for one link: a question for every node, and several files

Send = Callable[[bytearray, float], object]


def _rate_pps(priced: PricedLink) -> float:
    spare = 0.0 if priced.price else priced.capacity_pps - priced.rate_pps
    return min(max(SHARE * priced.capacity_pps, spare / 2), MOST_PPS)


class Post:
    def __init__(self, next_hop: dict[int, Neighbour], send: Send) -> None:
        self.node_id = 0
        self.waiting: dict[Neighbour, dict[tuple[int, int], Letter]] = {}
        self._next_hop, self._send = next_hop, send
        self._buckets: dict[Neighbour | None, Bucket] = {}  # None is for the uplink
        self._ready = -math.inf

    def send(self, letter: Letter, destination: int, now: float) -> None:
        """At once. That is for an answer, since it takes no more than its question did."""
        self._send(build_letter(letter, destination, self.node_id), now)

    def queue(self, letter: Letter, destination: int, slot: int = -1) -> None:
        """It takes the place of one that waits in that `slot` for the same node."""
        if neighbour := self._next_hop.get(destination):
            if len(letters := self.waiting.setdefault(neighbour, {})) < MAX_WAITING:
                letters[destination, slot] = letter
            self._ready = -math.inf

    def clear(self) -> None:
        self.waiting.clear()

    def _bucket(self, key: Neighbour | None, rate_pps: float, now: float) -> Bucket:
        if key not in self._buckets:
            self._buckets[key] = Bucket(rate_pps, BURST, now, BURST)
        (bucket := self._buckets[key]).adjust(rate_pps, BURST, now)
        return bucket

    def release(self, now: float) -> float:
        """The links take turns. Returns when there will be more to send."""
        if now < self._ready:
            return self._ready
        self._ready = math.inf
        for neighbour, letters in list(self.waiting.items()):
            uplink = neighbour.first.crossing.paid_uplink
            shared = self._bucket(None, _rate_pps(uplink) if uplink else MOST_PPS, now)
            if shared.tokens < 1:
                self._ready = shared.ready()
                break
            own = self._bucket(neighbour, _rate_pps(neighbour.link.priced), now)
            while letters and own.tokens >= 1 and shared.take(1, now):
                own.tokens -= 1
                self.send(letters.pop(key := next(iter(letters))), key[0], now)
            del self.waiting[neighbour]
            if letters:
                self.waiting[neighbour] = letters
                self._ready = min(self._ready, max(own.ready(), shared.ready()))
        return self._ready

    def forget_others(self, neighbours: set[Neighbour]) -> None:
        self._buckets = {n: each for n, each in self._buckets.items() if not n or n in neighbours}
        self.waiting = {n: letters for n, letters in self.waiting.items() if n in neighbours}
