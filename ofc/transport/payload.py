"""What a flow carries. The base class carries nothing; `TestTraffic` carries numbered blanks."""

import math

import construct as c

from protocol.ranges import Ranges
from protocol.wire import packet
from protocol.wire.batch import Batch, count, is_numbered, number
from protocol.wire.packet import BODY_AT, NUMBERED, SEQUENCE_AT, SIZE, Kind, unwrap

DATA = c.Struct(*NUMBERED.subcons, "time" / c.Float64b)
_DATA = packet.layout(DATA)
MAX_HOLES = 4096


class Payload:
    kind = Kind.DATA
    duplicates = reordered = 0
    dropped = 0  # datagrams that did not fit in the share
    jitter = 0.0

    def __init__(self, flow: int) -> None:
        self.flow = flow

    def ready_at(self) -> float:
        """When there will be something to send."""
        return math.inf

    def backlog(self) -> float:
        """How many packets wait to be sent."""
        return 0

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        """Up to that many packets, each starting with `head`."""
        return Batch()

    def put(self, batch: Batch, now: float) -> None:
        """Take packets of this payload's kind from the peer."""

    def on_probe(self, now: float) -> None:
        """The peer has probed."""

    def on_ack(self, ack: bytearray, now: float) -> None:
        """The peer says what it has received."""

    def next_ack(self) -> float:
        return math.inf

    def ack_now(self) -> None:
        """The flow is closing, and the peer must know exactly what has arrived."""

    def awaits_ack(self) -> bool:
        return False

    def acks(self) -> list[bytes]:
        """The bodies of the acks to send at `next_ack`."""
        return []

    def lost(self, sent: int, received: int, final: bool) -> int:
        """The peer has `sent` so many data packets. Unless `final`, some may be on their way."""
        return max(sent - received, 0)


class TestTraffic(Payload):
    def __init__(self, flow: int, sending: bool, first: int | None = 0) -> None:
        """A sink that joins a running flow does not know its `first` number."""
        super().__init__(flow)
        self._sending, self._next = sending, first
        self._holes, self._missing = Ranges(), 0
        self._transit: float | None = None

    def ready_at(self) -> float:
        return -math.inf if self._sending else math.inf

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        assert self._next is not None
        batch = packet.finish(head + _DATA.pack(self.flow, self._next % packet.WRAP, now))
        if packets > 1:
            number(batch := batch * packets, SEQUENCE_AT, self._next)
        self._next += packets
        return batch

    def put(self, batch: Batch, now: float) -> None:
        _, sequence, sent_at = _DATA.unpack_from(batch, BODY_AT)
        if abs(transit := now - sent_at) < 1e12:
            if self._transit is not None:  # the estimate of RFC 3550, which iperf3 uses too
                self.jitter += (abs(transit - self._transit) - self.jitter) / 16
            self._transit = transit
        if self._next is None:
            self._next = sequence
        first = unwrap(sequence, self._next)
        if first >= self._next and is_numbered(batch, SEQUENCE_AT, first):
            self._count(first, count(batch))
            return
        for at in range(BODY_AT, len(batch), SIZE):
            self._count(unwrap(_DATA.unpack_from(batch, at)[1], self._next), 1)

    def _count(self, first: int, packets: int) -> None:
        assert self._next is not None
        if first >= self._next:
            self._holes.add(self._next, first)
            self._missing += first - self._next
            self._next = first + packets
        elif first in self._holes:
            self._holes.remove(first, first + 1)
            self._missing -= 1
            self.reordered += 1
        else:
            self.duplicates += 1
        if len(self._holes) > MAX_HOLES:
            self._holes.remove(*self._holes.first)

    def lost(self, sent: int, received: int, final: bool) -> int:
        if not final or self._next is None:
            return self._missing
        return self._missing + max(unwrap(sent, self._next) - self._next, 0)
