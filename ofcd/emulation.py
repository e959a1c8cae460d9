"""The lines of a scenario's links and nodes, which the lab has its daemons impose."""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator
from functools import partial
from random import Random

from ofcd.routing.router import Router
from protocol.machine import Outgoing, Waited
from protocol.network.capacity import Bottleneck, Capacity
from protocol.network.model import EVERYONE, LineSettings
from protocol.units import Peer
from protocol.wire.batch import Batch, count, extract, packets
from protocol.wire.sealed import Sealed


class _Narrows:
    """One line's bottleneck, with a tally of what it has done."""

    def __init__(self, carries: Capacity, buffer_bytes: float, now: float) -> None:
        self.carries, self._bottleneck = carries, Bottleneck(carries, buffer_bytes, now)
        self.packets = self._passed = self._dropped = 0
        self._waits = 0.0

    def carry(self, parts: Iterable[tuple[float, Batch]]) -> Iterator[tuple[float, Batch]]:
        for time, packet in ((time, each) for time, batch in parts for each in packets(batch)):
            self.packets += 1
            if (leaves := self._bottleneck.admit(time)) is None:
                self._dropped += 1
            elif leaves < math.inf:
                self._passed, self._waits = self._passed + 1, self._waits + leaves - time
                yield leaves, packet

    def pop_figures(self) -> tuple[float, float]:
        """The mean wait, and the share that was dropped, since the last call."""
        passed, dropped, waits = self._passed, self._dropped, self._waits
        self._passed, self._dropped, self._waits = 0, 0, 0.0
        return waits / (passed or 1), dropped / (passed + dropped or 1)


class Emulation:
    """A router whose links are narrow, slow and lossy."""

    def __init__(self, router: Router, random: Random) -> None:
        self._router, self._random = router, random
        self._leaving: list[tuple[float, int, Peer, Batch]] = []
        self._coming: list[tuple[float, int, Peer, Batch]] = []
        self._narrows: dict[str, _Narrows] = {}
        self._uplink = f"{router.site.name}>{EVERYONE}"
        self._downlink = f"{EVERYONE}>{router.site.name}"
        self._order = itertools.count()
        self.deadline = router.deadline

    def receive(self, batch: Batch | Sealed, sender: Peer, now: float, waited: Waited) -> None:
        downlink = self._narrows.get(self._downlink)
        if downlink and not isinstance(batch, Sealed) and self._router.is_neighbour(sender):
            for time, packet in downlink.carry([(now - (waited() or 0), batch)]):
                heapq.heappush(self._coming, (time, next(self._order), sender, packet))
        else:
            self._router.receive(batch, sender, now, waited)

    def poll(self, now: float) -> Outgoing:
        router, leaving, coming, out = self._router, self._leaving, self._coming, Outgoing()
        lines = {e.peer(e.remote.address): e.settings for e in router.lines() if e.remote.address}
        self._impose([*lines.values(), *(link.lines[0] for link in router.access_links)], now)
        while coming and coming[0][0] <= now:
            time, _, sender, packet = heapq.heappop(coming)
            router.receive(packet, sender, now, partial(float, now - time))
        for peer, batch in router.poll(now):
            if not (line := lines.get(peer)) or isinstance(batch, Sealed):
                out.append((peer, batch))
                continue
            for time, part in self._carry(line, batch, now):
                heapq.heappush(leaving, (time + line.imposed.delay, next(self._order), peer, part))
        while leaving and leaving[0][0] <= now:
            out.append(heapq.heappop(leaving)[2:])
        self.deadline = min([router.deadline, *(each[0] for each in leaving[:1] + coming[:1])])
        return out

    def _impose(self, lines: list[LineSettings], now: float) -> None:
        """A line's time starts when the file first has it."""
        for line in lines:
            known, carries = self._narrows.get(line.name), line.imposed.carries
            if known and carries and (carries is known.carries or carries == known.carries):
                known.carries = carries  # so that it need not be compared again
            elif carries:
                self._narrows[line.name] = _Narrows(carries, line.imposed.buffer_bytes, now)

    def _carry(self, line: LineSettings, batch: Batch, now: float) -> Iterable[tuple[float, Batch]]:
        if loss := line.imposed.loss:
            lost = bytes(self._random.random() < loss for _ in range(count(batch)))
            batch, _ = extract(batch, lost)
        parts: Iterable[tuple[float, Batch]] = [(now, batch)]
        for narrows in filter(None, map(self._narrows.get, (self._uplink, line.name))):
            parts = narrows.carry(parts)
        return parts

    def access_rows(self) -> Iterator[dict[str, object]]:
        """The lab's statistics, in a link's columns. The buffer's wait stands for a round trip."""
        known = {each.link: each for each in self._router.access()}
        for link in self._router.access_links:
            status, narrows = known.get(link.name), self._narrows.get(link.name)
            wait, loss = narrows.pop_figures() if narrows else (0.0, 0.0)
            yield {
                **{"link": link.name, "dropped": 0, "round_trip_seconds": wait, "loss": loss},
                "packets": narrows.packets if narrows else status.packets if status else 0,
                "price": status.price if status else 0,
                "capacity_pps": (status and status.capacity_pps) or 0,
                "queue_delay_seconds": status.queue_delay_seconds if status else 0,
            }
