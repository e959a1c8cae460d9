"""The simulator's lines, packet by packet. A `Wire` runs the daemon's `MeasuredLine`."""

import heapq
import itertools
import math
from collections import deque
from random import Random
from typing import NamedTuple

from protocol.line.line import MeasuredLine
from protocol.network.capacity import Bottleneck
from protocol.network.model import Imposed, LineSettings, Link
from protocol.wire.advice import Advice
from protocol.wire.report import Report

Hello = tuple[Report, Advice]


class _Packet(NamedTuple):
    wire: "Wire"
    marker: tuple[int, float | None] | None  # of a control packet
    hello: Hello | None


class Pipe:
    """What the lab imposes on a line or on an access line, with a tally of what it has done."""

    def __init__(self, imposed: Imposed) -> None:
        carries, self.lost = imposed.carries, 0
        self._bottleneck = carries and Bottleneck(carries, imposed.buffer_bytes, 0.0)
        self._coming, self._order = list[tuple[float, int, _Packet]](), itertools.count()
        self._waits, self.wait = deque[tuple[float, float]](), 0.0

    def admit(self, now: float) -> float | None:
        """When a packet leaves. None if it is dropped."""
        if (leaves := self._bottleneck.admit(now) if self._bottleneck else now) is None:
            self.lost += 1
        else:
            self.wait = leaves - now
            self._waits.append((leaves, self.wait))
        return leaves

    def expect(self, time: float, packet: _Packet) -> None:
        """Packets of several lines reach a downlink, and it must take them in order of time."""
        heapq.heappush(self._coming, (time, next(self._order), packet))

    def advance(self, now: float) -> None:
        while self._coming and self._coming[0][0] <= now:
            time, _, packet = heapq.heappop(self._coming)
            packet.wire.land(self.admit(time), packet)

    def pop_figures(self, now: float) -> tuple[float, int]:
        """The mean wait in its buffer and the packets that it lost, since the last call."""
        waits, lost, self.lost = [], self.lost, 0
        while self._waits and self._waits[0][0] <= now:
            waits.append(self._waits.popleft()[1])
        return sum(waits) / (len(waits) or 1), lost


class Wire(MeasuredLine):
    """One direction of one line. It may leave by an uplink, and arrive by a downlink."""

    back: "Wire"

    def __init__(self, link: Link, settings: LineSettings, random: Random) -> None:
        super().__init__(link, settings, random, 0.0)
        self.pipe, self._random = Pipe(settings.imposed), random
        self.uplink: Pipe | None = None
        self.downlink: Pipe | None = None
        self.hellos = deque[tuple[float, Hello]]()  # that have come from the far end
        self.data_lost = 0
        self._flying = deque[tuple[float, _Packet]]()

    def face(self, back: "Wire") -> None:
        """That is the other direction. The two daemons have met before the scenario begins."""
        self.back = back
        back.arrivals.on_marker(self.sends.sent, 0, 0.0)
        self.hellos.append((0.0, (back.arrivals.report(0.0), Advice())))

    def transmit(self, now: float, *, control: bool, hello: Hello | None = None) -> float | None:
        """Put a packet on the line. Returns about how long it takes, or None if it is lost."""
        imposed, packet = (
            self.settings.imposed,
            _Packet(self, self.mark(now) if control else None, hello),
        )
        if not control:
            self.on_data_sent(1, now)
        time = self.uplink.admit(now) if self.uplink else now
        if time is not None and imposed.loss and self._random.random() < imposed.loss:
            time, self.pipe.lost = None, self.pipe.lost + 1
        if time is None or (time := self.pipe.admit(time)) is None:
            self.land(None, packet)
            return None
        time += imposed.delay
        if self.downlink:
            self.downlink.expect(time, packet)
            return time + self.downlink.wait - now
        self.land(time, packet)
        return time - now

    def land(self, time: float | None, packet: _Packet) -> None:
        """It will arrive then, or it is lost."""
        if time is None:
            self.data_lost += not packet.marker
        elif time < math.inf:
            self._flying.append((time, packet))

    def arrivals_due(self, now: float) -> list[tuple[float, _Packet]]:
        due = []
        while self._flying and self._flying[0][0] <= now:
            due.append(self._flying.popleft())
        return due

    def deliver(self, arrived: float, packet: _Packet) -> None:
        self.back.on_packets(1, bool(packet.marker), arrived, True)
        if packet.marker:
            self.back.on_marker(*packet.marker, 0, arrived)
        else:
            self.back.arrivals.data_arrived = True
        if packet.hello:
            self.back.hellos.append((arrived, packet.hello))

    def greet(self, now: float) -> None:
        self.transmit(now, control=True, hello=(self.report(now), self.advise()))


def deliver(wires: list[Wire], now: float) -> None:
    """In order of time, as a downlink counts the packets of all its lines."""
    due = [each for wire in wires for each in wire.arrivals_due(now)]
    for arrived, packet in sorted(due, key=lambda each: each[0]):
        packet.wire.deliver(arrived, packet)
