"""The `delay` and `loss` of a scenario's links, which the lab has its daemons impose."""

import heapq
import itertools
from random import Random

from ofcd.routing.router import Router
from protocol.machine import Outgoing
from protocol.units import Address
from protocol.wire.batch import Batch, count, extract


class Emulation:
    """A router whose links are slow and lossy."""

    def __init__(self, router: Router, random: Random) -> None:
        self._router, self._random = router, random
        self._in_flight: list[tuple[float, int, Address, Batch]] = []
        self._order = itertools.count()
        self.deadline = router.deadline

    def receive(self, batch: Batch, sender: Address, now: float) -> None:
        self._router.receive(batch, sender, now)

    def poll(self, now: float) -> Outgoing:
        links = {n.address: n.link.priced.link for n in self._router.neighbours.values()}
        flying, out = self._in_flight, []
        for peer, batch in self._router.poll(now):
            link = links.get(peer)
            if link and link.loss:
                lost = bytes(self._random.random() < link.loss for _ in range(count(batch)))
                batch, _ = extract(batch, lost)
            heapq.heappush(
                flying, (now + link.delay if link else now, next(self._order), peer, batch)
            )
        while flying and flying[0][0] <= now:
            out.append(heapq.heappop(flying)[2:])
        self.deadline = (
            min(self._router.deadline, flying[0][0]) if flying else self._router.deadline
        )
        return out
