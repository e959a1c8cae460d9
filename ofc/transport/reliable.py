"""A reliable byte stream in each direction, by selective retransmission.

There is no congestion window. The price sets the rate, and a retransmission just takes the place
of a new segment. The receiver's acks list its holes and say how far the sender may go, which is
how a slow reader slows the sender. A sender that has fallen silent with segments unacknowledged
sends a poll, which shows the receiver any hole at the end. Once its reader has closed, a
receiver takes no more data and says so, so that the sender knows what never arrived.
"""

import math
from bisect import bisect_right
from collections import deque

import construct as c

from ofc.transport.payload import Payload
from protocol.ranges import Ranges
from protocol.wire import packet
from protocol.wire.batch import Batch, column, count, cut, is_numbered, join, number, wrap
from protocol.wire.packet import (
    BODY_AT,
    NUMBERED,
    PACKETS_PER_ACK,
    SEQUENCE_AT,
    SIZE,
    WRAP,
    Kind,
    Malformed,
    unwrap,
)

PAYLOAD: int = packet.BODY_SIZE - NUMBERED.sizeof() - 2
SEGMENT = c.Struct(*NUMBERED.subcons, "length" / c.Int16ub, "data" / c.Bytes(PAYLOAD))
FINISH, POLL = 0, 0xFFFF  # as a length
WINDOW = 32768  # segments: 15 MB, or three round trips of 100 ms at 400 Mbit/s

HOLES_PER_ACK = 100
ACK = c.Struct(
    *packet.FLOW.subcons,
    "received" / c.Int32ub,  # every segment before this one
    "limit" / c.Int32ub,
    "holes" / c.Int16ub[2 * HOLES_PER_ACK],  # start and stop of each, counted from `received`
    "closed" / c.Flag,
)
_SEGMENT, _ACK = packet.layout(SEGMENT), packet.layout(ACK)
_LENGTH_AT, _DATA_AT = (BODY_AT + packet.offset(SEGMENT, name) for name in ("length", "data"))
_FULL = PAYLOAD.to_bytes(2)
URGENT_ACK, LAZY_ACK = 0.005, 0.05  # seconds
RTO_FACTOR, RTO_MARGIN = 1.25, 0.02  # times the round trip, plus seconds
MAX_POLL_BACKOFF = 0.25  # seconds
MAX_ACK_CREDIT = 32


