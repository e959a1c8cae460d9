"""The packet: 500 bytes, big-endian, defined once.

The `construct` schemas are the definition. Parsing one costs some 50 us, so the programs use what
`layout` and `offset` derive from them instead: `struct` formats and byte positions.
"""

import math
import struct
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import construct as c

from protocol.units import PACKET_BYTES

SIZE = PACKET_BYTES
VERSION = 1
END = 0x7E
MAX_HOPS = 24  # links on a path
DAEMONS = MAX_HOPS + 1  # the hop limit that a packet starts with: each daemon takes one
STALE = 3.0  # seconds of waiting, after which data is dropped: its sender has long given it up


class Kind(IntEnum):
    # Data: queued, and a transit daemon reads only the header.
    DATA = 0
    SEGMENT = 1
    FRAGMENT = 2
    # Control: skips the queue, and is authenticated between daemons that share a key.
    ACK = 3
    PROBE = 4
    ECHO = 5
    NOTICE = 6
    HELLO = 7
    ADVERT = 8
    REQUEST = 9
    REPLY = 10


PACKETS_PER_ACK = 8  # a daemon lets a client send an ack for so many that it receives
DATA_KINDS = (Kind.DATA, Kind.SEGMENT, Kind.FRAGMENT)

HEAD = c.Struct(
    "type" / c.BitStruct("version" / c.Const(VERSION, c.Nibble), "kind" / c.Nibble),
    "control" / c.BitStruct("mark" / c.Flag, "maximum" / c.Flag, "hop_limit" / c.BitsInteger(6)),
    "destination" / c.Int16ub,
    "price" / c.Float32b,
    "rate" / c.Int16ub,
    # The 10-byte header ends here. The payload opens with these:
    "port" / c.Int16ub,
    "source" / c.Int16ub,
    "source_port" / c.Int16ub,
)
BODY_AT: int = HEAD.sizeof()
BODY_SIZE = SIZE - BODY_AT - 1
PACKET = c.Struct(*HEAD.subcons, "body" / c.Bytes(BODY_SIZE), "end" / c.Const(END, c.Int8ub))

# The last bytes of a control packet's body belong to the daemons.
TRAILER = c.Struct("counter" / c.Int64ub, "tag" / c.Bytes(16))
TRAILER_AT: int = SIZE - 1 - TRAILER.sizeof()


class Malformed(Exception):
    """The peer's fault: a packet that no correct program sends."""


def _format(field: Any) -> str:
    if isinstance(field, c.Renamed | c.Const):
        return _format(field.subcon)
    if isinstance(field, c.Struct):
        return "".join(map(_format, field.subcons))
    if isinstance(field, c.Array):
        return _format(field.subcon) * int(field.count)
    if isinstance(field, c.FormatField):
        return str(field.fmtstr[1:])
    if field is c.Flag:
        return "?"
    return f"{field.sizeof()}s" if isinstance(field, c.Bytes) else {1: "B"}[field.sizeof()]


def layout(schema: Any) -> struct.Struct:
    """A schema's fields as a flat `struct`; a byte of bit fields becomes one integer."""
    return struct.Struct(">" + _format(schema))


def offset(schema: Any, name: str) -> int:
    index = [field.name for field in schema.subcons].index(name)
    return sum(field.sizeof() for field in schema.subcons[:index])


def _control_byte(mark: bool = False, maximum: bool = False, hop_limit: int = 0) -> int:
    return int(HEAD.control.build({"mark": mark, "maximum": maximum, "hop_limit": hop_limit})[0])


TYPE_AT, CONTROL_AT, DESTINATION_AT, PRICE_AT, PORT_AT, SOURCE_AT, END_AT = (
    offset(PACKET, name)
    for name in ("type", "control", "destination", "price", "port", "source", "end")
)
MARK, MAXIMUM = _control_byte(mark=True), _control_byte(maximum=True)
HOP_LIMIT = _control_byte(hop_limit=63)
TYPE_OF = {kind: int(HEAD.type.build({"kind": int(kind)})[0]) for kind in Kind}
KEPT = 12  # is added to the kind of data between two daemons, if its sender may send it again
KIND_OF = {byte: kind for kind, byte in TYPE_OF.items()}
KIND_OF |= {TYPE_OF[kind] + KEPT: kind for kind in DATA_KINDS}
HEAD_LAYOUT = layout(HEAD)

# The body of every packet that belongs to a flow opens with the flow's id.
FLOW = c.Struct("flow" / c.Int32ub)
FLOW_LAYOUT = layout(FLOW)
# That of every data packet opens this way.
NUMBERED = c.Struct(*FLOW.subcons, "sequence" / c.Int32ub)
SEQUENCE_AT = BODY_AT + offset(NUMBERED, "sequence")


class Envelope(NamedTuple):
    """Whom a packet is for, and from."""

    destination: int = 0
    port: int = 0
    source: int = 0
    source_port: int = 0

    @classmethod
    def read(cls, packet: bytearray) -> "Envelope":
        _, _, destination, _, _, port, source, source_port = HEAD_LAYOUT.unpack_from(packet)
        return cls(destination, port, source, source_port)

    def reversed(self) -> "Envelope":
        return Envelope(self.source, self.source_port, self.destination, self.port)


def head(kind: Kind, envelope: Envelope, rate_pps: float = 0.0) -> bytes:
    destination, port, source, source_port = envelope
    rate = encode_rate(rate_pps)
    return HEAD_LAYOUT.pack(TYPE_OF[kind], DAEMONS, destination, 0, rate, port, source, source_port)


def finish(start: bytes) -> bytearray:
    """A whole packet from its first bytes."""
    packet = bytearray(start.ljust(SIZE, b"\0"))
    packet[END_AT] = END
    return packet


def build(kind: Kind, envelope: Envelope, body: bytes = b"") -> bytearray:
    return finish(head(kind, envelope) + body)


def kind_of(packet: bytearray) -> Kind:
    return KIND_OF[packet[TYPE_AT]]


def origin_of(packet: bytearray) -> int:
    """The source and its port as one number, as grouping a batch at `SOURCE_AT` gives them."""
    return int.from_bytes(packet[SOURCE_AT : SOURCE_AT + 4])


def flow_of(packet: bytearray) -> int:
    return int(FLOW_LAYOUT.unpack_from(packet, BODY_AT)[0])


@lru_cache(maxsize=4096)
def encode_rate(rate_pps: float) -> int:
    if rate_pps <= 0:
        return 0
    code = (math.log2(rate_pps) + 4) * 2048
    return 1 if code < 1 else round(code) if code < 0xFFFF else 0xFFFF


@lru_cache(maxsize=4096)
def decode_rate(code: int) -> float:
    return float(2 ** (code / 2048 - 4)) if code else 0.0


WRAP = 1 << 32


def unwrap(counter: int, near: int) -> int:
    """The number closest to `near` whose low 32 bits are `counter`."""
    return near + (counter - near + WRAP // 2) % WRAP - WRAP // 2
