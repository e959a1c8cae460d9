"""The simulator's link with a `line`. It runs the daemon's `Shaper`, `Meter` and `Bottleneck`.

Those work on packets, so each tick turns the link's load into packets. They wait for the shaper,
cross the bottleneck and are counted by the meter, whose reports come back over the other direction.
The packets belong to no flow: all flows lose the same share, and the queue is not the fair one.
"""

from collections import deque
from random import Random

from ofc.lab.fluid import FluidLink
from protocol.network.capacity import Bottleneck
from protocol.network.file import Link, Network
from protocol.network.measurement import HELLO_GAP, Meter
from protocol.network.shaper import Shaper
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

TICK = 0.001  # seconds; shorter than the shaper's shortest burst, or it could not keep its rate
LEAST_KEPT = 1e-6  # above zero, as a flow's loss is worked out from what it delivers


class LineLink(FluidLink):
    back: "LineLink"  # the other direction

    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        assert link.line
        super().__init__(link, network, began, random)
        self._shaper, self._meter = Shaper(link, 0, 0.0), Meter(1)
        self._bottleneck = Bottleneck(link.line, link.line_buffer, 0.0)
        self._due = 0.0  # of the load, not yet made into packets
        self._queued = deque[float]()  # when each packet came
        self._flying = deque[tuple[float, float, int]]()  # arrival, wait, and a marker or zero
        self._reports = deque[tuple[float, Report]]()
        self._greeted = 0.0
        self._offered = self._refused = self._arrived = self._lost = 0
        self._longest_wait = self._line_waits = 0.0
        self._shaper.on_report(self._meter.report(0.0), 0, 0.0, 0.0)  # the daemons have met
        self.configure(link, network, 0.0)

    def configure(self, link: Link, network: Network, now: float) -> None:
        self._shaper.configure(link, now)
        self.priced.configure(link, network, now, self._shaper.capacity_pps)

    def _fill(self, elapsed: float) -> None:
        self._due += self.load_pps * elapsed

    def poll(self, now: float) -> list[Slowdown]:
        """Call every `TICK`. Returns what to tell sources, if the line has fallen."""
        self.catch_up(now)
        self._send_data(now)
        self._deliver(now)
        if now >= min(self._greeted + HELLO_GAP, self._shaper.next_hello(self.back._meter)):
            self._send_hello(now)
        slowdowns = []
        while self._reports and self._reports[0][0] <= now:
            arrived, report = self._reports.popleft()
            self._shaper.on_report(report, self.queue, arrived, now)
            slowdowns += self.priced.resize(self._shaper.capacity_pps, now)
        return slowdowns

    def _send_data(self, now: float) -> None:
        queued, packets = self._queued, max(int(self._due), 0)
        self._due -= packets
        self._offered += packets
        queued.extend([now] * packets)
        if not queued:
            return
        self._longest_wait = max(self._longest_wait, now - queued[0])
        for _ in range(self._shaper.take(len(queued), now)):
            queued.popleft()
            self._transmit(now, control=False)
        for _ in range(min(len(queued) - int(self._shaper.buffer_packets), packets)):
            queued.pop()
            self.dropped += 1
            self._refused += 1
        self.queue = len(queued)

    def _transmit(self, now: float, *, control: bool) -> float | None:
        """Put a packet on the line. Returns how long it takes, or None if it is lost."""
        gauge = self._shaper.gauge
        if control:
            gauge.mark(now)
        else:
            gauge.on_sent(1, now)
        delay = super().carry(now)
        if delay is None or (leaves := self._bottleneck.admit(now)) is None:
            self._refused += delay is not None and not control
            self._lost += 1
            return None
        self._flying.append((leaves + delay, leaves - now, gauge.sent if control else 0))
        return leaves + delay - now

    def _deliver(self, now: float) -> None:
        while self._flying and self._flying[0][0] <= now:
            arrived, wait, marker = self._flying.popleft()
            self._meter.on_packets(1, arrived)
            if marker:
                self._meter.on_marker(marker, 0, arrived)
            self._meter.data_arrived |= not marker
            self._arrived += 1
            self._line_waits += wait

    # Control packets skip the link's queue, but not the line's.

    def _send_hello(self, now: float) -> None:
        report = self.back._meter.report(now)
        self._greeted = now
        self.priced.arrived += self._shaper.limited
        if (delay := self._transmit(now, control=True)) is not None:
            self.back._reports.append((now + delay, report))

    def _send_control(self, now: float) -> float | None:
        bucket = self._shaper.bucket
        bucket.tokens = max(bucket.fill(now) - 1, -self._shaper.buffer_packets)
        return self._transmit(now, control=True)

    def carry(self, now: float) -> float | None:
        self._due = max(self._due, -1) - 1  # a flow's rate includes its probes
        return self._send_control(now)

    def carry_back(self, now: float) -> float | None:
        self.back.priced.arrived += 1
        return self.back._send_control(now)

    # Each of these covers the time since it was last called.

    def kept(self) -> float:
        offered, refused, self._offered, self._refused = self._offered, self._refused, 0, 0
        return max(1 - refused / (offered or 1), LEAST_KEPT)

    def pop_longest_wait(self) -> float:
        longest, self._longest_wait = self._longest_wait, 0.0
        return longest

    def pop_line_figures(self) -> tuple[float, int]:
        """The mean wait in the line's buffer, and the packets that the line lost."""
        figures = self._line_waits / (self._arrived or 1), self._lost
        self._line_waits, self._arrived, self._lost = 0.0, 0, 0
        return figures
