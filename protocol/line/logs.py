"""The two records of a line: a `SendLog` at its near end, and an `ArrivalLog` at its far end.

Each packet has a position in the line's stream. The far end reports when some positions arrived,
and the near end knows when they left. Data does not carry its position, so the far end counts.
It learns of losses only from a marker, which is the position that each control packet carries.

A daemon that is starved of CPU sends late and reads late. Neither is the line's doing, so both ends
leave out the times that they are not sure of.
"""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from typing import NamedTuple

from protocol.wire.packet import WRAP, unwrap
from protocol.wire.report import MAX_SAMPLES, Report

RESOLUTION = 0.0005  # seconds: packets closer than this share one time, which keeps the logs short
REPORT_GAP, PACKETS_PER_REPORT = 0.02, 8  # a report is due once both have passed
SLOW_REPORT_GAP = 0.1  # seconds, for a trickle of fewer packets
REPORT_SHARE = 0.04  # the most that reports take of the way back, which may be thin
LINGER = 2.0  # seconds after data, in which every packet is reported
MARKER_GAP, MARKER_PACKETS = 0.04, 100  # a marker is due once both have passed
MAX_LOG = 20_000  # entries, for a neighbour that has stopped reporting
MAX_REORDERED = 2000  # packets that may come late, and so take back a count of losses
MAX_LATE = 64  # hold-ups that are remembered, which is a round trip's worth at the worst


class ArrivalLog:
    def __init__(self, epoch: int) -> None:
        self.data_arrived, self._unreported = False, 0  # since the last report
        self.is_awaited = False  # the next report is, by a sender that would repair a loss
        self._epoch, self._received, self._lost, self._most_lost = epoch, 0, 0, 0
        self._arrivals, self._ends_untimed = list[tuple[int, float]](), False
        self._sampled = self._reported = self._reported_data = -math.inf

    def new_epoch(self) -> None:
        """Have the other end forget what it knows of the line's delay."""
        self._epoch = (self._epoch + 2) % WRAP

    def on_packets(self, packets: int, arrived: float, is_timed: bool = True) -> None:
        self._received += packets
        self._unreported += packets
        is_same = is_timed and arrived < self._sampled + RESOLUTION
        if self._arrivals and (is_same or self._ends_untimed):
            self._arrivals.pop()
        if is_timed and not is_same:
            self._sampled = arrived
        self._ends_untimed = not is_timed
        self._arrivals.append((self._received + self._lost, arrived))

    def on_marker(self, position: int, behind: int, arrived: float) -> int:
        """It is among the packets just counted, before `behind` of them. Returns the new losses."""
        self._lost = unwrap(position + behind - self._received, self._lost)
        self._arrivals[-1:] = [(self._received + self._lost, arrived)]
        lost = self._lost - self._most_lost
        if lost > 0 or lost < -MAX_REORDERED:
            self._most_lost = self._lost
        return lost if abs(lost) <= MAX_REORDERED else 0  # more is a new count, or an outage

    def next_report(self, least_gap: float) -> float:
        """When to report. The way back may allow no shorter gap than that."""
        many = self._unreported >= PACKETS_PER_REPORT or self.is_awaited
        # If data has stopped, the sender's window may be shut by lost packets or a lost report.
        may_wait = self._unreported and self._reported < self._reported_data + LINGER
        if not (many or self.data_arrived or may_wait):
            return math.inf
        gap = REPORT_GAP if many else SLOW_REPORT_GAP
        return self._reported + max(gap, least_gap)

    def report(self, now: float, samples: int = MAX_SAMPLES - 1) -> Report:
        """By default it leaves out one sample, whose place `due` has."""
        arrivals, self._arrivals = self._arrivals, []
        if self.data_arrived:
            self._reported_data = now
        self.data_arrived, self._unreported, self._reported = False, 0, now
        self.is_awaited = False
        step = math.ceil(len(arrivals) / samples) or 1
        return Report(self._epoch, now, self._lost, arrivals[::-step][::-1], self._ends_untimed)


