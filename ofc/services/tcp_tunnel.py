"""Many TCP connections in one stream.

Each connection is a channel with its own credit, so one that is never read stops only itself.
Busy channels take turns in small pieces, and anything shorter than a piece goes ahead of them, so
bulk copies do not hold up a request.
"""

import itertools
import logging
import math
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import NoReturn

import trio

from ofc.services.frames import Frame, Frames, frame
from ofc.session import Watch
from ofc.stream import Stream
from protocol.errors import OfcError
from protocol.io import resolver
from protocol.io.files import cause
from protocol.units import Address, format_address, ip_version

log = logging.getLogger("ofc")

MAX_CONNECTIONS = 512
CREDIT = 1 << 20  # bytes that one connection may have on their way
PIECE_SECONDS, MIN_PIECE, MAX_PIECE = 0.002, 1400, 1 << 17
CONNECT_TIMEOUT = 10  # seconds, after any look-up


class _Channel:
    def __init__(self) -> None:
        self.credit = CREDIT
        self.incoming, self.ended = bytearray(), False
        self.watch, self.scope = Watch(), trio.CancelScope()

    def give_up(self, after: float) -> None:
        self.scope.deadline = min(self.scope.deadline, trio.current_time() + after)


class Tunnel:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._turn, self._bulk_turn = trio.StrictFIFOLock(), trio.StrictFIFOLock()
        self._channels: dict[int, _Channel] = {}

    async def run_source(self, sockets: list[socket.socket]) -> None:
        numbers = itertools.count()
        async with trio.open_nursery() as nursery:

            async def accept(listener: trio.SocketListener) -> NoReturn:
                while True:
                    try:
                        connection = await listener.accept()
                    except OSError as error:
                        log.warning("cannot accept a connection: %s", cause(error))
                        await trio.sleep(0.1)
                        continue
                    _guard(connection)
                    if len(self._channels) >= MAX_CONNECTIONS:
                        log.warning("refused a connection: the limit is %d", MAX_CONNECTIONS)
                        _close(connection, whole=False)
                        continue
                    number = next(numbers) % 2**32
                    self._start(nursery, number, partial(self._announce, number, connection))

            for sock in sockets:
                nursery.start_soon(
                    accept, trio.SocketListener(trio.socket.from_stdlib_socket(sock))
                )
            await self._dispatch(lambda number: None)
            nursery.cancel_scope.cancel()

    async def run_sink(self, target: Address) -> None:
        async with trio.open_nursery() as nursery:
            await self._dispatch(
                lambda number: self._start(nursery, number, partial(_connect, target))
            )
            nursery.cancel_scope.cancel()

    async def _announce(self, number: int, connection: trio.SocketStream) -> trio.SocketStream:
        try:
            await self._send(frame(Frame.OPEN, number))
        except BaseException:
            _close(connection, whole=False)
            raise
        return connection

    async def _send(self, data: bytes) -> None:
        async with self._turn:
            await self._stream.send_all(data)

    async def _dispatch(self, opened: Callable[[int], None]) -> None:
        async for kind, number, length, data in Frames(self._stream):
            channel = self._channels.get(number)
            if channel is None:
                # Twice the limit, as a connection that has ended there may still be draining here.
                if kind == Frame.OPEN and len(self._channels) >= 2 * MAX_CONNECTIONS:
                    raise OfcError(f"{self._stream.peer} opened too many connections")
                if kind == Frame.OPEN:
                    opened(number)
                continue
            if len(channel.incoming) + len(data) > CREDIT:
                raise OfcError(f"{self._stream.peer} sent more than its credit")
            channel.incoming += data
            channel.credit += length if kind == Frame.CREDIT else 0
            channel.ended |= kind == Frame.END
            if kind == Frame.RESET:
                channel.give_up(0.1)  # a moment for what came before it to reach the application
            channel.watch()

    def _start(
        self,
        nursery: trio.Nursery,
        number: int,
        connect: Callable[[], Awaitable[trio.SocketStream]],
    ) -> None:
        channel = self._channels[number] = _Channel()
        nursery.start_soon(self._carry, number, channel, connect)

    async def _carry(
        self, number: int, channel: _Channel, connect: Callable[[], Awaitable[trio.SocketStream]]
    ) -> None:
        connection, whole = None, False
        try:
            with channel.scope, suppress(_ConnectFailed):
                connection = await connect()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._upload, number, channel, connection)
                    nursery.start_soon(self._download, number, channel, connection)
                whole = channel.scope.deadline == math.inf
        finally:
            del self._channels[number]
            if connection:
                _close(connection, whole)
        if not whole:
            await self._send(frame(Frame.RESET, number))

    async def _upload(self, number: int, channel: _Channel, connection: trio.SocketStream) -> None:
        while True:
            if channel.credit <= 0:
                await channel.watch.until(lambda: channel.credit > 0)
            piece = int(PIECE_SECONDS * self._stream.rate_bytes_per_second)
            piece = min(max(piece, MIN_PIECE), MAX_PIECE, channel.credit)
            try:
                data = await connection.receive_some(piece)
            except trio.BrokenResourceError:
                channel.give_up(0)
                return
            channel.credit -= len(data)
            async with self._bulk_turn if len(data) == piece else nullcontext():
                await self._send(frame(Frame.DATA if data else Frame.END, number, data))
            if not data:
                return

    async def _download(
        self, number: int, channel: _Channel, connection: trio.SocketStream
    ) -> None:
        owed = 0
        while channel.incoming or not channel.ended:
            await channel.watch.until(lambda: channel.incoming or channel.ended)
            data, channel.incoming = channel.incoming, bytearray()
            try:
                await connection.send_all(data)
            except trio.BrokenResourceError:  # its answer may still be waiting to be read
                channel.give_up(1)
                return
            if (owed := owed + len(data)) >= CREDIT // 4:
                await self._send(frame(Frame.CREDIT, number, length=owed))
                owed = 0
        with suppress(trio.BrokenResourceError):
            await connection.send_eof()


class _ConnectFailed(Exception):
    """The target did not take the connection."""


async def _connect(target: Address) -> trio.SocketStream:
    reason = "it timed out"
    with trio.move_on_after(
        CONNECT_TIMEOUT + (0 if ip_version(target[0]) else resolver.LOOKUP_TIME)
    ):
        try:
            return _guard(await trio.open_tcp_stream(*target))
        except OSError as error:
            inner = error.__cause__
            reason = cause(inner.exceptions[0] if isinstance(inner, ExceptionGroup) else error)
    log.warning("cannot connect to %s: %s", format_address(target), reason)
    raise _ConnectFailed


def _reset_on_close(connection: trio.SocketStream, reset: bool) -> None:
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))


def _guard(connection: trio.SocketStream) -> trio.SocketStream:
    """Until it is whole, any close is a reset, also the kernel's if this program is killed."""
    _reset_on_close(connection, True)
    with suppress(OSError):  # so that an application whose host has died gives up its place
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    return connection


def _close(connection: trio.SocketStream, whole: bool) -> None:
    _reset_on_close(connection, not whole)
    connection.socket.close()
