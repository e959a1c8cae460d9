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
from typing import NoReturn, Protocol

import trio

from ofc.services.frames import Frame, Frames, frame
from ofc.session import Session, Watch
from ofc.stream import Stream
from ofc.transport.flow import Flow
from ofc.transport.reliable import ByteStream
from protocol.errors import OfcError
from protocol.io import resolver
from protocol.io.files import cause
from protocol.io.kernel import cause_at
from protocol.units import LOOPBACK, Address, format_address, ip_version

log = logging.getLogger("ofc")

MAX_CONNECTIONS = 512
CREDIT = 1 << 20  # bytes that one connection may have on their way, at first
MAX_CREDIT, CREDIT_SECONDS = 4 << 20, 0.25  # it grows to what its reader takes in so long
PIECE_SECONDS, MIN_PIECE, MAX_PIECE = 0.002, 1400, 1 << 19
CONNECT_TIMEOUT = 10  # seconds, after any look-up

Doubt = Callable[[], Awaitable[bool]]


class _Channel:
    def __init__(self, is_announced: bool) -> None:
        self.credit, self.is_announced = CREDIT, is_announced
        self.incoming, self.window = bytearray(), CREDIT  # the second is what the peer may send
        self._passed, self._granted_at = 0, trio.current_time()
        self.ended = self.uploaded = False  # all has come; all has gone
        self.watch, self.scope = Watch(), trio.CancelScope()

    def grant(self, passed: int) -> int:
        """So many more bytes have gone to the application. Returns the credit to send for them."""
        self._passed += passed
        if self._passed < self.window // 4:
            return 0
        seconds, self._granted_at = trio.current_time() - self._granted_at, trio.current_time()
        wanted = int(self._passed * CREDIT_SECONDS / max(seconds, 1e-6))
        left, self._passed = self.window - self._passed, 0
        self.window = max(min(wanted, MAX_CREDIT), CREDIT, left)
        return self.window - left

    def give_up(self, after: float) -> None:
        self.scope.deadline = min(self.scope.deadline, trio.current_time() + after)


class Connection(Protocol):
    """An application's end of a channel."""

    async def receive_some(self, max_bytes: int) -> bytes | bytearray: ...
    async def send_all(self, data: bytearray) -> None: ...
    async def send_eof(self) -> None: ...
    def finish(self, whole: bool) -> None: ...


