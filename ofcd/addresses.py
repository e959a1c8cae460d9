"""This host's own addresses, at which a node on the same LAN or with IPv6 may reach it."""

import fcntl
import socket
import struct
from contextlib import suppress
from ipaddress import IPv6Address
from pathlib import Path

from ofcd.marks import mark

EACH_FAMILY = 3  # a host with containers may have dozens, and the routes' own choice comes first
_SIOCGIFADDR, _REQUEST = 0x8915, struct.Struct("16s4x4s16x")
_GLOBAL, _UNUSABLE = 0, 0x68  # a scope; and the flags for duplicate, deprecated and tentative


def own_hosts() -> list[str]:
    fours = filter(None, [source_for("192.0.2.1"), *_fours()])
    sixes = filter(None, [source_for("2001:db8::1"), *_sixes()])
    return [host for each in (fours, sixes) for host in [*dict.fromkeys(each)][:EACH_FAMILY]]


def source_for(host: str, device: str = "") -> str:
    """The address that the daemon would send from. Connecting a UDP socket sends nothing."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as sock:
        mark(sock)
        if device:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        sock.connect((host, 9))
        return str(sock.getsockname()[0]).partition("%")[0]
    return ""


def _fours() -> list[str]:
    hosts = []
    with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as sock:
        for _, name in socket.if_nameindex():
            if not _is_real(name):
                continue
            with suppress(OSError):  # it has none
                answer = fcntl.ioctl(sock, _SIOCGIFADDR, _REQUEST.pack(name.encode(), b""))
                hosts.append(socket.inet_ntoa(_REQUEST.unpack(answer)[1]))
    return hosts


def _sixes() -> list[str]:
    with suppress(OSError):
        rows = map(str.split, Path("/proc/net/if_inet6").read_text().splitlines())
        return [
            str(IPv6Address(bytes.fromhex(host)))
            for host, _, _, scope, flags, name in rows
            if int(scope, 16) == _GLOBAL and not int(flags, 16) & _UNUSABLE and _is_real(name)
        ]
    return []


def _is_real(device: str) -> bool:
    return device != "lo" and not device.startswith("ofc")
