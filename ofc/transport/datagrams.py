"""Datagrams of up to 65,507 bytes, cut into fragments. Nothing is sent twice or queued for long."""

import math
from collections import deque
from collections.abc import Callable

import construct as c

from ofc.transport.payload import Payload
from protocol.bucket import Bucket
from protocol.wire import packet
from protocol.wire.batch import Batch, join
from protocol.wire.packet import BODY_AT, NUMBERED, SIZE, STALE, WRAP, Kind

_PLACE = c.Struct(*NUMBERED.subcons, "channel" / c.Int32ub, "size" / c.Int16ub, "part" / c.Int8ub)
PAYLOAD = packet.BODY_SIZE - _PLACE.sizeof()
FRAGMENT = c.Struct(*_PLACE.subcons, "data" / c.Bytes(PAYLOAD))  # `sequence` numbers the datagram
_FRAGMENT = packet.layout(FRAGMENT)

MAX_DATAGRAM = 65507
QUEUE_SECONDS, QUEUE_PACKETS = 0.1, 16
# A flow that was idle must wait for others to make room. So datagrams that fit well within its
# share may wait longer, and the rest of the share then works the backlog off.
WELL_WITHIN, LONGEST_WAIT = 0.85, 0.6  # of the share; seconds
MAX_PARTIAL = 64


def _parts(size: int) -> int:
    return max(math.ceil(size / PAYLOAD), 1)


class Datagrams(Payload):
    kind = Kind.FRAGMENT

    def __init__(self, flow: int, now: float) -> None:
        super().__init__(flow)
        self.deliver: Callable[[int, bytes], object] = lambda channel, data: None
        self._queue = deque[tuple[float, list[bytes]]]()
        self._current, self._taken = deque[bytes](), now
        self._share = Bucket(0, 0, now)
        self._queued = self._sequence = 0
        self._partial: dict[tuple[int, int, int], dict[int, bytes]] = {}

    def send(self, channel: int, data: bytes, share_pps: float, now: float) -> None:
        self._share.adjust(WELL_WITHIN * share_pps, QUEUE_SECONDS * share_pps, now)
        within = self._share.tokens > 0
        longest = max((LONGEST_WAIT if within else QUEUE_SECONDS) * share_pps, QUEUE_PACKETS)
        if self._queued > longest or len(data) > MAX_DATAGRAM:
            self.dropped += 1
            return
        self._share.tokens -= within * _parts(len(data))
        place = self.flow, self._sequence, channel, len(data)
        pieces = (data[part * PAYLOAD : (part + 1) * PAYLOAD] for part in range(_parts(len(data))))
        bodies = [_FRAGMENT.pack(*place, part, piece) for part, piece in enumerate(pieces)]
        self._queue.append((now, bodies))
        self._queued += len(bodies)
        self._sequence = (self._sequence + 1) % WRAP

    def ready_at(self) -> float:
        return -math.inf if self._queue or self._current else math.inf

    def backlog(self) -> float:
        return self._queued

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        if self._current and now > self._taken + STALE:
            self._current.clear()
            self.dropped += 1
        taken, self._taken = list[bytearray](), now
        while len(taken) < packets and (self._current or self._queue):
            if self._current:
                taken.append(packet.finish(head + self._current.popleft()))
                continue
            since, bodies = self._queue.popleft()
            self._queued -= len(bodies)
            if now - since < LONGEST_WAIT:
                self._current.extend(bodies)
            else:
                self.dropped += 1
        return join(taken)

    def put(self, batch: Batch, now: float) -> None:
        for at in range(BODY_AT, len(batch), SIZE):
            _, sequence, channel, size, part, data = _FRAGMENT.unpack_from(batch, at)
            if part >= _parts(size):
                continue
            pieces = self._partial.setdefault(key := (sequence, channel, size), {})
            pieces[part] = data
            if len(pieces) == _parts(size):
                del self._partial[key]
                self.deliver(channel, b"".join(piece for _, piece in sorted(pieces.items()))[:size])
            elif len(self._partial) > MAX_PARTIAL:
                del self._partial[next(iter(self._partial))]
