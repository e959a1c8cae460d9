"""Whether two neighbours' files agree on their link. Hellos carry a checksum of each setting."""

import struct
import zlib

from ofcd.links.authentication import HELLO
from protocol.network.model import Link, Network
from protocol.parsing.choices import spell
from protocol.schemes.laws import LAWS
from protocol.wire.packet import BODY_AT

OFFSET: int = HELLO.sizeof()  # in a hello's body
KEYS = ("id", "key_file", "interval", "rate_unit", "capacity", "ceiling", "buffer", "cost", "law")
_DIGEST = struct.Struct(f">{len(KEYS)}I")


def digest(network: Network, link: Link, keyed: bool) -> bytes:
    """The same at both ends of the link, if their files are."""
    ends = min(link.sender, link.receiver), max(link.sender, link.receiver)
    link, back = network.links[ends], network.links[ends[::-1]]
    values = (
        *(sum(network.nodes[name].id for name in ends), keyed, network.interval),
        *(
            network.rate_unit_pps,
            (link.capacity_pps, back.capacity_pps),
            link.fixed_ceiling_pps,
            link.buffer,
            link.cost,
        ),
        spell(LAWS, link.law),
    )
    return _DIGEST.pack(*(zlib.crc32(str(value).encode()) | 1 for value in values))


def differences(own: bytes, hello: bytearray) -> list[str] | None:
    """The keys that differ. Zeros stand for what a hello does not tell; None if that is all."""
    if not any(told := _DIGEST.unpack_from(hello, BODY_AT + OFFSET)):
        return None
    pairs = zip(KEYS, _DIGEST.unpack(own), told, strict=True)
    return [key for key, ours, theirs in pairs if theirs not in (0, ours)]
