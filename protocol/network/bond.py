"""Several lines as one link: which line takes each packet, and what they carry together.

Lines are ranked by their worst recent delay. A packet takes the first that has room. It takes a
slower one only once the queue has grown enough to show that the quicker ones are full, so light
traffic stays on the quickest. A line whose reports are overdue gets nothing until they resume.

The daemon and the simulator both use it.
"""

import math
from collections.abc import Iterable

from protocol.network.measurement import HELLO_GAP
from protocol.network.model import Link
from protocol.network.shaper import DEADBAND, DRAIN_TIME, MIN_BUFFER, Shaper

SPILL_AFTER = 0.01  # seconds of queue, at most, before the next line is used
IN_USE = 0.3  # seconds for which a line counts as in use after its last packet
INCUMBENCY = 0.005  # seconds by which a line must be quicker to take first place
DOWN_AFTER = 1.25  # seconds overdue, after which a line is no reason to spare one on standby
RETURN = 0.25  # of its old estimate: where a line starts again after being down
ORDER_MARGIN, MAX_ORDER_WAIT = 0.04, 0.4  # seconds
ORDER_PACKETS = 6  # the margin on a slow line, whose queue grows in large steps


class Strand:
    """One line of a bond."""

    def __init__(self, shaper: Shaper, standby: bool) -> None:
        self.shaper, self.standby = shaper, standby
        self.is_alive = self.was_down = False  # its owner says the first
        self.used = -math.inf  # when it last took from the queue
        self._last_data, self._awaited_since = -math.inf, -math.inf

    def await_report(self, packets: int, now: float) -> None:
        """Data is about to leave. Call before the gauge counts it."""
        gauge = self.shaper.gauge
        if gauge.reported >= self._last_data:
            self._awaited_since = now
        self._last_data = gauge.sent + packets

    @property
    def overdue_at(self) -> float:
        """Data is reported at once, and a control packet by the next hello."""
        gauge, patience = self.shaper.gauge, self.shaper.patience
        if gauge.reported < self._last_data:
            return max(gauge.oldest_unreported, self._awaited_since) + patience
        return gauge.oldest_unreported + patience + 2 * HELLO_GAP


class Bond:
    def __init__(self, link: Link, strands: Iterable[Strand]) -> None:
        self.link, self.strands = link, list(strands)
        self.ranked = self.strands[:1]  # those to use
        self.needs_standby, self.deadline = False, math.inf
        self.capacity_pps = min(self.strands[0].shaper.capacity_pps, link.capacity_pps)

    def review(self, queued: float, may_wait: bool, now: float) -> None:
        """Call after each report, and at `deadline`. `may_wait` while lines have yet to answer."""
        due = {each: each.overdue_at if each.is_alive else -math.inf for each in self.strands}
        down = {each for each, time in due.items() if now > time + DOWN_AFTER}
        self.needs_standby = not may_wait and all(s.standby or s in down for s in self.strands)
        wanted = [each for each in self.strands if self.needs_standby or not each.standby]
        well = [each for each in wanted if now < due[each]]
        for each in self.strands:
            if each.was_down and each in well and each.used > -math.inf:
                each.shaper.on_new_route(RETURN)
            each.was_down = each in down or (each.was_down and each not in well)
        first = self.ranked[0]
        self.ranked = sorted(well, key=lambda s: s.shaper.lateness - INCUMBENCY * (s is first))
        self.ranked = self.ranked or [max(wanted, key=lambda s: (s.is_alive, s is first))]
        self.deadline = min((due[each] for each in well), default=math.inf)

        rate = sum(each.shaper.capacity_pps for each in self.ranked)
        if rate < self.link.capacity_pps:
            rate = max(rate - max(queued - SPILL_AFTER * rate, 0) / DRAIN_TIME, rate / 2)
        rate = min(max(rate, self.link.min_capacity_pps), self.link.capacity_pps)
        if abs(rate / self.capacity_pps - 1) > DEADBAND or rate == self.link.capacity_pps:
            self.capacity_pps = rate

    @property
    def buffer_packets(self) -> float:
        return max(sum(each.shaper.buffer_packets for each in self.ranked), MIN_BUFFER)

    def in_use(self, now: float) -> list[Strand]:
        return [each for each in self.ranked if now < each.used + IN_USE]

    def order_wait(self, now: float) -> float:
        """How long the far end should hold a packet for an earlier one."""
        shapers = [each.shaper for each in self.in_use(now)]
        delays = [shaper.lateness for shaper in shapers]
        spread = max(delays) - min(delays) if delays and max(delays) < math.inf else 0.0
        margins = [ORDER_MARGIN, *(ORDER_PACKETS / shaper.capacity_pps for shaper in shapers)]
        return min(spread + max(margins), MAX_ORDER_WAIT)

    def _open(self, queued: int, now: float) -> Iterable[Strand]:
        """The lines on which the queue's packets would not arrive later than by waiting."""
        quickest, ahead_pps = self.ranked[0].shaper.lateness, 0.0
        for each in self.ranked:
            if ahead_pps and now > each.used + IN_USE:
                behind = each.shaper.lateness - quickest if quickest < math.inf else 0.0
                if queued < min(behind, SPILL_AFTER) * ahead_pps:
                    return
            yield each
            ahead_pps += each.shaper.bucket.rate

    def take(self, queued: int, now: float) -> list[tuple[Strand, int]]:
        """How many of the queue's packets each line takes now."""
        shares, left = [], queued
        for each in self._open(queued, now):
            if left and (packets := each.shaper.take(left, now)):
                each.await_report(packets, now)
                each.used = now
                shares.append((each, packets))
                left -= packets
        return shares

    def ready(self, queued: int, now: float) -> float:
        return min(each.shaper.ready() for each in self._open(queued, now))
