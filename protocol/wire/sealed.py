"""The datagrams of an encrypted link. A plain packet's first byte is below any of theirs."""

import re
from typing import NamedTuple

import construct as c

from protocol.wire.packet import SIZE, Malformed, layout

INITIATION, RESPONSE, TRANSPORT = 0x20, 0x21, 0x30  # the last is plus the number of its line
JOIN_QUESTION, JOIN_ANSWER, KNOCK = 0x22, 0x23, 0x24
MAX_LINES = 16
LOOKOUT = MAX_LINES  # in place of a line's number, for a sighting: it moves no line's address
TAG = 16  # bytes
INDEX = c.Bytes(3)  # chosen by the receiver, to find the keys
HEADER = c.Struct("type" / c.Int8ub, "index" / INDEX, "counter" / c.Int32ub)
HEADER_LAYOUT = layout(HEADER)
OVERHEAD = HEADER_LAYOUT.size + TAG
PAIR = 2 * SIZE + OVERHEAD
MAX_SQUEEZED = 400  # so that no datagram has the size of a plain packet

_ZEROS = re.compile(rb"\0{0,255}")
_GAP = bytes(3)  # fewer zeros cost less than a new piece does


class Sealed(NamedTuple):
    """Datagrams of one `size`, end to end, as offload moves them. The last may be shorter."""

    data: bytearray
    size: int

    @classmethod
    def of(cls, datagram: bytes | bytearray) -> "Sealed":
        return cls(bytearray(datagram), len(datagram))

    def datagrams(self) -> list[bytearray]:
        return [self.data[at : at + self.size] for at in range(0, len(self.data), self.size)]


def squeeze(packet: bytearray) -> bytes | bytearray:
    """A packet without its padding: a count of zeros, a count of bytes, those bytes, and so on."""
    pieces, at = [], 0
    while at < SIZE:
        zeros = _ZEROS.match(packet, at)
        assert zeros
        start = zeros.end()
        end = packet.find(_GAP, start, start + 255)
        end = min(start + 255, SIZE) if end < 0 else end
        pieces.append(bytes((start - at, end - start)) + packet[start:end])
        at = end
    squeezed = b"".join(pieces)
    return squeezed if len(squeezed) <= MAX_SQUEEZED else packet


def expand(plain: bytes) -> bytes:
    """Whole packets from what a datagram held."""
    if len(plain) in (SIZE, 2 * SIZE):
        return plain
    pieces, at = [], 0
    while at + 1 < len(plain) <= MAX_SQUEEZED:
        start, end = at + 2, at + 2 + plain[at + 1]
        pieces.append(bytes(plain[at]) + plain[start:end])
        at = end
    if len(packet := b"".join(pieces)) != SIZE or at != len(plain):
        raise Malformed
    return packet
