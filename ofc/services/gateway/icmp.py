"""ICMP errors (RFCs 792 and 4443): the gateway's own, and those that it passes on."""

import struct
from ipaddress import ip_address

from ofc.services.gateway.ip import Connection

ICMP, ICMPV6 = 1, 58
_ERRORS = {ICMP: {3, 11, 12}, ICMPV6: {1, 2, 3, 4}}
_UNREACHABLE = {ICMP: bytes([3, 1]), ICMPV6: bytes([1, 3])}  # the host, or the address
_LONGEST_QUOTE = {ICMP: 576 - 28, ICMPV6: 1280 - 48}
_HEADER, _HOPS = 8, 64


def _checksum(data: bytes) -> bytes:
    return (-int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)


def _packet(source: bytes, destination: bytes, message: bytes) -> bytes:
    ends, rest = source + destination, message[4:]
    if len(source) == 16:
        head = struct.pack(">IHBB", 6 << 28, len(message), ICMPV6, _HOPS) + ends
        covered = ends + struct.pack(">II", len(message), ICMPV6)
    else:
        start = struct.pack(">BBHIBB", 0x45, 0, 20 + len(message), 0, _HOPS, ICMP)
        head, covered = start + _checksum(start + ends) + ends, b""
    return head + message[:2] + _checksum(covered + message[:2] + rest) + rest


def _error_in(packet: bytes) -> bytes:
    """Its message, if it is an error that is whole and follows the IP header at once."""
    if packet[0] >> 4 == 6:
        protocol, message, is_icmp = ICMPV6, packet[40:], packet[6] == ICMPV6
    else:
        protocol, message = ICMP, packet[4 * (packet[0] & 15) :]
        is_icmp = packet[9] == ICMP and not int.from_bytes(packet[6:8]) & 0x3FFF
    return message if is_icmp and message and message[0] in _ERRORS[protocol] else b""


def failed_destination(packet: bytes) -> bytes:
    """Where the packet that an error tells of was going. Empty for any other packet."""
    quoted = _error_in(packet)[_HEADER:]
    start, end = (24, 40) if packet[0] >> 4 == 6 else (16, 20)
    return quoted[start:end] if len(quoted) >= end else b""


def sent_from(packet: bytes, connection: Connection, source: bytes) -> bytes:
    """The same error, from another address."""
    return _packet(source, connection.destination, _error_in(packet))


def unreachable(packet: bytes, connection: Connection) -> bytes | None:
    """The answer to a packet for an address that nobody has, unless the RFCs forbid one."""
    source, destination = connection.source, connection.destination
    is_later_fragment = packet[0] >> 4 == 4 and int.from_bytes(packet[6:8]) & 0x1FFF
    if is_later_fragment or _error_in(packet) or ip_address(source).is_unspecified:
        return None
    protocol = ICMPV6 if len(source) == 16 else ICMP
    message = _UNREACHABLE[protocol].ljust(_HEADER, b"\0") + packet[: _LONGEST_QUOTE[protocol]]
    # From that address, as the kernel takes nothing from outside that has one of the host's own.
    return _packet(destination, source, message)
