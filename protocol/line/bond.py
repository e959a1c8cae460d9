"""A link's lines, of which it has one or more: which takes each packet, and what they carry in all.

Lines are ranked by their worst recent delay. A packet takes the first that has room. It takes a
slower one only once the link's queue has grown enough to show that the quicker ones are full, so
light traffic stays on the quickest. A line that is not up gets nothing while another is.

The link sells what its lines carry, less what repair spends and what works off its own queue.
"""

import math
from collections.abc import Iterator
from typing import Generic, TypeVar

from protocol.bucket import Bucket
from protocol.line.health import State
from protocol.line.line import MeasuredLine
from protocol.line.pacer import UNLIMITED_PPS, Pacer, burst_of, work_off
from protocol.network.model import DEFAULT_CEILING, Link
from protocol.network.priced_link import DEADBAND

SPILL_AFTER = 0.01  # seconds of queue before the next line is used: more than a source's burst
IN_USE = 0.3  # seconds for which a line counts as in use after its last packet: over a hello's gap
INCUMBENCY = 0.005  # seconds by which a line must be quicker to come first, so that calls stay put
RETURN = 0.25  # of its old estimate, if others have stood in for a line: it may be slower now
ORDER_MARGIN, MAX_ORDER_WAIT = 0.04, 0.4  # seconds: a line's queue swings less; TCP bears no more
ORDER_PACKETS = 6  # the margin on a slow line, whose queue grows in large steps

L = TypeVar("L", bound=MeasuredLine)
_FAILED = State.DEAF, State.DOWN


