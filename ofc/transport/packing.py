"""IP packets end to end in a flow's packets, as in RFC 9347. Nothing is sent twice.

Each packet says how much of it finishes an IP packet that an earlier one began. So after a loss the
receiver finds the next IP packet at once. A zero where one would begin is padding.

A missing packet may only be late. So the receiver keeps the parts of IP packets that lie on either
side of it, and joins them up if it comes. Nothing waits for it meanwhile.

Where links hold packets to keep them in order, some should not be held. `Light` IP packets then get
packets of their own, with numbers of their own, and so do TCP's acks while nothing else is sent.
"""

import math
import struct
from bisect import bisect_left
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate, repeat
from operator import mod
from typing import Protocol

import construct as c

from ofc.transport.payload import Payload
from protocol.wire import packet
from protocol.wire.batch import Batch, column, count, cut, is_numbered, join, number, packets, wrap
from protocol.wire.order import CARE_AT, Care, write_care
from protocol.wire.packet import BODY_AT, NUMBERED, SEQUENCE_AT, SIZE, STALE, WRAP, Kind

_PLACE = c.Struct(*NUMBERED.subcons, "offset" / c.Int16ub)
PAYLOAD: int = packet.BODY_SIZE - _PLACE.sizeof()
_PLACE_LAYOUT, _DATA_AT = packet.layout(_PLACE), BODY_AT + _PLACE.sizeof()
MAX_GAPS = 128  # in the numbers: the latest, beside which parts are kept
_LENGTH_END, _IPV6_HEADER, _IPV4_HEADER = 6, 40, 20  # bytes


class Light(bytes):
    """An IP packet of a connection that sends little. It is no longer than `PAYLOAD`."""


class Ack(bytes):
    """An IP packet that only acknowledges, so that a later one may overtake it."""


class Queue(Protocol):
    size: int  # bytes

    def pop(self, now: float) -> list[bytes]: ...


