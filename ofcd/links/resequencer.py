"""Putting a bonded link's packets back in order, with a bounded wait and bounded memory.

Each line keeps its own order. So a packet is known to be lost once every line in use has brought a
later one, and nothing waits for it after that.
"""

import heapq
import math
from collections import deque

from protocol.line.bond import MAX_ORDER_WAIT
from protocol.wire.batch import Batch, count
from protocol.wire.order import NUMBERS, Usage, runs
from protocol.wire.sealed import MAX_LINES

MAX_HELD = NUMBERS // 4  # packets
USAGE_LIFE = 0.3  # seconds; longer than the gap between hellos
RESTART_AFTER = 0.5  # seconds of nothing but late packets


class Resequencer:
    def __init__(self) -> None:
        self.deadline = math.inf
        self._next = self._size = 0
        self._held: list[tuple[int, Batch]] = []
        self._arrivals = deque[tuple[float, int]]()  # of what is held
        self._reached, self._in_use = dict[int, int](), dict[int, float]()  # by line
        self._wait, self._advanced = 0.0, -math.inf

    def on_usage(self, usage: Usage, now: float) -> None:
        self._wait = min(usage.wait, MAX_ORDER_WAIT)
        lines = (line for line in range(MAX_LINES) if usage.lines >> line & 1)
        self._in_use |= dict.fromkeys(lines, now + USAGE_LIFE)

    def put(self, batch: Batch, line: int, now: float) -> list[Batch]:
        """Returns what may now go on."""
        ready = []
        for first, part in runs(batch):
            ahead = -1 if first is None else self._ahead(first, now)
            if ahead < 0:
                ready.append(part)
                continue
            heapq.heappush(self._held, (place := self._next + ahead, part))
            self._arrivals.append((now, place))
            self._size += count(part)
            self._reached[line] = place
        return ready + self.release(now)

    def _ahead(self, number: int, now: float) -> int:
        """By how many packets that number is early. A far end that restarts begins anew."""
        ahead = (number - self._next + NUMBERS // 2) % NUMBERS - NUMBERS // 2
        if ahead < 0 and now > self._advanced + RESTART_AFTER and not self._held:
            self._next, self._reached, ahead = number, {}, 0
        return ahead

    def release(self, now: float) -> list[Batch]:
        held, arrivals, ready = self._held, self._arrivals, []
        reached = (self._reached.get(n, -1) for n, until in self._in_use.items() if now < until)
        settled = min(reached, default=math.inf)  # nothing before this is still on its way
        while arrivals and (arrivals[0][0] + self._wait <= now or arrivals[0][1] < self._next):
            settled = max(settled, arrivals.popleft()[1])
        while held and (held[0][0] <= max(settled, self._next) or self._size > MAX_HELD):
            place, part = heapq.heappop(held)
            self._next, self._advanced = max(self._next, place + count(part)), now
            self._size -= count(part)
            ready.append(part)
        if not held:
            arrivals.clear()
        self.deadline = arrivals[0][0] + self._wait if arrivals else math.inf
        return ready
