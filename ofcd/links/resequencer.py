"""Putting a link's packets back in order, each once, with a bounded wait and bounded memory.

A missing packet is awaited for as long as the far end may repair it. If that end does not, the
packet can only be late. Each line keeps its own order, so it is then known to be lost once every
line in use has brought a later one.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterator
from itertools import takewhile

from ofcd.links.repair import MOST_PATIENCE
from protocol.line.bond import MAX_ORDER_WAIT
from protocol.ranges import Ranges
from protocol.wire import order
from protocol.wire.batch import Batch, count
from protocol.wire.order import MAX_SPAN, Run, Usage
from protocol.wire.packet import SIZE, unwrap
from protocol.wire.receipt import Offer, Receipt
from protocol.wire.sealed import MAX_LINES

USAGE_LIFE = 0.3  # seconds; longer than the gap between hellos
RESTART_AFTER = 0.5  # seconds of nothing but late packets


class Resequencer:
    def __init__(self) -> None:
        self.deadline, self.is_bonded = math.inf, False
        self.missing, self._end = Ranges(), 0  # no later number has arrived
        self._abandoned, self._given_up = Ranges(), 0  # they go on at once, should they yet come
        self._held: list[tuple[int, Batch]] = []
        self._noticed = deque[tuple[float, int]]()  # when packets were missed, and before which
        self._reached, self._in_use = dict[int, int](), dict[int, float]()  # by line
        self._order_wait, self._repair_wait, self._advanced = 0.0, 0.0, -math.inf
        self._epoch, self.is_repaired, self._owes_receipt = 0, False, False
        self.duplicates = 0

    @property
    def _first(self) -> int:
        return self.missing.first[0] if self.missing else self._end

    # Hellos

    def on_usage(self, usage: Usage, now: float) -> None:
        self._order_wait = min(usage.wait, MAX_ORDER_WAIT)
        lines = (line for line in range(MAX_LINES) if usage.lines >> line & 1)
        self._in_use |= dict.fromkeys(lines, now + USAGE_LIFE)

    def on_offer(self, offer: Offer) -> bool:
        """Returns whether it is new, so that its sender awaits the answer."""
        oldest = unwrap(offer.oldest, self._end)
        if is_new := offer.epoch != self._epoch:
            self._epoch, self._given_up = offer.epoch, 0
            self._begin_at(oldest)
        elif self.is_repaired or not self.is_bonded or oldest > self._end + MAX_SPAN:
            self._give_up(oldest)
        self._repair_wait, self._owes_receipt = min(offer.wait, MOST_PATIENCE), True
        self.deadline = -math.inf  # some that are held may now go on
        return is_new

    def _begin_at(self, number: int) -> None:
        """What is held is of an earlier count, and goes before anything of this one."""
        self.missing, self._end, self._reached = Ranges(), number, {}
        self._held = [(place - (1 << 62), part) for place, part in self._held]
        self._noticed.clear()
        self._abandoned = Ranges()

    def receipt(self) -> Receipt | None:
        """For a hello, if there is anything to tell."""
        if not (self._epoch and (self._owes_receipt or self.missing)):
            return None
        self._owes_receipt = False
        return Receipt(self._epoch, self._first, [*self.missing], self._end, self._given_up)

    @property
    def awaits_repair(self) -> bool:
        return self.is_repaired and bool(self.missing)

    # Data

    def put(self, batch: Batch, line: int, now: float) -> list[Batch]:
        """Returns what may now go on."""
        ready = list[Batch]()
        for run in order.runs(batch):
            if run.first is None or not (run.is_kept or self.is_bonded):
                ready.append(run.batch)
            elif run.is_kept and not self._epoch:
                continue  # it was meant for this daemon's last run, which may have passed it on
            else:
                ready += self._place(run, order.unwrap(run.first, self._end), line, now)
        return ready + self.release(now) if self._held or self._noticed else ready

    def _place(self, run: Run, first: int, line: int, now: float) -> Iterator[Batch]:
        self.is_repaired = run.is_kept
        self._owes_receipt |= run.is_kept
        if not run.is_kept and first < self._first:
            if self.missing or now <= self._advanced + RESTART_AFTER:
                yield run.batch  # it is late
                return
            self._begin_at(first)  # a far end that does not repair has restarted
        self._reached[line], self._advanced = first, now
        for place, part in self._new_parts(first, run.batch, now):
            if run.is_ordered and (self.missing or self._held):
                heapq.heappush(self._held, (place, part))
            else:
                yield part

    def _new_parts(self, first: int, batch: Batch, now: float) -> Iterator[tuple[int, Batch]]:
        """Note their arrival, and leave out any that have come before."""
        if first > self._end:
            self.missing.add(self._end, first)
            self._noticed.append((now, first))
        known = min(max(self._end - first, 0), count(batch))
        self.duplicates += known
        for index in range(known):
            for awaited in self.missing, self._abandoned:
                if (place := first + index) in awaited:
                    awaited.remove(place, place + 1)
                    self.duplicates -= 1
                    yield place, batch[index * SIZE : (index + 1) * SIZE]
        if known < count(batch):
            self._end = first + count(batch)
            yield first + known, batch[known * SIZE :] if known else batch

    def _give_up(self, before: int) -> None:
        if before > (first := self._first):
            self.missing.add(self._end, before)
            for start, stop in takewhile(lambda run: run[0] < before, self.missing):
                self._abandoned.add(start, stop := min(stop, before))
                self._given_up += stop - start
            self._abandoned.remove(self._abandoned.first[0], before - MAX_SPAN)
            self.missing.remove(first, before)
            self._end = max(self._end, before)

    def release(self, now: float) -> list[Batch]:
        held, noticed, ready = self._held, self._noticed, []
        wait = self._repair_wait if self.is_repaired else self._order_wait
        if not self.is_repaired:
            lines = (line for line, until in self._in_use.items() if now < until)
            self._give_up(
                min((self._reached.get(n, self._first) for n in lines), default=self._end)
            )
        self._give_up(self._end - MAX_SPAN)
        while noticed and (noticed[0][0] + wait <= now or noticed[0][1] <= self._first):
            self._give_up(noticed.popleft()[1])
        first = self._first
        while held and held[0][0] < first:
            ready.append(heapq.heappop(held)[1])
        self.deadline = noticed[0][0] + wait if noticed else math.inf
        return ready
