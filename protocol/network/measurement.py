"""Measuring a line: a `Meter` at its far end, and a `Gauge` at the end that sends.

The meter reports when the packet at some position in the stream arrived. The gauge knows when that
one left. The difference is the one-way delay plus the offset between two clocks. Its least value
over the last few seconds is taken for that of an empty line, and the rest is queue. So the offset
cancels, drift has no time to add up, a new route is accepted soon, and the way back plays no part.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from itertools import islice, pairwise
from typing import NamedTuple

from protocol.wire.packet import WRAP, unwrap
from protocol.wire.report import MAX_SAMPLES, Report

RESOLUTION = 0.0005  # seconds: packets closer than this share one time
REPORT_GAP, SLOW_REPORT_GAP, PACKETS_PER_REPORT = 0.02, 0.1, 8
LINGER = 2.0  # seconds after data, in which every packet is reported
REPORT_SHARE = 0.04  # of a line, for reports on its other direction
MARKER_PACKETS, MARKER_GAP = 100, 0.04  # with both passed since the last marker, another is due
HELLO_GAP = 0.25  # seconds; any other control packet serves as a hello
BASE_MEMORY, LONG_MEMORY = 3.0, 20.0  # seconds
JITTER_MEMORY, MAX_JITTER = 0.5, 0.03  # seconds
MAX_LOG = 20_000  # entries, for a neighbour that has stopped reporting
SPAN_SECONDS, SPAN_PACKETS = 0.08, 16  # the least over which a rate is measured
PAUSE = 0.25  # seconds without an arrival, across which no rate is measured


class Extreme:
    """The least, or with `sign` -1 the greatest, of the values of the last `memory` seconds."""

    def __init__(self, memory: float, sign: int = 1) -> None:
        self.memory, self._sign = memory, sign
        self._candidates = deque[tuple[float, float]]()

    def add(self, value: float, now: float) -> float:
        candidates = self._candidates
        while candidates and self._sign * candidates[-1][0] >= self._sign * value:
            candidates.pop()
        candidates.append((value, now))
        while candidates[0][1] < now - self.memory:
            candidates.popleft()
        return candidates[0][0]


class Meter:
    def __init__(self, epoch: int) -> None:
        self.data_arrived, self._unreported = False, 0  # since the last report
        self._epoch, self._received, self._lost = epoch, 0, 0
        self._arrivals: list[tuple[int, float]] = []
        self._sampled = self._reported = self._reported_data = -math.inf

    def new_epoch(self) -> None:
        """Have the other end forget what it knows of the line's delay."""
        self._epoch = (self._epoch + 2) % WRAP

    def on_packets(self, packets: int, arrived: float) -> None:
        self._received += packets
        self._unreported += packets
        if arrived < self._sampled + RESOLUTION and self._arrivals:
            self._arrivals.pop()
        else:
            self._sampled = arrived
        self._arrivals.append((self._received + self._lost, arrived))

    def on_marker(self, position: int, behind: int, arrived: float) -> None:
        """A marker is among the packets just counted, with `behind` of them after it."""
        lost = unwrap(position + behind - self._received, self._lost)
        if abs(lost - self._lost) > 1 << 24:  # the sender has restarted
            self._arrivals = []
        self._lost = lost
        self._arrivals[-1:] = [(self._received + self._lost, arrived)]

    def next_report(self, back_pps: float) -> float:
        """When to report, on a way back that carries so much."""
        many = self._unreported >= PACKETS_PER_REPORT
        # If data has stopped, the sender's window may be shut by lost packets or a lost report.
        may_wait = self._unreported and self._reported < self._reported_data + LINGER
        if not (many or self.data_arrived or may_wait):
            return math.inf
        gap = REPORT_GAP if many else SLOW_REPORT_GAP
        return self._reported + max(gap, 1 / (REPORT_SHARE * back_pps))

    def report(self, now: float) -> Report:
        arrivals, self._arrivals = self._arrivals, []
        if self.data_arrived:
            self._reported_data = now
        self.data_arrived, self._unreported, self._reported = False, 0, now
        step = math.ceil(len(arrivals) / MAX_SAMPLES) or 1
        return Report(self._epoch, now, self._lost, arrivals[::-step][::-1])


class Arrival(NamedTuple):
    position: int
    sent: float
    arrived: float  # on the other clock


class Observation(NamedTuple):
    """What one report shows."""

    arrivals: list[Arrival]
    packets: int  # that it covers, arrived or lost
    lost: int
    queue: float  # seconds
    doubt: float  # by how much the base has risen of late: a new route, or a queue that has lasted
    jitter: float  # by how much the gaps between arrivals are off, at its recent worst
    stall: float  # the longest recent pause in arrivals that the sender did not make
    sent_pps: float  # the rate at which the latest packets left; zero if they are too few
    delivered_pps: float  # the rate at which those of them that were not lost arrived


