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


async def call(caller: Caller, addresses: list[Address], tcp_port: int) -> Caller:
    """Until it is done, or has had no news for long."""
    chosen: list[object] = []  # the way by which the first answer came

    async def use(address: Address, kind: socket.SocketKind) -> None:
        await trio.sleep(TCP_AFTER * (kind == socket.SOCK_STREAM))
        while chosen in ([], [(address, kind)]):
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
            with suppress(*_FAULTS), trio.socket.socket(family, kind) as sock:
                await sock.connect(address)
                await talk(sock, (address, kind))
            await trio.sleep(REDIAL)

    async def talk(sock: trio.socket.SocketType, way: object) -> None:
        stream, deframer = (
            trio.SocketStream(sock) if sock.type == socket.SOCK_STREAM else None,
            Deframer(),
        )
        while chosen in ([], [way]):
            for question in caller.ask():
                await (
                    stream.send_all(frame(Sealed.of(question))) if stream else sock.send(question)
                )
            with trio.move_on_after(GAP):
                while data := await sock.recv(1 << 16):
                    parts = (
                        [e for each in deframer.put(data) for e in each.datagrams()]
                        if stream
                        else [data]
                    )
                    for datagram in parts:
                        take(bytes(datagram), way)
                return

    def take(datagram: bytes, way: object) -> None:
        before = caller.outcome, caller.progress
        caller.receive(datagram)
        if before != (caller.outcome, caller.progress):
            chosen[:] = [way]
            nursery.cancel_scope.relative_deadline = 0 if caller.is_done else PATIENCE

    async with trio.open_nursery() as nursery:
        nursery.cancel_scope.relative_deadline = PATIENCE
        for host, port in addresses:
            nursery.start_soon(use, (host, port), socket.SOCK_DGRAM)
            if tcp_port:
                nursery.start_soon(use, (host, tcp_port), socket.SOCK_STREAM)
    return caller
