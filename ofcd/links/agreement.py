"""Whether two neighbours' files agree on their link. Hellos carry a checksum of each setting."""

import logging
import math
import struct
import zlib

from ofcd.sessions.authentication import HELLO
from protocol.network.model import Link, Network
from protocol.parsing.choices import spell
from protocol.schemes.laws import LAWS
from protocol.wire.packet import BODY_AT

log = logging.getLogger("ofc")

REPEAT = 2.0  # seconds between checksums on an encrypted link, where zeros are not sent
OFFSET: int = HELLO.sizeof()  # in a hello's body
KEYS = ("id", "key_file", "interval", "rate_unit", "capacity", "ceiling", "buffer", "cost", "law")
_DIGEST = struct.Struct(f">{len(KEYS)}I")


def digest(network: Network, link: Link, keyed: bool) -> bytes:
    """The same at both ends of the link, if their files are."""
    ends = min(link.sender, link.receiver), max(link.sender, link.receiver)
    link, back = network.links.get(ends, link), network.links.get(ends[::-1], link)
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


class Agreement:
    def __init__(self, neighbour: str) -> None:
        self.digest, self._neighbour = b"", neighbour
        self._told, self._differences = -math.inf, list[str]()

    def tell(self, always: bool, now: float) -> bytes:
        """For the next hello."""
        if not always and now < self._told + REPEAT:
            return b""
        self._told = now
        return self.digest

    def compare(self, hello: bytearray) -> None:
        """Log what differs. Zeros stand for what a hello does not tell."""
        if not any(told := _DIGEST.unpack_from(hello, BODY_AT + OFFSET)):
            return
        pairs = zip(KEYS, _DIGEST.unpack(self.digest), told, strict=True)
        differences = [key for key, ours, theirs in pairs if theirs not in (0, ours)]
        if differences and differences != self._differences:
            keys = ", ".join(differences)
            log.warning("%s's network file differs from this one in: %s", self._neighbour, keys)
        elif self._differences and not differences:
            log.info("%s's network file agrees with this one again", self._neighbour)
        self._differences = differences