class Bond(Generic[L]):
    def __init__(self, link: Link, lines: list[L], now: float) -> None:
        self.first = lines[0]  # the quickest, which control packets take
        self.needs_standby, self._capacity_pps = False, math.inf
        self._ceiling, self._used, self._replaced = Bucket(0, 0, now), dict[L, float](), set[L]()
        self._waits_for: Pacer | None = None
        self.configure(link, lines, now)

    def configure(self, link: Link, lines: list[L], now: float) -> None:
        """Then call `review`."""
        self.link, self.lines, self._capacity_pps = link, lines, math.inf
        self._used = {line: self._used.get(line, -math.inf) for line in lines}
        self._replaced &= {*lines}
        rate = min(link.ceiling_pps, UNLIMITED_PPS)
        self._ceiling.adjust(rate, burst_of(rate), now)
        self._ceiling.tokens = self._ceiling.depth

    def review(self, queued: float, spending: float, now: float, repair_pps: float = 0.0) -> float:
        """Call after each report, and at a line's `next_review`. Returns the capacity to sell.

        `spending` is the link's price, times the rate that its flows take at that price.
        """
        for line in self.lines:
            line.health.advance(
                line.settings.standby and not self.needs_standby, line.overdue_at, now
            )
        working = self._rank(now)
        for line in self.lines:  # each makes up what the others leave of the link's least
            others = sum(other.rate_pps for other in working if other is not line)
            line.keep_above(max(self.link.min_capacity_pps - others, 0) * (line in working), now)
            line.buy(spending * line.rate_pps / (others + line.rate_pps), now)
        self.buffer_packets = sum(line.buffer_packets for line in self.ranked)
        uplink, for_uplink = self.first.crossing.paid_uplink, self._note_waiting(queued, now)
        # An uplink with no price is not full, so a queue that seems to wait for it is the link's.
        return self._sell(queued - for_uplink * bool(uplink and uplink.price), repair_pps)

    def leave_uplink(self) -> None:
        if self._waits_for:
            self._waits_for.waiting.pop(self, None)

    def _note_waiting(self, queued: float, now: float) -> float:
        """Tell the uplink how many packets wait for it, and not for the link's own lines."""
        self.leave_uplink()
        self._waits_for = None if self.first.crossing.is_buying else self.first.pacer.parent
        if not (self._waits_for and queued and any(e.pacer.room(now) for e in self.ranked)):
            return 0
        self._waits_for.waiting[self] = queued
        return queued

    def _rank(self, now: float) -> list[L]:
        """Returns the lines that are in use, or soon may be."""
        failed = {line for line in self.lines if line.health.state in _FAILED}
        self.needs_standby = all(line.settings.standby or line in failed for line in self.lines)
        lines = [line for line in self.lines if self.needs_standby or not line.settings.standby]
        up, first = [line for line in lines if line.health.state is State.UP], self.first
        self.ranked = sorted(up, key=lambda line: _delay(line) - INCUMBENCY * (line is first)) or [
            max(lines, key=lambda line: (line.health.is_heard, line is first))
        ]
        self.first = self.ranked[0]
        for line in self._replaced.intersection(up):
            line.measure_afresh(RETURN * line.estimator.estimate_pps, now)
        self._replaced |= {line for line in failed if self._used[line] > -math.inf and up}
        self._replaced -= {*up}
        return [line for line in lines if line not in failed or line is self.first]

    def _sell(self, queued: float, repair_pps: float) -> float:
        link, rate = self.link, sum(line.rate_pps for line in self.ranked)
        if rate < link.capacity_pps:
            # Some queue is meant: a burst, what a pulse holds back, and what opens the next line.
            queued -= sum(line.pacer.bucket.depth + line.pacer.held for line in self.ranked)
            queued -= SPILL_AFTER * (rate - self.ranked[-1].rate_pps)
            excess = max(queued, 0) - sum(line.estimator.backlog for line in self.ranked)
            rate = max(work_off(rate, excess), link.min_capacity_pps)
        rate = min(rate, link.capacity_pps)
        rate -= min(repair_pps, rate / 2)
        if abs(rate / self._capacity_pps - 1) > DEADBAND or rate == link.capacity_pps:
            self._capacity_pps = rate
        return self._capacity_pps

    # Sending

    def tokens(self, now: float) -> float:
        """How many packets the first line may send now. Below zero, how many it owes."""
        return min(self._ceiling.fill(now), self.first.pacer.bucket.fill(now))

    def has_room(self, packets: int, now: float) -> bool:
        """Whether the first line may send all of these now."""
        return self.first.pacer.has_room(packets, now) and self._ceiling.fill(now) >= packets

    def charge(self, packets: int, now: float) -> None:
        """These skip the queue, and take the first line."""
        self._ceiling.tokens = self._ceiling.fill(now) - packets
        self.first.pacer.charge(packets, now)

    def take(self, queued: int, now: float, most: float = math.inf) -> list[tuple[L, int]]:
        """How many of the queue's packets each line takes now."""
        shares, left = [], max(int(min(queued, most, self._ceiling.fill(now))), 0)
        for line in self._open(queued, now):
            if left and (packets := line.pacer.take(left, now)):
                shares.append((line, packets))
                self._used[line], left = now, left - packets
                self._ceiling.tokens -= packets
        self._note_waiting(queued - sum(packets for _, packets in shares), now)
        return shares

    def ready(self, queued: int, now: float) -> float:
        """When `take` will next give something."""
        soonest = min(line.pacer.ready() for line in self._open(queued, now))
        return max(soonest, self._ceiling.ready())

    def _open(self, queued: int, now: float) -> Iterator[L]:
        """The lines on which the queue's packets would not arrive later than by waiting."""
        ahead_pps = 0.0
        for line in self.ranked:
            if ahead_pps and now > self._used[line] + IN_USE:
                behind = _delay(line) - _delay(self.first) if _delay(self.first) < math.inf else 0
                if queued < min(behind, SPILL_AFTER) * ahead_pps:
                    return
            yield line
            ahead_pps += min(line.pacer.bucket.rate, DEFAULT_CEILING * line.rate_pps)

    # What the far end needs to put packets back in order

    def in_use(self, now: float) -> list[L]:
        return [line for line in self.ranked if now < self._used[line] + IN_USE]

    def spread(self, now: float) -> float:
        """By how much its slowest line in use is behind the quickest."""
        delays = [*map(_delay, self.in_use(now))]
        return max(delays) - min(delays) if delays and max(delays) < math.inf else 0.0

    def order_wait(self, now: float) -> float:
        """How long the far end should hold a packet for an earlier one that is not lost."""
        margins = [ORDER_MARGIN, *(ORDER_PACKETS / line.rate_pps for line in self.in_use(now))]
        return min(self.spread(now) + max(margins), MAX_ORDER_WAIT)


def _delay(line: MeasuredLine) -> float:
    """It includes the offset between the two clocks, which all of a link's lines share."""
    return line.estimator.delay.worst
