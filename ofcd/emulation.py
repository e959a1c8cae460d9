"""The `line`, `delay` and `loss` of a scenario's links, which the lab has its daemons impose."""

import heapq
import itertools
from random import Random

from ofcd.routing.router import Router
from protocol.machine import Outgoing
from protocol.network.capacity import Bottleneck, Capacity
from protocol.network.model import LineSettings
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
        lines = {
            line.peer(line.remote.address): line.settings
            for line in self._router.lines()
            if line.remote.address
        }
        for each in lines.values():  # a line's time starts when the file first has it
            known, bottleneck = self._bottlenecks.get(each.name, (None, None))
            if (carries := each.imposed.carries) and carries is not known:
                if bottleneck is None or carries != known:
                    bottleneck = Bottleneck(carries, each.imposed.buffer_bytes, now)
                self._bottlenecks[each.name] = carries, bottleneck
        flying, out = self._in_flight, Outgoing()
        for peer, batch in self._router.poll(now):
            if not (line := lines.get(peer)) or isinstance(batch, Sealed):
                out.append((peer, batch))
                continue
            for time, part in self._carry(line, batch, now):
                heapq.heappush(flying, (time, next(self._order), peer, part))
        while flying and flying[0][0] <= now:
            out.append(heapq.heappop(flying)[2:])
        self.deadline = min([self._router.deadline, *(first[0] for first in flying[:1])])
        return out

    def _carry(self, line: LineSettings, batch: Batch, now: float) -> list[tuple[float, Batch]]:
        loss, delay = line.imposed.loss, line.imposed.delay
        if loss:
            lost = bytes(self._random.random() < loss for _ in range(count(batch)))
            batch, _ = extract(batch, lost)
        if line.imposed.carries is None:
            return [(now + delay, batch)]
        _, bottleneck = self._bottlenecks[line.name]
        leaving = [(bottleneck.admit(now), packet) for packet in packets(batch)]
        return [(time + delay, packet) for time, packet in leaving if time is not None]