class SendBuffer:
    def __init__(self, flow: int, first: int) -> None:
        self.pending = bytearray()
        self.finishing = False  # set it when nothing more will be added
        self.sent_bytes = 0
        self.peer_closed = False
        self._flow, self._finished = flow, False
        self._next = self._acked = first
        self._limit = first + WINDOW
        self._firsts: list[int] = []  # the sequence number that each unacknowledged batch starts at
        self._batches: list[Batch] = []
        self._wanted, self._resent = Ranges(), dict[int, float]()
        self._rto, self._poll_gap, self._poll_at = 0.0, 0.0, math.inf

    @property
    def delivered(self) -> bool:
        return self._finished and self._acked == self._next

    @property
    def unconfirmed(self) -> bool:
        """Whether any byte is not known to have arrived."""
        return bool(self.pending) or self._acked < self._next - self._finished

    @property
    def refused(self) -> bool:
        return self.peer_closed and self.unconfirmed

    def _has_new(self) -> bool:
        return bool(self.pending) or (self.finishing and not self._finished)

    def ready_at(self) -> float:
        if self.refused:
            return math.inf
        if self._wanted or (self._has_new() and self._next < self._limit):
            return -math.inf
        return self._poll_at if self._acked < self._next or self._has_new() else math.inf

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        self._rto = RTO_FACTOR * round_trip + RTO_MARGIN
        parts = self._retransmit(packets, now)
        if fresh := self._segments(min(packets - len(parts), self._limit - self._next), head):
            self._firsts.append(self._next)
            self._batches.append(fresh)
            self._next += count(fresh)
            parts.append(fresh)
        if parts:
            self._poll_gap = self._rto + LAZY_ACK
        elif now >= self.ready_at():
            parts.append(self._segment(head, self._next, POLL))
            self._poll_gap = min(2 * self._poll_gap, self._rto + MAX_POLL_BACKOFF)
        else:
            return Batch()
        self._poll_at = now + self._poll_gap
        return join(parts)

    def _segment(self, head: bytes, sequence: int, length: int, data: bytes = b"") -> bytearray:
        return packet.finish(head + _SEGMENT.pack(self._flow, sequence % WRAP, length, data))

    def _segments(self, packets: int, head: bytes) -> Batch:
        pending, batch = self.pending, Batch()
        full = min(packets, len(pending) // PAYLOAD)
        if full > 0:
            batch = wrap(pending, bytes(self._segment(head, 0, PAYLOAD)[:_DATA_AT]), full)
            number(batch, SEQUENCE_AT, self._next)
            del pending[: full * PAYLOAD]
            self.sent_bytes += full * PAYLOAD
        # After a long run more is probably coming, so a part segment waits for the next turn.
        if pending and full < min(packets, 8):
            batch += self._segment(head, self._next + full, len(pending), bytes(pending))
            self.sent_bytes += len(pending)
            pending.clear()
        if self.finishing and not self._finished and not pending and count(batch) < packets:
            batch += self._segment(head, self._next + count(batch), FINISH)
            self._finished = True
        return batch

    def amend(self, position: int, byte: int) -> None:
        """Change a byte of the stream. If it has been sent, the peer may get the old one."""
        if position >= (start := self.sent_bytes):
            self.pending[position - start] = byte
            return
        for batch in reversed(self._batches):
            for at in reversed(range(0, len(batch), SIZE)):
                start -= int.from_bytes(batch[at + _LENGTH_AT : at + _DATA_AT])
                if start <= position:
                    batch[at + _DATA_AT + position - start] = byte
                    return

    def _is_due(self, sequence: int, now: float) -> bool:
        return now - self._resent.get(sequence, -math.inf) > self._rto

    def _retransmit(self, packets: int, now: float) -> list[Batch]:
        parts: list[Batch] = []
        while self._wanted and len(parts) < packets:
            sequence, _ = self._wanted.first
            self._wanted.remove(sequence, sequence + 1)
            if self._is_due(sequence, now):
                self._resent[sequence] = now
                index = bisect_right(self._firsts, sequence) - 1
                at = (sequence - self._firsts[index]) * SIZE
                parts.append(self._batches[index][at : at + SIZE])
        return parts

    def on_ack(self, ack: bytearray, now: float) -> None:
        _, received, limit, *holes, closed = _ACK.unpack_from(ack, BODY_AT)
        received = unwrap(received, self._acked)
        if received + max(holes) > self._next:
            raise Malformed
        self.peer_closed |= closed
        self._limit = max(self._limit, min(unwrap(limit, received), received + WINDOW))
        if received > self._acked:
            self._wanted.remove(self._acked, received)
            self._acked = received
            done = bisect_right(self._firsts, received) - (received < self._next)
            del self._firsts[:done], self._batches[:done]
            self._resent = {n: time for n, time in self._resent.items() if n >= received}
        for start, stop in zip(holes[::2], holes[1::2], strict=True):
            if stop and self._is_due(received + start, now):
                self._wanted.add(max(received + start, self._acked), received + stop)


class ReceiveBuffer:
    def __init__(self, flow: int, first: int) -> None:
        self.finished = self.closed = False
        self.ack_due = math.inf
        self._flow, self._size = flow, 0
        self._readable = deque[bytearray]()  # one buffer would move what is unread as it grew
        self._next = self._highest = first
        self._limit = first + WINDOW  # as last told
        self._early: dict[int, tuple[int, bytearray]] = {}  # runs of segments, and where each stops
        self._holes = Ranges()
        # The daemon lets a client send an ack for each probe and each eight packets it receives.
        self._credit, self._ack_needed = MAX_ACK_CREDIT / 2, False

    def __len__(self) -> int:
        return self._size

    def read(self, max_bytes: int, now: float) -> bytes:
        parts, left = [], min(max_bytes, self._size)
        self._size -= left
        while left:
            part = self._readable.popleft()
            if len(part) > left:
                rest, part = part, part[:left]
                del rest[:left]
                self._readable.appendleft(rest)
            parts.append(part)
            left -= len(part)
        data = b"".join(parts)
        if self._window_has_moved():
            self._ack_needed = True
            self.add_credit(0, now)
        return data

    def _window_end(self) -> int:
        return self._next + WINDOW + self._size // -PAYLOAD

    def _window_has_moved(self) -> bool:
        return self._window_end() - self._limit > WINDOW // 8

    def put(self, batch: Batch, now: float) -> None:
        self._sort(batch)
        self._ack_needed = True
        self.add_credit(count(batch) / PACKETS_PER_ACK, now)

    def _sort(self, batch: Batch) -> None:
        """A run of new, full segments is placed whole. Halving finds those around a loss."""
        packets, (_, first, length, data) = count(batch), _SEGMENT.unpack_from(batch, BODY_AT)
        first = unwrap(first, self._next)
        if packets == 1:
            is_data = length != POLL
            self._place(first, first + is_data, bytearray(data[: length * is_data]))
        elif (
            self._highest <= first <= self._limit - packets
            and column(batch, _LENGTH_AT, 2).tobytes() == _FULL * packets
            and is_numbered(batch, SEQUENCE_AT, first)
        ):
            self._place(first, first + packets, join(cut(batch, _DATA_AT, PAYLOAD, SIZE)))
        else:
            step = SIZE * (-(-packets // 2) if packets > 8 else 1)
            for at in range(0, len(batch), step):
                self._sort(batch[at : at + step])

    def _keep(self, data: bytearray) -> None:
        """Small pieces are merged, so that the window bounds memory as well as bytes."""
        self._size += len(data)
        if self._readable and len(self._readable[-1]) < 16 * PAYLOAD:
            self._readable[-1] += data
        else:
            self._readable.append(data)

    def _place(self, start: int, stop: int, data: bytearray) -> None:
        """A poll has no number of its own, and the stream's end has no data."""
        if self.finished or stop > self._limit or (self.closed and data):
            return
        if start >= self._highest:
            self._holes.add(self._highest, start)
            self._highest = stop
        elif start in self._holes:
            self._holes.remove(start, stop)
        else:
            return
        if stop > start:
            self._early[start] = stop, data
        while not self.finished and self._next in self._early:
            self._next, data = self._early.pop(self._next)
            self._keep(data)
            self.finished = not data

    def add_credit(self, credit: float, now: float) -> None:
        """Add credit, and plan an ack if it can be paid for. Half is kept for urgent ones."""
        self._credit = min(self._credit + credit, MAX_ACK_CREDIT)
        urgent = self._holes or self.finished or self.closed or self._window_has_moved()
        if self._ack_needed and self._credit >= (1 if urgent else MAX_ACK_CREDIT / 2):
            self.ack_due = min(self.ack_due, now + (URGENT_ACK if urgent else LAZY_ACK))

    def acks(self) -> list[bytes]:
        self.ack_due, self._ack_needed = math.inf, False
        self._limit = max(self._limit, self._window_end())
        edges = [edge - self._next for hole in self._holes for edge in hole]
        size, bodies = 2 * HOLES_PER_ACK, []
        for at in range(0, max(len(edges), 1), size)[: max(int(self._credit), 1)]:
            holes = (edges[at : at + size] + [0] * size)[:size]
            place = self._flow, self._next % WRAP, self._limit % WRAP
            bodies.append(_ACK.pack(*place, *holes, self.closed))
        self._credit -= len(bodies)
        return bodies


class ByteStream(Payload):
    kind = Kind.SEGMENT

    def __init__(self, flow: int, first: int = 0) -> None:
        super().__init__(flow)
        self.send_buffer, self.receive_buffer = SendBuffer(flow, first), ReceiveBuffer(flow, first)

    def ready_at(self) -> float:
        return self.send_buffer.ready_at()

    def backlog(self) -> float:
        return len(self.send_buffer.pending) / PAYLOAD if self.ready_at() == -math.inf else 0

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        return self.send_buffer.take(packets, head, round_trip, now)

    def put(self, batch: Batch, now: float) -> None:
        self.receive_buffer.put(batch, now)

    def on_probe(self, now: float) -> None:
        self.receive_buffer.add_credit(1, now)

    def on_ack(self, ack: bytearray, now: float) -> None:
        self.send_buffer.on_ack(ack, now)

    def next_ack(self) -> float:
        return self.receive_buffer.ack_due

    def ack_now(self) -> None:
        self.receive_buffer.closed, self.receive_buffer.ack_due = True, -math.inf

    def awaits_ack(self) -> bool:
        return self.send_buffer.unconfirmed and not self.send_buffer.peer_closed

    def acks(self) -> list[bytes]:
        return self.receive_buffer.acks()
