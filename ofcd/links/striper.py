"""The sending end of a bonded link: it spreads the queue over the lines, and numbers the packets.

Putting packets back in order makes each wait for the slowest line. So a light flow, such as a call,
stays on the quickest and goes without numbers.
"""

import math

from ofcd.links.line import Line
from ofcd.links.queue import Queue, by_flow
from protocol.bucket import Bucket
from protocol.network.bond import Bond
from protocol.network.model import Link
from protocol.wire import order
from protocol.wire.batch import Batch, count, join
from protocol.wire.order import Usage
from protocol.wire.probe import FlowKey

LIGHT, ALL_LIGHT = 0.15, 0.4  # of the quickest line: for one flow, and for all
LIGHT_BURST, LIGHT_SECONDS = 8, 0.02
HEAVY_FOR = 1.0  # seconds; by then its numbered packets have all arrived


class Striper:
    def __init__(self, link: Link, lines: list[Line], before: "Striper | None") -> None:
        self.bond = Bond(link, (line.strand for line in lines))
        self._lines = {line.strand: line for line in lines}
        self._number: int = before._number if before else 0
        self._light: dict[FlowKey | None, Bucket] = {}  # None is all of them
        self._heavy_until: dict[FlowKey, float] = {}
        self._ceiling = Bucket(rate := min(link.ceiling_pps, 1e12), max(0.01 * rate, 4), 0.0)

    def review(self, queued: int, now: float) -> Line:
        """Returns the quickest line."""
        may_wait = False
        for strand, line in self._lines.items():
            has_answered = line.heard > -math.inf
            strand.is_alive = has_answered and not line.is_dead(now)
            may_wait |= not (has_answered or strand.standby or line.is_dead(now))
        self.bond.review(queued, may_wait, now)
        return self._lines[self.bond.ranked[0]]

    def usage(self, now: float) -> Usage:
        strands = self.bond.in_use(now)
        strands += [each for each in self._lines if each.standby and self.bond.needs_standby]
        numbers = {self._lines[strand].settings.number for strand in strands}
        return Usage(sum(1 << number for number in numbers), self.bond.order_wait(now))

    def take_light(self, batch: Batch, line: Line, now: float) -> tuple[Batch, Batch]:
        """The packets that go straight to the quickest `line`, and the rest."""
        light, rest, shaper = [], [], line.shaper
        for key, part in by_flow(batch):
            packets = count(part)
            if self._allowance(key, LIGHT, line, now).take(packets, now) < packets:
                self._heavy_until[key] = now + HEAVY_FOR
            elif now >= self._heavy_until.get(key, now):
                if self._allowance(None, ALL_LIGHT, line, now).take(packets, now) == packets:
                    light.append(part)
                    continue
                self._heavy_until[key] = now + HEAVY_FOR
            rest.append(part)
        if not light:
            return Batch(), batch
        order.number(batch := join(light), None)
        line.strand.await_report(count(batch), now)
        shaper.bucket.tokens = shaper.bucket.fill(now) - count(batch)
        self._ceiling.tokens = self._ceiling.fill(now) - count(batch)
        return batch, join(rest)

    def _allowance(self, key: FlowKey | None, share: float, line: Line, now: float) -> Bucket:
        rate = share * line.shaper.capacity_pps
        depth = max(LIGHT_SECONDS * rate, LIGHT_BURST) * (1 if key else 4)
        bucket = self._light.get(key) or self._light.setdefault(
            key, Bucket(rate, depth, now, depth)
        )
        bucket.adjust(rate, depth, now)
        return bucket

    def release(self, queue: Queue, now: float) -> list[tuple[Line, Batch]]:
        released = []
        allowed = min(queue.packets, max(int(self._ceiling.fill(now)), 0))
        for strand, packets in self.bond.take(allowed, now):
            order.number(batch := join(queue.pop(packets, now)), self._number)
            self._number += packets
            self._ceiling.tokens -= packets
            released.append((self._lines[strand], batch))
        return released

    def ready(self, queued: int, now: float) -> float:
        return max(self.bond.ready(queued, now), self._ceiling.ready())

    def forget_idle_flows(self, now: float) -> None:
        self._heavy_until = {key: time for key, time in self._heavy_until.items() if time > now}
        self._light = {
            key: each for key, each in self._light.items() if each.fill(now) < each.depth
        }