class Arrival(NamedTuple):
    position: int
    sent: float
    arrived: float  # on the far end's clock

    @property
    def delay(self) -> float:
        """The one-way delay, plus the offset between the two clocks."""
        return self.arrived - self.sent


class Feedback(NamedTuple):
    """What one report says of the packets since the report before."""

    arrivals: list[Arrival]  # a sample, which ends with the latest
    timed: list[Arrival]  # those of them whose times are sure
    packets: int  # arrived or lost
    lost: int
    round_trip: float  # of the latest, with the queues of both directions
    is_reordered: bool = False  # some that had seemed lost have come


class SendLog:
    def __init__(self, first: int) -> None:
        """From a random `first` position, reports of an earlier run make no sense."""
        self.sent = self.reported = first
        self.parent: SendLog | None = None  # the uplink's, which counts these packets too
        self.epoch, self._report_time, self._lost = 0, -math.inf, 0
        self._positions, self._times = [first], [-math.inf]
        self._marked = first, -math.inf
        self._late = deque[tuple[float, float]](maxlen=MAX_LATE)  # spans of those times

    def on_sent(self, packets: int, now: float) -> None:
        self.sent += packets
        if self.parent:
            self.parent.on_sent(packets, now)
        if now < self._times[-1] + RESOLUTION:
            self._positions[-1] = self.sent
            return
        self._positions.append(self.sent)
        self._times.append(now)
        if len(self._times) > MAX_LOG:
            del self._positions[1 : MAX_LOG // 2], self._times[1 : MAX_LOG // 2]

    def on_late(self, since: float) -> None:
        """What has been logged since then left later than the log says."""
        if self._times[-1] >= since - RESOLUTION:
            self._late.append((since - RESOLUTION, self._times[-1]))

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

    def position_at(self, time: float) -> int:
        return self._positions[max(bisect_right(self._times, time) - 1, 0)]

    def next_marker(self, packets: int = MARKER_PACKETS) -> float:
        position, time = self._marked
        return time + MARKER_GAP if self.sent >= position + packets else math.inf

    def on_report(self, report: Report, now: float) -> Feedback | None:
        """None if it has no news."""
        if report.epoch != self.epoch:
            self.epoch, self._report_time, self._lost = report.epoch, -math.inf, report.lost
        if report.time <= self._report_time or not (arrivals := self._match(report)):
            return None
        last, self._report_time = arrivals[-1], report.time
        packets, self.reported = last.position - self.reported, last.position
        done = bisect_left(self._positions, last.position)
        del self._positions[:done], self._times[:done]
        lost = unwrap(report.lost, self._lost) - self._lost
        if abs(lost) > packets + MAX_REORDERED:  # the count has met its first marker
            self._lost, lost = report.lost, 0
        # Only a new height of the count is a loss, so a line that reorders seems to lose nothing.
        self._lost += max(lost, 0)
        round_trip = max(now - last.sent - (report.time - last.arrived), 0)
        timed = arrivals[:-1] if report.ends_untimed else arrivals
        while self._late and self._late[0][1] < arrivals[0].sent:
            self._late.popleft()
        for start, end in self._late:
            timed = [arrival for arrival in timed if not start <= arrival.sent <= end]
        return Feedback(arrivals, timed, packets, max(lost, 0), round_trip, lost < 0)

    def is_latest(self, report: Report) -> bool:
        """Whether none that `on_report` has taken was made after it."""
        return report.time >= self._report_time

    def _match(self, report: Report) -> list[Arrival]:
        arrivals, newest = [], self.reported
        for position, arrived in report.arrivals:
            position = unwrap(position, newest)
            if newest < position <= self.sent:
                sent = self._times[bisect_left(self._positions, position)]
                arrivals.append(Arrival(newest := position, sent, arrived))
        return arrivals
