"""The two ends of a tunnel of either scheme. Each outlives the flows that serve it."""

import math
import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager
from functools import partial

import trio

from ofc.services import tcp_tunnel, udp_tunnel
from ofc.session import Session, Watch, Work
from ofc.transport.flow import Flow
from protocol.io import resolver
from protocol.units import Address

UNREACHABLE_AFTER = 3.0  # seconds for which a new connection waits to hear from the far end


class Entrance:
    def __init__(self, sockets: list[socket.socket], scheme: str) -> None:
        self._sockets, self._scheme = sockets, scheme
        self._current: tuple[Flow, tcp_tunnel.Tunnel] | None = None
        self._watch = Watch()

    async def serve(self, session: Session, flow: Flow, *more: Work) -> None:
        """Carry what comes through this flow, until it ends."""
        if self._scheme == "udp":
            work: Work = partial(udp_tunnel.run_source, session, flow, self._sockets)
        else:
            tunnel = tcp_tunnel.Tunnel(session, flow)
            self._current, work = (flow, tunnel), tunnel.run_source
            self._watch()
        try:
            await session.carry_while_open(flow, work, *more)
        finally:
            self._current = None
            session.close(flow)

    async def carry(self, connection: tcp_tunnel.Connection) -> None:
        """The far end may have restarted while the flow dozed. The next flow then serves."""
        call = _Call(connection, trio.current_time())
        while not call.is_answered():
            with trio.move_on_at(call.came + UNREACHABLE_AFTER):
                await self._watch.until(lambda: self._current and self._current[0].is_open)
            if trio.current_time() >= call.came + UNREACHABLE_AFTER:
                return
            if self._current:
                call.begin(self._current[0])
                await self._current[1].carry(call, call.doubt)


class _Call:
    """A connection that keeps what it has read until the far end is heard, to send it again."""

    def __init__(self, connection: tcp_tunnel.Connection, came: float) -> None:
        self.came, self._connection = came, connection
        self._flow: Flow | None = None
        self._kept, self._again = bytearray(), bytearray()

    def begin(self, flow: Flow) -> None:
        self._flow, self._again, self._since = flow, self._kept.copy(), trio.current_time()

    def is_answered(self) -> bool:
        return self._flow is not None and self._flow.answered > self._since

    async def doubt(self) -> None:
        assert self._flow and self._flow.source
        interval = self._flow.source.controller.interval
        await trio.sleep_until(self.came + max(UNREACHABLE_AFTER, 2 * interval))
        if self.is_answered():
            await trio.sleep_forever()

    async def receive_some(self, max_bytes: int) -> bytes | bytearray:
        if again := self._again[:max_bytes]:
            del self._again[:max_bytes]
            return again
        data = await self._connection.receive_some(max_bytes)
        self._kept += b"" if self.is_answered() else data
        return data

    async def send_all(self, data: bytearray) -> None:
        self._since = -math.inf  # data may overtake the first echo
        await self._connection.send_all(data)

    async def send_eof(self) -> None:
        await self._connection.send_eof()

    def finish(self, whole: bool) -> None:
        if self.is_answered():
            self._connection.finish(whole)


@asynccontextmanager
async def open_entrance(scheme: str, address: Address, timeout: float) -> AsyncIterator[Entrance]:
    kind = socket.SOCK_STREAM if scheme == "tcp" else socket.SOCK_DGRAM
    with ExitStack() as stack:
        sockets = list(map(stack.enter_context, await resolver.listen(address, kind, timeout)))
        entrance = Entrance(sockets, scheme)
        async with trio.open_nursery() as nursery:
            if scheme == "tcp":
                nursery.start_soon(tcp_tunnel.accept, sockets, entrance.carry)
            for sock in sockets if scheme == "udp" else ():
                udp_tunnel.prepare(sock)
            yield entrance
            nursery.cancel_scope.cancel()


class Exit:
    def __init__(self, scheme: str, target: Address) -> None:
        self._target, self._relay = target, udp_tunnel.Relay(target) if scheme == "udp" else None

    async def maintain(self) -> None:
        await (self._relay.maintain() if self._relay else trio.sleep_forever())

    async def serve(self, session: Session, flow: Flow, *more: Work) -> None:
        if self._relay:
            await session.carry_while_open(flow, partial(self._relay.run, session, flow), *more)
            return
        async with trio.open_nursery() as nursery:
            nursery.start_soon(session.carry_while_open, flow, *more)
            await session.carry(
                flow, partial(tcp_tunnel.Tunnel(session, flow).run_sink, self._target)
            )
