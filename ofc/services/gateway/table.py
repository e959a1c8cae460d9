"""Reading the kernel's tables of routes.

pyroute2 takes 0.3 ms for each route, and the table is read after every change to it. With
thousands of subnets, or on a router, that would hold up the gateway for many seconds.
"""

import os
import socket
import struct
import sys
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from protocol.network.addressing import Subnet

MAIN_TABLE, EXIT_TABLE = 254, 31750
# See rtnetlink(7). A message has nlmsghdr, then rtmsg, then attributes.
_HEADER, _ROUTE, _ATTRIBUTE = map(struct.Struct, ("IHH8x", "BBxxxxxBI", "HH"))
_ERROR, _DONE, _GET_ROUTES, _DUMP = 2, 3, 26, 0x301
_DESTINATION, _DEVICE, _GATEWAY, _METRIC, _TABLE = 1, 4, 5, 6, 15
_UNICAST, _ON_LINK = 1, 0x4
_SUBNETS: dict[int, type[Subnet]] = {
    socket.AF_INET.value: IPv4Network,
    socket.AF_INET6.value: IPv6Network,
}


class Route(NamedTuple):
    subnet: Subnet
    device: int  # its index, or 0
    metric: int
    has_gateway: bool
    is_unicast: bool  # and not a blackhole or the like
    lone_gateway: bytes  # its gateway, if no other route leads to that


def read_routes(table: int = MAIN_TABLE) -> Iterator[Route]:
    for body in _dump():
        (family, length, kind, flags), values = _ROUTE.unpack_from(body), _attributes(body)
        if _number(values.get(_TABLE, b"")) == table and family in _SUBNETS:
            subnet = _SUBNETS[family]((values.get(_DESTINATION, 0), length))
            device, metric = (_number(values.get(key, b"")) for key in (_DEVICE, _METRIC))
            lone = values.get(_GATEWAY, b"") if flags & _ON_LINK else b""
            yield Route(subnet, device, metric, _GATEWAY in values, kind == _UNICAST, lone)


def _dump() -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as sock:
        sock.send(
            _HEADER.pack(size := _HEADER.size + _ROUTE.size, _GET_ROUTES, _DUMP).ljust(size, b"\0")
        )
        while True:
            data, at = sock.recv(1 << 16), 0
            while at < len(data):
                size, kind, _ = _HEADER.unpack_from(data, at)
                body, at = data[at + _HEADER.size : at + size], at + size + -size % 4
                if kind == _DONE:
                    return
                if kind == _ERROR:
                    raise OSError(code := -struct.unpack_from("i", body)[0], os.strerror(code))
                yield body


def _attributes(body: bytes) -> dict[int, bytes]:
    values, at = {}, _ROUTE.size
    while at < len(body):
        size, key = _ATTRIBUTE.unpack_from(body, at)
        values[key], at = body[at + _ATTRIBUTE.size : at + size], at + size + -size % 4
    return values


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)