class TcpConnection:
    """Until it is whole, any close is a reset, also the kernel's if this program is killed."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream = stream
        self._reset_on_close(True)
        with suppress(OSError):  # so that an application whose host has died gives up its place
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    async def receive_some(self, max_bytes: int) -> bytes:
        return await self._stream.receive_some(max_bytes)

    async def send_all(self, data: bytearray) -> None:
        await self._stream.send_all(data)

    async def send_eof(self) -> None:
        await self._stream.send_eof()

    def _reset_on_close(self, reset: bool) -> None:
        with suppress(OSError):
            self._stream.setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0)
            )

    def finish(self, whole: bool) -> None:
        self._reset_on_close(not whole)
        self._stream.socket.close()


async def accept(
    sockets: list[socket.socket], carry: Callable[[Connection], Awaitable[object]]
) -> None:
    """Run `carry` for each connection that comes. One that it has not finished is reset."""
    limit = trio.Semaphore(MAX_CONNECTIONS)

    async def serve(connection: TcpConnection) -> None:
        try:
            await carry(connection)
        finally:
            connection.finish(whole=False)
            limit.release()

    async def listen(sock: socket.socket) -> NoReturn:
        listener = trio.SocketListener(trio.socket.from_stdlib_socket(sock))
        while True:
            try:
                connection = TcpConnection(await listener.accept())
            except OSError as error:
                log.warning("cannot accept a connection: %s", cause(error))
                await trio.sleep(0.1)
                continue
            if limit.value:
                limit.acquire_nowait()
                nursery.start_soon(serve, connection)
            else:
                log.warning("refused a connection: the limit is %d", MAX_CONNECTIONS)
                connection.finish(whole=False)

    async with trio.open_nursery() as nursery:
        for sock in sockets:
            nursery.start_soon(listen, sock)


class Tunnel:
    def __init__(self, session: Session, flow: Flow) -> None:
        assert isinstance(flow.payload, ByteStream)
        self.stream, self._session, self._flow = Stream(session, flow), session, flow
        self._send_buffer = flow.payload.send_buffer
        self._turn, self._bulk_turn = trio.StrictFIFOLock(), trio.StrictFIFOLock()
        self._channels: dict[int, _Channel] = {}
        self._numbers = itertools.count()

    async def run_source(self) -> None:
        """Serve the connections that are given to `carry`. They end when this does."""
        try:
            await self._dispatch(lambda number: None)
        finally:
            for channel in self._channels.values():
                channel.give_up(0)

    async def carry(self, connection: Connection, is_unheard: Doubt | None = None) -> bool:
        """Returns whether it ended in good order. It is given up if the far end `is_unheard`."""
        number = next(self._numbers) % 2**32
        channel, opened_at = _Channel(is_announced=False), 0
        self._channels[number] = channel

        async def announce() -> Connection:
            nonlocal opened_at
            async with self._turn:
                await self.stream.wait_send_all_might_not_block()
            opened_at = self._signal(frame(Frame.OPEN, number))
            channel.is_announced = True
            return connection

        async def watch() -> None:
            if is_unheard and await is_unheard():
                channel.give_up(0)
                # The caller now takes its request for lost, so it must not arrive after the outage.
                if channel.is_announced:
                    self._send_buffer.amend(opened_at, Frame.RESET)

        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            return await self._carry(number, channel, announce)

    async def run_sink(self, target: Address) -> None:
        """What has come whole is still passed on after the source has left."""

        def start(number: int) -> None:
            channel = self._channels[number] = _Channel(is_announced=True)
            nursery.start_soon(self._carry, number, channel, partial(_connect, target))

        async with trio.open_nursery() as nursery:
            with suppress(trio.BrokenResourceError):  # if the flow has failed, its owner says so
                await self._dispatch(start)
            for channel in self._channels.values():
                if not (channel.ended and channel.uploaded):
                    channel.give_up(0)

    def _signal(self, frame: bytes) -> int:
        """Queue a frame with no data, without waiting for the line. Returns its place."""
        position = self._send_buffer.sent_bytes + len(self._send_buffer.pending)
        self._send_buffer.pending += frame
        self._session.wake(self._flow)
        return position

    async def _dispatch(self, opened: Callable[[int], None]) -> None:
        async for kind, number, length, data in Frames(self.stream):
            channel = self._channels.get(number)
            if channel is None:
                # Twice the limit, as a connection that has ended there may still be draining here.
                if kind == Frame.OPEN and len(self._channels) >= 2 * MAX_CONNECTIONS:
                    raise OfcError(f"{self.stream.peer} opened too many connections")
                if kind == Frame.OPEN:
                    opened(number)
                continue
            if len(channel.incoming) + len(data) > channel.window:
                raise OfcError(f"{self.stream.peer} sent more than its credit")
            channel.incoming += data
            channel.credit += length if kind == Frame.CREDIT else 0
            channel.ended |= kind == Frame.END
            if kind == Frame.RESET:
                channel.give_up(0.1)  # a moment for what came before it to reach the application
            channel.watch()

    async def _carry(
        self, number: int, channel: _Channel, connect: Callable[[], Awaitable[Connection]]
    ) -> bool:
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
                connection.finish(whole)
        if not whole and channel.is_announced:
            self._signal(frame(Frame.RESET, number))
        return whole

    async def _upload(self, number: int, channel: _Channel, connection: Connection) -> None:
        while not channel.uploaded:
            if channel.credit <= 0:
                await channel.watch.until(lambda: channel.credit > 0)
            piece = int(PIECE_SECONDS * self.stream.rate_bytes_per_second)
            piece = min(max(piece, MIN_PIECE), MAX_PIECE, channel.credit)
            try:
                data = await connection.receive_some(piece)
                channel.credit -= len(data)
                channel.uploaded = not data
                async with self._bulk_turn if len(data) == piece else nullcontext(), self._turn:
                    await self.stream.send_all(
                        frame(Frame.DATA if data else Frame.END, number, data)
                    )
            except trio.BrokenResourceError:
                channel.give_up(0)
                return

    async def _download(self, number: int, channel: _Channel, connection: Connection) -> None:
        while channel.incoming or not channel.ended:
            await channel.watch.until(lambda: channel.incoming or channel.ended)
            data, channel.incoming = channel.incoming, bytearray()
            try:
                await connection.send_all(data)
            except trio.BrokenResourceError:  # its answer may still be waiting to be read
                channel.give_up(1)
                return
            if credit := channel.grant(len(data)):
                self._signal(frame(Frame.CREDIT, number, length=credit))
        with suppress(trio.BrokenResourceError):
            await connection.send_eof()


class _ConnectFailed(Exception):
    """The target did not take the connection."""


async def _connect(target: Address) -> Connection:
    (host, port), reasons = target, list[str]()
    with trio.move_on_after(CONNECT_TIMEOUT + (0 if ip_version(host) else resolver.LOOKUP_TIME)):
        for each in resolver.LOOPBACK_HOSTS if host == LOOPBACK else [host]:
            try:
                return TcpConnection(await trio.open_tcp_stream(each, port))
            except OSError as error:
                inner = error.__cause__
                first = inner.exceptions[0] if isinstance(inner, ExceptionGroup) else error
                reasons.append(cause_at(each, first))
    log.warning("cannot connect to %s: %s", format_address(target), [*reasons, "it timed out"][0])
    raise _ConnectFailed
