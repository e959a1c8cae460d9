"""Reading and marking the headers of IPv4 and IPv6 packets."""

import struct
from typing import NamedTuple

TCP, UDP, _ACK = 6, 17, 0x10
_WITH_PORTS = frozenset([TCP, UDP, 132])
_OPTIONS, _FRAGMENT, _AUTHENTICATION = frozenset([0, 43, 60]), 44, 51
_IPV4, _IPV6 = struct.Struct(">BBxxHHxBxx4s4s"), struct.Struct(">H4xBx16s16s")
_MORE_FRAGMENTS, _OFFSET = 0x2000, 0x1FFF
MAX_FRAGMENTED, MAX_EXTENSIONS = 1024, 8


class Connection(NamedTuple):
    source: bytes
    destination: bytes
    protocol: int
    ports: bytes  # both, or nothing
    dscp: int

    @property
    def port_numbers(self) -> tuple[int, ...]:
        return struct.unpack(">HH", self.ports) if len(self.ports) == 4 else ()

    def reversed(self) -> "Connection":
        ports = self.ports[2:] + self.ports[:2]
        return Connection(self.destination, self.source, self.protocol, ports, self.dscp)


class Reader:
    """Only a first fragment has ports, so it remembers those for the rest."""

    def __init__(self) -> None:
        self._fragmented: dict[object, tuple[int, bytes]] = {}

    def read(self, packet: bytes) -> Connection | None:
        """None if it is not an IP packet whose length is as it says."""
        version, is_later = packet[0] >> 4 if packet else 0, False
        identity: object = None
        if version == 4 and len(packet) >= 20 and int.from_bytes(packet[2:4]) == len(packet):
            first, service, number, fragment, protocol, source, destination = _IPV4.unpack_from(
                packet
            )
            at, dscp = 4 * (first & 15), service >> 2
            if fragment & (_MORE_FRAGMENTS | _OFFSET):
                identity, is_later = (number, protocol), bool(fragment & _OFFSET)
        elif version == 6 and 40 + int.from_bytes(packet[4:6]) == len(packet):
            first, protocol, source, destination = _IPV6.unpack_from(packet)
            dscp = first >> 6 & 63
            protocol, at, identity, is_later = _skip_extensions(packet, protocol)
        else:
            return None
        ports = packet[at : at + 4] if protocol in _WITH_PORTS and not is_later else b""
        if identity and is_later:
            protocol, ports = self._fragmented.get((source, destination, identity), (protocol, b""))
        elif identity:
            self._fragmented[source, destination, identity] = protocol, ports
            if len(self._fragmented) > MAX_FRAGMENTED:
                del self._fragmented[next(iter(self._fragmented))]
        return Connection(source, destination, protocol, ports, dscp)


def _skip_extensions(packet: bytes, protocol: int) -> tuple[int, int, bytes, bool]:
    """The protocol and where it begins; and of a fragment its number, and if it is a later one."""
    at, identity, is_later = 40, b"", False
    for _ in range(MAX_EXTENSIONS):
        if is_later or at + 8 > len(packet):
            break
        if protocol in _OPTIONS:
            length = 8 + 8 * packet[at + 1]
        elif protocol == _AUTHENTICATION:
            length = 8 + 4 * packet[at + 1]
        elif protocol == _FRAGMENT:
            length, identity = 8, packet[at + 4 : at + 8]
            is_later = int.from_bytes(packet[at + 2 : at + 4]) >= 8
        else:
            break
        protocol, at = packet[at], at + length
    return protocol, at, identity, is_later


def addresses(packet: bytes) -> bytes:
    """The source and then the destination, of a packet that has a whole header."""
    return packet[12:20] if packet[0] >> 4 == 4 else packet[8:40]


def is_bare_ack(packet: bytes) -> bool:
    """Whether it is TCP with no data and no other flag, of a packet that has a whole header."""
    protocol, at = (packet[9], 4 * (packet[0] & 15)) if packet[0] >> 4 == 4 else (packet[6], 40)
    if protocol != TCP or len(packet) < at + 20:
        return False
    return packet[at + 13] == _ACK and len(packet) == at + 4 * (packet[at + 12] >> 4)


def marked(packet: bytes) -> bytes | None:
    """The packet with "congestion experienced" (RFC 3168). None if its sender would not see it."""
    if packet[0] >> 4 == 6:
        return packet[:1] + bytes([packet[1] | 0x30]) + packet[2:] if packet[1] & 0x30 else None
    if not packet[1] & 3:
        return None
    checksum = (int.from_bytes(packet[10:12]) - ((packet[1] | 3) - packet[1])) % 0xFFFF
    return packet[:1] + bytes([packet[1] | 3]) + packet[2:10] + checksum.to_bytes(2) + packet[12:]
