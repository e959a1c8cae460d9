"""The simulator's link with one `line` or more. It runs the daemon's `Shaper`, `Meter` and `Bond`.

Those work on packets, so each tick turns the link's load into packets. They wait for a shaper,
cross a bottleneck and are counted by a meter, whose reports come back over the other direction.
The packets belong to no flow: all flows lose the same share, and the queue is not the fair one.
"""

import math
from collections import deque
from random import Random

from ofc.lab.fluid import FluidLink
from protocol.network.bond import DOWN_AFTER, Bond, Strand
from protocol.network.capacity import Bottleneck
from protocol.network.measurement import HELLO_GAP, Meter
from protocol.network.model import Link, Network
from protocol.network.shaper import Shaper
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

TICK = 0.001  # seconds; shorter than the shaper's shortest burst, or it could not keep its rate
LEAST_KEPT = 1e-6  # above zero, as a flow's loss is worked out from what it delivers


class Wire(Strand):
    """One direction of one line."""

    back: "Wire"

    def __init__(self, link: Link, random: Random) -> None:
        assert link.line
        super().__init__(Shaper(link, 0, 0.0), link.standby)
        self.link, self.meter, self._random = link, Meter(1), random
        self.reports = deque[tuple[float, Report]]()
        self.heard = self.greeted = 0.0
        self._bottleneck = Bottleneck(link.line, link.line_buffer, 0.0)
        self._flying = deque[tuple[float, float, int]]()  # arrival, wait, and a marker or zero
        self._arrived, self._lost, self._waits = 0, 0, 0.0
        self.shaper.on_report(self.meter.report(0.0), 0, 0.0, 0.0)  # the daemons have met

    def transmit(self, now: float, *, control: bool) -> float | None:
        """Put a packet on the line. Returns how long it takes, or None if it is lost."""
        gauge, link = self.shaper.gauge, self.link
        if control:
            gauge.mark(now)
        else:
            gauge.on_sent(1, now)
        is_lost = link.loss and self._random.random() < link.loss
        if is_lost or (leaves := self._bottleneck.admit(now)) is None:
            self._lost += 1
            return None
        self._flying.append((leaves + link.delay, leaves - now, gauge.sent if control else 0))
        return leaves + link.delay - now

    def deliver(self, now: float) -> None:
        while self._flying and self._flying[0][0] <= now:
            arrived, wait, marker = self._flying.popleft()
            self.meter.on_packets(1, arrived)
            if marker:
                self.meter.on_marker(marker, 0, arrived)
            self.meter.data_arrived |= not marker
            self._arrived += 1
            self._waits += wait

    def greet(self, now: float) -> bool:
        """Send a hello, if one is due."""
        if now < min(self.greeted + HELLO_GAP, self.shaper.next_hello(self.back.meter)):
            return False
        self.greeted, report = now, self.back.meter.report(now)
        self.shaper.bucket.tokens -= self.shaper.limited
        if (delay := self.transmit(now, control=True)) is not None and delay < math.inf:
            self.back.reports.append((now + delay, report))
        return True

    def pop_figures(self) -> tuple[float, int]:
        """The mean wait in the line's buffer and the packets that it lost, since the last call."""
        figures = self._waits / (self._arrived or 1), self._lost
        self._waits, self._arrived, self._lost = 0.0, 0, 0
        return figures


class LineLink(FluidLink):
    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        super().__init__(link, network, began, random)
        self.wires = [Wire(line, random) for line in link.each_line]
        self._bond = Bond(link, self.wires) if link.lines else None
        self._due = 0.0  # of the load, not yet made into packets
        self._queued = deque[float]()  # when each packet came
        self._offered = self._refused = 0
        self._longest_wait = 0.0
        self.configure(link, network, 0.0)

    def face(self, back: "LineLink") -> None:
        """That is the other direction."""
        self._back = back
        for wire, other in zip(self.wires, back.wires, strict=True):
            wire.back = other

    def configure(self, link: Link, network: Network, now: float) -> None:
        if self._bond:
            self._bond.link = link
        else:
            self.wires[0].shaper.configure(link, now)
        self.priced.configure(link, network, now, self._capacity_pps(now))

    def _capacity_pps(self, now: float) -> float:
        if self._bond is None:
            return self.wires[0].shaper.capacity_pps
        for wire in self.wires:
            wire.is_alive = now < wire.heard + DOWN_AFTER
        self._bond.review(self.queue, False, now)
        return self._bond.capacity_pps

    def _fill(self, elapsed: float) -> None:
        self._due += self.load_pps * elapsed

    def poll(self, now: float) -> list[Slowdown]:
        """Call every `TICK`. Returns what to tell sources, if the capacity has fallen."""
        self.catch_up(now)
        self._send_data(now)
        has_news = self._bond is not None and now >= self._bond.deadline
        for wire in self.wires:
            wire.deliver(now)
            self.priced.arrived += wire.greet(now) and wire.shaper.limited
            while wire.reports and wire.reports[0][0] <= now:
                wire.heard, report = wire.reports.popleft()
                wire.shaper.on_report(report, 0 if self._bond else self.queue, wire.heard, now)
                has_news = True
        return self.priced.resize(self._capacity_pps(now), now) if has_news else []

    def _send_data(self, now: float) -> None:
        queued, packets, first = self._queued, max(int(self._due), 0), self.wires[0]
        self._due -= packets
        self._offered += packets
        queued.extend([now] * packets)
        if not queued:
            return
        self._longest_wait = max(self._longest_wait, now - queued[0])
        bond = self._bond
        shares = (
            bond.take(len(queued), now) if bond else [(first, first.shaper.take(len(queued), now))]
        )
        for wire, taken in shares:
            assert isinstance(wire, Wire)
            for _ in range(taken):
                queued.popleft()
                self._refused += wire.transmit(now, control=False) is None
        for _ in range(min(len(queued) - int((bond or first.shaper).buffer_packets), packets)):
            queued.pop()
            self.dropped += 1
            self._refused += 1
        self.queue = len(queued)

    # Control packets skip the link's queue, but not the line's.

    def _send_control(self, now: float) -> float | None:
        wire = self._bond.ranked[0] if self._bond else self.wires[0]
        assert isinstance(wire, Wire)
        bucket = wire.shaper.bucket
        bucket.tokens = max(bucket.fill(now) - 1, -wire.shaper.buffer_packets)
        return wire.transmit(now, control=True)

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