class Gauge:
    def __init__(self, first: int) -> None:
        """From a random `first` position, reports of an earlier run make no sense."""
        self.sent = self.reported = first
        self.round_trip = 0.0  # of the latest packet, with the queues of both directions
        self._positions, self._times = [first], [-math.inf]
        self._marked = first, -math.inf
        self.epoch, self._report_time, self._lost = 0, -math.inf, 0
        self._jitter, self._worst_jitter = 0.0, Extreme(BASE_MEMORY, -1)
        self._worst_stall = Extreme(BASE_MEMORY, -1)
        self.forget_delays()

    def forget_delays(self) -> None:
        self._base, self._old_base = Extreme(BASE_MEMORY), Extreme(LONG_MEMORY)
        self._span = deque[tuple[Arrival, int]]()

    def on_sent(self, packets: int, now: float) -> None:
        self.sent += packets
        if now < self._times[-1] + RESOLUTION:
            self._positions[-1] = self.sent
            return
        self._positions.append(self.sent)
        self._times.append(now)
        if len(self._times) > MAX_LOG:
            del self._positions[1 : MAX_LOG // 2], self._times[1 : MAX_LOG // 2]

    def mark(self, now: float) -> int:
        """Count a control packet that is about to leave. Returns its position."""
        self.on_sent(1, now)
        self._marked = self.sent, now
        return self.sent

    @property
    def oldest_unreported(self) -> float:
        """When that packet was sent."""
        index = bisect_right(self._positions, self.reported)
        return self._times[index] if index < len(self._times) else math.inf

    def next_marker(self) -> float:
        position, time = self._marked
        return time + MARKER_GAP if self.sent >= position + MARKER_PACKETS else math.inf

    def on_report(self, report: Report, now: float) -> Observation | None:
        if report.epoch != self.epoch:
            self.epoch, self._report_time, self._lost = report.epoch, -math.inf, report.lost
            self.forget_delays()
        if report.time <= self._report_time or not (arrivals := self._match(report)):
            return None
        last, self._report_time = arrivals[-1], report.time
        packets, self.reported = last.position - self.reported, last.position
        done = bisect_left(self._positions, last.position)
        del self._positions[:done], self._times[:done]
        lost = unwrap(report.lost, self._lost) - self._lost
        if lost > 0 or lost < -(1 << 24):  # a small fall is a late packet, and offsets later losses
            self._lost += lost
        self.round_trip = max(now - last.sent - (report.time - last.arrived), 0)

        delays = [arrival.arrived - arrival.sent for arrival in arrivals]
        base = self._base.add(min(delays), now)
        queue = min(delays[len(delays) // 2 :]) - base
        doubt = base - self._old_base.add(base, now)
        before = [arrival for arrival, _ in islice(reversed(self._span), 1)]
        sent_pps, delivered_pps = self._rates(last)
        if -(1 << 24) < lost < 0 and sent_pps:  # out of order, so positions are uncertain too
            self._jitter = max(self._jitter, min(-lost / sent_pps, MAX_JITTER))
        lost, stall = lost if 0 < lost < 1 << 24 else 0, 0.0
        # A loss shows only at the next marker, so until then arrivals are taken for earlier ones.
        for one, other in pairwise([] if lost else before + arrivals):
            # An empty line keeps the gap at which packets left, and a full one sets its own.
            gap, packets = other.arrived - one.arrived, other.position - one.position
            change = abs(gap - (other.sent - one.sent))
            if delivered_pps:
                change = min(change, abs(gap - packets / delivered_pps))
            if gap > other.sent - one.sent:
                stall = max(stall, change)
            weight = min((other.sent - one.sent) / JITTER_MEMORY, 0.25)
            self._jitter += weight * (min(change, MAX_JITTER) - self._jitter)
        worst = self._worst_jitter.add(self._jitter, now), self._worst_stall.add(stall, now)
        return Observation(arrivals, packets, lost, queue, doubt, *worst, sent_pps, delivered_pps)

    def _match(self, report: Report) -> list[Arrival]:
        arrivals, newest = [], self.reported
        for position, arrived in report.arrivals:
            position = unwrap(position, newest)
            if newest < position <= self.sent:
                sent = self._times[bisect_left(self._positions, position)]
                arrivals.append(Arrival(newest := position, sent, arrived))
        return arrivals

    def _rates(self, last: Arrival) -> tuple[float, float]:
        span = self._span
        if span and last.arrived - span[-1][0].arrived > PAUSE:
            span.clear()
        span.append((last, self._lost))

        def is_enough(first: Arrival) -> bool:
            return (
                last.position - first.position >= SPAN_PACKETS
                and last.arrived - first.arrived >= SPAN_SECONDS
            )

        while len(span) > 1 and is_enough(span[1][0]):
            span.popleft()
        first, lost_before = span[0]
        if not is_enough(first):
            return 0.0, 0.0
        packets = last.position - first.position
        delivered = max(packets - (self._lost - lost_before), 1)
        sending, arriving = max(last.sent - first.sent, RESOLUTION), last.arrived - first.arrived
        return packets / sending, delivered / arriving
