"""The `line`, `delay` and `loss` of a scenario's links, which the lab has its daemons impose."""

import heapq
import itertools
from random import Random

from ofcd.routing.router import Router
from protocol.machine import Outgoing
from protocol.network.capacity import Bottleneck, Capacity
from protocol.network.model import Link
from protocol.units import Peer
from protocol.wire.batch import Batch, count, extract, packets
from protocol.wire.sealed import Sealed


class Emulation:
    """A router whose links are narrow, slow and lossy."""

    def __init__(self, router: Router, random: Random) -> None:
        self._router, self._random = router, random
        self._in_flight: list[tuple[float, int, Peer, Batch]] = []
        self._bottlenecks: dict[str, tuple[Capacity, Bottleneck]] = {}
        self._order = itertools.count()
        self.receive, self.deadline = router.receive, router.deadline

    def poll(self, now: float) -> Outgoing:
        lines = (line for each in self._router.neighbours.values() for line in each.link.lines)
        links = {line.peer(line.address): line.settings for line in lines if line.address}
        for each in links.values():  # a line's time starts when the file first has it
            known, bottleneck = self._bottlenecks.get(each.name, (None, None))
            if each.line and each.line is not known:
                if bottleneck is None or each.line != known:
                    bottleneck = Bottleneck(each.line, each.line_buffer, now)
                self._bottlenecks[each.name] = each.line, bottleneck
        flying, out = self._in_flight, Outgoing()
        for peer, batch in self._router.poll(now):
            if not (link := links.get(peer)) or isinstance(batch, Sealed):
                out.append((peer, batch))
                continue
            for time, part in self._carry(link, batch, now):
                heapq.heappush(flying, (time, next(self._order), peer, part))
        while flying and flying[0][0] <= now:
            out.append(heapq.heappop(flying)[2:])
        self.deadline = min([self._router.deadline, *(first[0] for first in flying[:1])])
        return out

    def _carry(self, link: Link, batch: Batch, now: float) -> list[tuple[float, Batch]]:
        if link.loss:
            lost = bytes(self._random.random() < link.loss for _ in range(count(batch)))
            batch, _ = extract(batch, lost)
        if link.line is None:
            return [(now + link.delay, batch)]
        _, bottleneck = self._bottlenecks[link.name]
        leaving = [(bottleneck.admit(now), packet) for packet in packets(batch)]
        return [(time + link.delay, packet) for time, packet in leaving if time is not None]