class IpPackets(Payload):
    kind = Kind.FRAGMENT

    def __init__(self, flow: int) -> None:
        super().__init__(flow)
        self.queue: Queue | None = None
        self.deliver: Callable[[list[bytes]], object] = lambda ip_packets: None
        self.arrived = 0.0  # when the packets did that are being delivered
        self.is_sorted = False  # whether the queue may have `Light` packets and `Ack`s
        self._sequence, self._light_sequence = 0, WRAP // 2  # the next to send
        self._beginnings: dict[int, bytes] = {}  # of IP packets, by the number that each awaits
        self._ends: dict[int, bytes] = {}  # whose beginnings are missing, by their first number
        self._unsent = [b""]  # the end of one, and then whole ones
        self._taken = math.inf

    def ready_at(self) -> float:
        return -math.inf if self.queue and (self.queue.size or any(self._unsent)) else math.inf

    def backlog(self) -> float:
        return self.queue.size / PAYLOAD if self.queue else 0

    def take(self, packets: int, head: bytes, round_trip: float, now: float) -> Batch:
        assert self.queue
        if now > self._taken + STALE and any(self._unsent):
            # The gap in the numbers keeps the receiver from adding to the beginning that it holds.
            self._unsent, self._sequence = [b""], self._sequence + 1
        self._taken = now
        parts, size, room = self._unsent, sum(map(len, self._unsent)), packets * PAYLOAD
        while size < room and (ip_packets := self.queue.pop(now)):
            parts += ip_packets
            size += sum(map(len, ip_packets))
        if not self.is_sorted:
            return self._take(parts, packets, head)
        light = self._take_light(parts, packets, head)
        batch = self._take(parts, packets - count(light), head)
        if all(type(part) is Ack for part in parts if part):
            write_care(batch, CARE_AT, Care.UNORDERED)
        return light + batch

    def _take_light(self, parts: list[bytes], packets: int, head: bytes) -> Batch:
        """Take them out of `parts`, as far as they fit whole into so many packets."""
        payloads = list[bytes]()
        for part in [part for part in parts if type(part) is Light]:
            if not payloads or len(payloads[-1]) + len(part) > PAYLOAD:
                if len(payloads) == packets:
                    break
                payloads.append(b"")
            payloads[-1] += part
            del parts[parts.index(part, 1)]
        if not payloads:
            return Batch()
        stream = join([payload.ljust(PAYLOAD, b"\0") for payload in payloads])
        batch = wrap(stream, head + _PLACE_LAYOUT.pack(self.flow, 0, 0), len(payloads))
        number(batch, SEQUENCE_AT, self._light_sequence)
        write_care(batch, CARE_AT, Care.LIGHT)
        self._light_sequence += len(payloads)
        return batch

    def _take(self, parts: list[bytes], packets: int, head: bytes) -> Batch:
        size, room = sum(lengths := [*map(len, parts)]), packets * PAYLOAD
        if not (packets := min(packets, -(-size // PAYLOAD))):
            return Batch()
        stream, ends = join([*parts, bytes(-size % PAYLOAD)]), [*accumulate(lengths)]
        last = bisect_left(ends, min(room, size))
        self._unsent = [bytes(stream[room : ends[last]]), *parts[last + 1 :]]
        batch = wrap(stream, head + _PLACE_LAYOUT.pack(self.flow, 0, 0), packets)
        rests = map(_offsets, lengths, map(mod, ends, repeat(PAYLOAD)))
        offsets = b"".join([lengths[0].to_bytes(2), *rests])
        column(batch, _DATA_AT - 2, 2)[:] = memoryview(offsets).cast("H")[:packets]
        number(batch, SEQUENCE_AT, self._sequence)
        self._sequence += packets
        return batch

    def put(self, batch: Batch, now: float) -> None:
        _, sequence, offset = _PLACE_LAYOUT.unpack_from(batch, BODY_AT)
        self.arrived = now
        if not is_numbered(batch, SEQUENCE_AT, sequence):
            for each in packets(batch):
                self.put(each, now)
            return
        self._place(sequence, b"".join(cut(batch, _DATA_AT, PAYLOAD, SIZE)), offset)

    def _place(self, first: int, stream: bytes, offset: int) -> None:
        """Take the contents of packets that are numbered from `first`."""
        after = (first + len(stream) // PAYLOAD) % WRAP
        if beginning := self._beginnings.pop(first, b""):
            stream, offset = beginning + stream, 0
        elif end := stream[:offset]:
            _keep(self._ends, first, end + bytes(-len(end) % PAYLOAD))
        if rest := self._unpack(stream, offset):
            _keep(self._beginnings, after, rest)
            if end := self._ends.pop(after, b""):
                self._place(after, end, 0)

    def _unpack(self, stream: bytes, at: int) -> bytes:
        """Deliver the whole IP packets, and return the beginning of the next."""
        end, whole = len(stream), []
        while at < end:
            version = stream[at] >> 4
            if version in (4, 6) and at + _LENGTH_END > end:
                break
            if version == 4:
                length = stream[at + 2] << 8 | stream[at + 3]
            else:
                length = version == 6 and _IPV6_HEADER + (stream[at + 4] << 8 | stream[at + 5])
            if length < _IPV4_HEADER:  # padding, or nonsense
                at += (end - at) % PAYLOAD or PAYLOAD
            elif at + length <= end:
                whole.append(stream[at : (at := at + length)])
            else:
                break
        self.deliver(whole)
        return stream[at:]


@lru_cache(maxsize=4096)
def _offsets(length: int, rest: int) -> bytes:
    """Of the packets that begin within an IP packet, or at its end. The last has `rest` of it."""
    offsets = range(rest, length, PAYLOAD)
    return struct.pack(f">{len(offsets)}H", *reversed(offsets))


def _keep(parts: dict[int, bytes], number: int, part: bytes) -> None:
    parts[number] = part
    if len(parts) > MAX_GAPS:
        del parts[next(iter(parts))]
