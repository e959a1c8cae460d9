"""The simulator's link with one `line` or more. It runs the daemon's `MeasuredLine` and `Bond`.

Those work on packets, so each tick turns the link's load into packets. They wait for a pacer, cross
a bottleneck and are logged at the far end, whose reports come back over the other direction.
The packets belong to no flow: all flows lose the same share, and the queue is not the fair one.
"""

import math
from collections import deque
from random import Random

from ofc.lab.fluid import FluidLink
from ofc.lab.imposed import mean_pps
from ofc.lab.results import LineRow
from protocol.line.bond import Bond
from protocol.line.line import MeasuredLine
from protocol.network.capacity import Bottleneck
from protocol.network.model import LineSettings, Link, Network
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

TICK = 0.001  # seconds; shorter than the pacer's shortest burst, or it could not keep its rate
LEAST_KEPT = 1e-6  # above zero, as a flow's loss is worked out from what it delivers


class Wire(MeasuredLine):
    """One direction of one line."""

    back: "Wire"

    def __init__(self, link: Link, settings: LineSettings, random: Random) -> None:
        super().__init__(link, settings, random, 0.0)
        assert settings.imposed.carries
        self.reports = deque[tuple[float, Report]]()
        self.carries, self._random = settings.imposed.carries, random
        self._bottleneck = Bottleneck(self.carries, settings.imposed.buffer_bytes, 0.0)
        self._flying = deque[tuple[float, float, int]]()  # arrival, wait, and a marker or zero
        self._arrived, self._lost, self._waits = 0, 0, 0.0

    def face(self, back: "Wire") -> None:
        """That is the other direction. The two daemons have met before the scenario begins."""
        self.back = back
        back.arrivals.on_marker(self.sends.sent, 0, 0.0)
        self.reports.append((0.0, back.arrivals.report(0.0)))

    def transmit(self, now: float, *, control: bool) -> float | None:
        """Put a packet on the line. Returns how long it takes, or None if it is lost."""
        imposed, marker = self.settings.imposed, self.sends.mark(now) if control else 0
        if not control:
            self.on_data_sent(1, now)
        is_lost = imposed.loss and self._random.random() < imposed.loss
        if is_lost or (leaves := self._bottleneck.admit(now)) is None:
            self._lost += 1
            return None
        self._flying.append((leaves + imposed.delay, leaves - now, marker))
        return leaves + imposed.delay - now

    def deliver(self, now: float) -> None:
        arrivals = self.back.arrivals
        while self._flying and self._flying[0][0] <= now:
            arrived, wait, marker = self._flying.popleft()
            arrivals.on_packets(1, arrived)
            if marker:
                arrivals.on_marker(marker, 0, arrived)
            arrivals.data_arrived |= not marker
            self._arrived += 1
            self._waits += wait

    def greet(self, now: float) -> None:
        report = self.report(now)
        if (delay := self.transmit(now, control=True)) is not None and delay < math.inf:
            self.back.reports.append((now + delay, report))

    def pop_figures(self) -> tuple[float, int]:
        """The mean wait in the line's buffer and the packets that it lost, since the last call."""
        figures = self._waits / (self._arrived or 1), self._lost
        self._waits, self._arrived, self._lost = 0.0, 0, 0
        return figures


class LineLink(FluidLink):
    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        super().__init__(link, network, began, random)
        self.loss = 0.0  # its wires lose the packets themselves
        self._bond = Bond(link, [Wire(link, line, random) for line in link.lines], 0.0)
        self._due = 0.0  # of the load, not yet made into packets
        self._queued = deque[float]()  # when each packet came
        self._offered = self._refused = 0
        self._longest_wait = 0.0
        self.configure(link, network, 0.0)

    def face(self, back: "LineLink") -> None:
        """That is the other direction."""
        self._back = back
        for wire, other in zip(self._bond.lines, back._bond.lines, strict=True):
            wire.face(other)

    def configure(self, link: Link, network: Network, now: float) -> None:
        for wire in self._bond.lines:
            wire.configure(link, wire.settings, now)
        self._bond.configure(link, self._bond.lines, now)
        self.priced.configure(link, network, now, self._bond.review(self.queue, now))

    def _fill(self, elapsed: float) -> None:
        self._due += self.load_pps * elapsed

    def poll(self, now: float) -> list[Slowdown]:
        """Call every `TICK`. Returns what to tell sources, if the capacity has fallen."""
        self.catch_up(now)
        self._send_data(now)
        has_news = False
        for wire in self._bond.lines:
            wire.deliver(now)
            wire.health.need(now)
            if now >= wire.next_hello:
                wire.greet(now)
                self.priced.arrived += wire.is_full
            while wire.reports and wire.reports[0][0] <= now:
                arrived, report = wire.reports.popleft()
                wire.health.on_heard(now)
                wire.on_report(report, self.queue, arrived, now)
                has_news = True
            has_news |= now >= wire.next_review
        return self.priced.resize(self._bond.review(self.queue, now), now) if has_news else []

    def _send_data(self, now: float) -> None:
        queued, packets = self._queued, max(int(self._due), 0)
        self._due -= packets
        self._offered += packets
        queued.extend([now] * packets)
        if not queued:
            return
        self._longest_wait = max(self._longest_wait, now - queued[0])
        for wire, taken in self._bond.take(len(queued), now):
            for _ in range(taken):
                queued.popleft()
                self._refused += wire.transmit(now, control=False) is None
        for _ in range(min(len(queued) - int(self._bond.buffer_packets), packets)):
            queued.pop()
            self.dropped += 1
            self._refused += 1
        self.queue = len(queued)

    # Control packets skip the link's queue, but not the line's.

    def _send_control(self, now: float) -> float | None:
        if self._bond.tokens(now) > -self._bond.buffer_packets:
            self._bond.charge(1, now)
        return self._bond.first.transmit(now, control=True)

    def carry(self, now: float) -> float | None:
        self._due = max(self._due, -1) - 1  # a flow's rate includes its probes
        return self._send_control(now)

    def carry_back(self, now: float) -> float | None:
        self._back.priced.arrived += 1
        return self._back._send_control(now)

    # Each of these covers the time since it was last called.

    def kept(self) -> float:
        offered, refused, self._offered, self._refused = self._offered, self._refused, 0, 0
        return max(1 - refused / (offered or 1), LEAST_KEPT)

    def pop_longest_wait(self) -> float:
        longest, self._longest_wait = self._longest_wait, 0.0
        return longest

    def pop_rows(self, start: float, now: float) -> list[LineRow]:
        """A line that is alone is shown with what its link sells."""
        return [
            LineRow(
                *(now, wire.settings.name, mean_pps(wire.carries, start, now)),
                wire.rate_pps if wire.settings.place else self.priced.capacity_pps,
                *wire.pop_figures(),
            )
            for wire in self._bond.lines
        ]
