"""The sockets by which `ofc join` talks to the hub. Every address is tried, by UDP and by TCP."""

import socket
from contextlib import suppress

import trio

from protocol.membership.caller import GAP, Caller
from protocol.units import Address
from protocol.wire.framing import Deframer, frame
from protocol.wire.packet import Malformed
from protocol.wire.sealed import Sealed

PATIENCE = 8.0  # seconds with no news
TCP_AFTER, REDIAL = 1.0, 0.5  # seconds for UDP to be answered first, and after a connection fails
_FAULTS = OSError, trio.BrokenResourceError, Malformed  # the hub may be only starting


class _Udp:
    kind = socket.SOCK_DGRAM

    def __init__(self, sock: trio.socket.SocketType) -> None:
        self._socket = sock

    async def send(self, datagram: bytes) -> None:
        await self._socket.send(datagram)

    async def receive(self) -> list[bytes]:
        return [await self._socket.recv(1 << 16)]


class _Tcp:
    kind = socket.SOCK_STREAM

    def __init__(self, sock: trio.socket.SocketType) -> None:
        self._stream, self._deframer = trio.SocketStream(sock), Deframer()

    async def send(self, datagram: bytes) -> None:
        await self._stream.send_all(frame(Sealed.of(datagram)))

    async def receive(self) -> list[bytes]:
        if not (data := await self._stream.receive_some()):
            raise trio.BrokenResourceError
        return [bytes(each) for run in self._deframer.put(data) for each in run.datagrams()]


async def call(caller: Caller, addresses: list[Address], tcp_port: int) -> Caller:
    """Until it is done, or has had no news for long. It keeps to the way that answers first."""
    ways: list[tuple[Address, type[_Udp | _Tcp]]] = [(address, _Udp) for address in addresses]
    ways += [((host, tcp_port), _Tcp) for host, _ in addresses if tcp_port]

    async def use(address: Address, transport: type[_Udp | _Tcp]) -> None:
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        await trio.sleep(TCP_AFTER if transport is _Tcp else 0)
        while (address, transport) in ways:
            with suppress(*_FAULTS), trio.socket.socket(family, transport.kind) as sock:
                await sock.connect(address)
                channel = transport(sock)
                while (address, transport) in ways and not caller.is_done:
                    if await _exchange(caller, channel):
                        ways[:] = [(address, transport)]
                        nursery.cancel_scope.relative_deadline = 0 if caller.is_done else PATIENCE
            await trio.sleep(REDIAL)

    async with trio.open_nursery() as nursery:
        nursery.cancel_scope.relative_deadline = PATIENCE
        for way in ways:
            nursery.start_soon(use, *way)
    return caller


async def _exchange(caller: Caller, channel: _Udp | _Tcp) -> bool:
    """One round of questions. Returns whether there has been news."""
    news = False
    for question in caller.ask():
        await channel.send(question)
    with trio.move_on_after(GAP):
        while not caller.is_done:
            for datagram in await channel.receive():
                before = caller.outcome, caller.progress
                caller.receive(datagram)
                news |= before != (caller.outcome, caller.progress)
    return news
