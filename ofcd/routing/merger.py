"""Putting the packets of a flow that takes several paths back in order, at its destination.

They have their flow's sequence numbers. Each path keeps its order, so a missing packet is lost once
every path in use has brought a later one. Nothing is dropped here: a packet that is late, or is
sent again, goes on at once. So does a gateway's light packet, whose number is far off.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterator

from protocol.line.bond import MAX_ORDER_WAIT
from protocol.wire.batch import Batch, count, is_numbered, join, packets
from protocol.wire.order import MAX_SPAN, has_light
from protocol.wire.packet import SEQUENCE_AT, unwrap
from protocol.wire.probe import FlowKey

IN_USE = 1.0  # seconds after its last probe or packet: two gaps between a path's probes
FAR = 1 << 17  # packets: more than any path is ahead of another
MAX_MERGED, MAX_HELD = 4096, 4 * MAX_SPAN  # flows, and the packets of all of them


def _runs(data: Batch) -> Iterator[tuple[int, Batch]]:
    first = int.from_bytes(data[SEQUENCE_AT : SEQUENCE_AT + 4])
    if is_numbered(data, SEQUENCE_AT, first):
        yield first, data
        return
    for each in packets(data):
        yield int.from_bytes(each[SEQUENCE_AT : SEQUENCE_AT + 4]), each


class Merger:
    """One flow's. A path is known by the id that the flow has on it."""

    def __init__(self) -> None:
        self.packets = 0  # that are held
        self._next: int | None = None
        self._held: list[tuple[int, Batch]] = []
        self._waits = deque[tuple[float, int]]()  # when each that was held has waited enough
        self._reached = dict[int, int]()
        self._in_use, self._probed = dict[int, float](), dict[int, float]()  # by path: until when

    def on_probe(self, path: int, now: float) -> None:
        """That path is not the lead, and is about to bring data or does already."""
        self._in_use[path] = self._probed[path] = now + IN_USE

    def is_needed(self, now: float) -> bool:
        """Also forgets the paths that are no longer in use."""
        self._in_use, self._probed = (
            {path: until for path, until in each.items() if now < until}
            for each in (self._in_use, self._probed)
        )
        self._reached = {path: n for path, n in self._reached.items() if path in self._in_use}
        return bool(self._probed or self._held)

    def put(self, data: Batch, path: int, now: float) -> list[Batch]:
        """Returns what may now go on."""
        ready = []
        for number, run in _runs(data):
            first = number if self._next is None else unwrap(number, self._next)
            # A link with a `key_file` wipes the mark of a light packet, but only the lead has any.
            is_bulk = path in self._probed and not has_light(run)
            if self._next is None or (is_bulk and abs(first - self._next) > FAR):
                ready += self.release(math.inf)
                self._next, self._reached = first, {}
            if not self._next <= first <= self._next + FAR:
                ready.append(run)
                continue
            self._reached[path], self._in_use[path] = first, now + IN_USE
            heapq.heappush(self._held, (first, run))
            self._waits.append((now + MAX_ORDER_WAIT, first))
            self.packets += count(run)
        return ready + self.release(now)

    @property
    def deadline(self) -> float:
        return self._waits[0][0] if self._waits else math.inf

    def release(self, now: float) -> list[Batch]:
        held, waits, ready, upto = self._held, self._waits, [], self._next
        if upto is None:
            return []
        in_use = (path for path, until in self._in_use.items() if now < until)
        passed = min((self._reached.get(path, upto) for path in in_use), default=math.inf)
        while waits and waits[0][0] <= now:
            passed = max(passed, waits.popleft()[1])
        while held and held[0][0] <= max(upto, passed):
            first, run = heapq.heappop(held)
            upto, self.packets = max(upto, first + count(run)), self.packets - count(run)
            ready.append(run)
        while waits and waits[0][1] < upto:
            waits.popleft()
        self._next = upto
        return ready


class Mergers:
    def __init__(self) -> None:
        self.flows: dict[FlowKey, Merger] = {}
        self._holding: dict[Merger, None] = {}  # as an ordered set
        self._packets = 0

    def on_probe(self, key: FlowKey, path: int, now: float) -> None:
        if key in self.flows or len(self.flows) < MAX_MERGED:
            (self.flows.get(key) or self.flows.setdefault(key, Merger())).on_probe(path, now)

    def put(self, key: FlowKey, data: Batch, path: int, now: float) -> Batch:
        """Returns what may now go on."""
        if (merger := self.flows.get(key)) is None:
            return data
        ready = merger.put(data, path, now)
        if self._packets > MAX_HELD:
            ready += merger.release(math.inf)
        if merger.packets:
            self._holding[merger] = None
        return ready[0] if len(ready) == 1 else join(ready)

    def release(self, now: float) -> tuple[Batch, float]:
        """Call at each poll. Returns what has waited enough, and when more will have."""
        if not self._holding:
            return Batch(), math.inf
        ready = [run for each in self._holding if now >= each.deadline for run in each.release(now)]
        self._holding = {each: None for each in self._holding if each.packets}
        self._packets = sum(each.packets for each in self._holding)
        return join(ready), min((each.deadline for each in self._holding), default=math.inf)

    def expire(self, now: float) -> None:
        self.flows = {key: each for key, each in self.flows.items() if each.is_needed(now)}
