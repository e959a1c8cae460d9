"""Sends a daemon's letters. Those that come in numbers wait their turn, so as not to hurt flows.

A letter is a control packet, so links count it and price their flows round it. Letters take a small
part of a link or an uplink that is full, and half of what is spare on one that is not. The links
with the most nodes behind them are served first, so that a file fans out early.
"""

import math
from collections import Counter

from ofcd.links.neighbour import Neighbour
from protocol.bucket import Bucket
from protocol.network.priced_link import PricedLink
from protocol.wire.letters import Letter, Send, build_letter

SHARE = 0.08  # a node may fetch from two neighbours at once, and its flows are to keep 80%
# An uplink that is not full has no known capacity. So all links together get the first of these if
# none of them is full either, and otherwise a share of what they carry, but at least the second.
MOST_PPS, LEAST_PPS = 1000.0, 100.0
BURST = 4  # letters, which are the whole of a small file
MAX_WAITING = 8192  # for one link: a question for every node, and several files


def _rate_pps(priced: PricedLink) -> float:
    spare = 0.0 if priced.price else priced.capacity_pps - priced.rate_pps
    return min(max(SHARE * priced.capacity_pps, spare / 2), MOST_PPS)


class Post:
    def __init__(self, next_hop: dict[int, Neighbour], send: Send) -> None:
        self.node_id = 0
        self.waiting: dict[Neighbour, dict[tuple[int, int], Letter]] = {}
        self._next_hop, self._send = next_hop, send
        self._buckets: dict[Neighbour | None, Bucket] = {}  # None is for the uplink
        self._unpriced_pps = MOST_PPS
        self._behind, self._ready = Counter[Neighbour](), -math.inf

    def send(self, letter: Letter, destination: int, now: float) -> None:
        """At once. That is for an answer, since it takes no more than its question did."""
        self._send(build_letter(letter, destination, self.node_id), now)

    def queue(self, letter: Letter, destination: int, slot: int = -1) -> None:
        """It takes the place of one that waits in that `slot` for the same node."""
        if neighbour := self._next_hop.get(destination):
            if neighbour not in self.waiting:
                queues = [*self.waiting.items(), (neighbour, {})]
                self.waiting = dict(sorted(queues, key=lambda each: -self._behind[each[0]]))
            if len(letters := self.waiting[neighbour]) < MAX_WAITING:
                letters[destination, slot] = letter
            self._ready = -math.inf

    def backlog(self, destination: int) -> int:
        """The letters that wait for the link to that node."""
        neighbour = self._next_hop.get(destination)
        return len(self.waiting.get(neighbour, ())) if neighbour else 0

    def clear(self) -> None:
        self.waiting.clear()

    def _bucket(self, key: Neighbour | None, rate_pps: float, now: float) -> Bucket:
        if key not in self._buckets:
            self._buckets[key] = Bucket(rate_pps, BURST, now, BURST)
        (bucket := self._buckets[key]).adjust(rate_pps, BURST, now)
        return bucket

    def release(self, now: float) -> float:
        """Returns when there will be more to send."""
        if now < self._ready:
            return self._ready
        self._ready = math.inf
        for neighbour, letters in list(self.waiting.items()):
            uplink = neighbour.first.crossing.paid_uplink
            shared = self._bucket(
                None, _rate_pps(uplink) if uplink and uplink.price else self._unpriced_pps, now
            )
            if shared.tokens < 1:
                self._ready = shared.ready()
                break
            own = self._bucket(neighbour, _rate_pps(neighbour.link.priced), now)
            while letters and own.tokens >= 1 and shared.take(1, now):
                own.tokens -= 1
                self.send(letters.pop(key := next(iter(letters))), key[0], now)
            if letters:
                self._ready = min(self._ready, max(own.ready(), shared.ready()))
            else:
                del self.waiting[neighbour]
        return self._ready

    def tick(self) -> None:
        links = [neighbour.link.priced for neighbour in self._behind]
        share_pps = max(SHARE * sum(link.rate_pps for link in links), LEAST_PPS)
        self._unpriced_pps = min(share_pps, MOST_PPS) if any(e.price for e in links) else MOST_PPS

    def on_reroute(self) -> None:
        neighbours = self._behind = Counter(self._next_hop.values())
        self._buckets = {n: each for n, each in self._buckets.items() if not n or n in neighbours}
        self.waiting = {n: letters for n, letters in self.waiting.items() if n in neighbours}
