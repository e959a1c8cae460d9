"""Host names, looked up away from the packet path. Every address of a name counts."""

import errno
import logging
import math
import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import NoReturn

import trio

from protocol.errors import OfcError
from protocol.io.files import cause
from protocol.io.kernel import IPV6_IS_OFF, is_ipv6_off
from protocol.units import EVERY_HOST, LOOPBACK, Address, format_address, ip_version

log = logging.getLogger("ofc")

RETRY, REFRESH = 1.0, 20.0  # seconds between look-ups
REMINDER = 30.0  # seconds after which a program says again what it is waiting for
LOOKUP_TIME = 7.0  # glibc waits 5 s for a mute nameserver before it asks the next
LOOPBACK_HOSTS = "127.0.0.1", "::1"  # whatever /etc/hosts says (RFC 6761)
_NOT_YET = (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)


async def resolve(address: Address) -> list[Address]:
    """Every address of a host, IPv4 first; none if the look-up fails. The resolver times it."""
    host, port = address
    if ip_version(host):
        return [address]
    if host == LOOPBACK:
        return [(each, port) for each in LOOPBACK_HOSTS]
    try:
        found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        return []
    hosts = {str(entry[4][0]).removeprefix("::ffff:") for entry in found}
    return [(host, port) for host in sorted(hosts, key=lambda host: (":" in host, host))]


async def follow(
    address: Address,
    answers: Callable[[float], bool],
    found: Callable[[list[Address]], object],
) -> NoReturn:
    """Keep up with a peer's name: often while it is silent, seldom while it `answers`."""
    while True:
        found(await resolve(address))
        if ip_version(address[0]):
            await trio.sleep_forever()
        stale = trio.current_time() + REFRESH
        await trio.sleep(RETRY)
        while answers(trio.current_time()) and trio.current_time() < stale:
            await trio.sleep(RETRY)


async def wait_for_name(address: Address, timeout: float) -> list[Address]:
    """A name's addresses, once it has some."""
    give_up, said = trio.current_time() + timeout, -math.inf
    with trio.move_on_after(max(timeout, LOOKUP_TIME)):
        while not (found := await resolve(address)) and trio.current_time() + RETRY < give_up:
            if trio.current_time() > said + REMINDER:
                log.info("waiting for the name %s to resolve", address[0])
                said = trio.current_time()
            await trio.sleep(RETRY)
        if found:
            return found
    raise OfcError(f"cannot look up {address[0]}; check the name, and this host's DNS")


def bind_all(addresses: list[Address], kind: socket.SocketKind) -> list[socket.socket]:
    """A socket on each of those addresses that this host has."""
    sockets = []
    with ExitStack() as on_error:
        for address in addresses:
            try:
                sockets.append(on_error.enter_context(_bind(address, kind)))
            except OSError as error:
                if error.errno == errno.EAFNOSUPPORT and address[0] == EVERY_HOST:
                    sockets += bind_all([("0.0.0.0", address[1])], kind)
                elif error.errno not in _NOT_YET:
                    where = format_address(address)
                    raise OfcError(f"cannot listen on {where}: {cause(error)}") from None
        on_error.pop_all()
    return sockets


def _bind(address: Address, kind: socket.SocketKind) -> socket.socket:
    family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    with ExitStack() as on_error:
        sock = on_error.enter_context(socket.socket(family, kind))
        sock.setblocking(False)
        if kind == socket.SOCK_STREAM:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if address[0] == EVERY_HOST:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.bind(address)
        if kind == socket.SOCK_STREAM:
            sock.listen(socket.SOMAXCONN)
        on_error.pop_all()
    return sock


async def listen(address: Address, kind: socket.SocketKind, timeout: float) -> list[socket.socket]:
    """Sockets on a name or an address, which the host may get only after the program starts."""
    give_up, said = trio.current_time() + timeout, -math.inf
    while not (sockets := bind_all(await wait_for_name(address, timeout), kind)):
        is_off = ":" in address[0] and is_ipv6_off()
        reason = IPV6_IS_OFF if is_off else "it is not an address of this host"
        fault = f"listen on {format_address(address)}: {reason}"
        if trio.current_time() + RETRY >= give_up:
            raise OfcError(f"cannot {fault}")
        if trio.current_time() > said + REMINDER:
            log.info("waiting to %s", fault)
            said = trio.current_time()
        await trio.sleep(RETRY)
    return sockets
