"""The two ends of a tunnel of either scheme. Each outlives the flows that serve it."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager
from functools import partial

import trio

from ofc.services import tcp_tunnel, udp_tunnel
from ofc.session import Session, Watch, Work
from ofc.stream import Stream
from ofc.transport.flow import Flow
from protocol.io import resolver
from protocol.units import Address

UNREACHABLE_AFTER = 3.0  # seconds for which a new connection waits to hear from the far end


class Entrance:
    def __init__(self, sockets: list[socket.socket], scheme: str) -> None:
        self._sockets, self._scheme = sockets, scheme
        self._current: tuple[Session, Flow, tcp_tunnel.Tunnel] | None = None
        self._watch = Watch()

    async def serve(self, session: Session, flow: Flow, *more: Work) -> None:
        """Carry what comes through this flow, until it ends."""
        if self._scheme == "udp":
            work: Work = partial(udp_tunnel.run_source, session, flow, self._sockets)
        else:
            tunnel = tcp_tunnel.Tunnel(Stream(session, flow))
            self._current, work = (session, flow, tunnel), tunnel.run_source
            self._watch()
        try:
            await session.carry_while_open(flow, work, *more)
        finally:
            self._current = None
            session.close(flow)

    async def carry(self, connection: tcp_tunnel.Connection) -> None:
        came = trio.current_time()
        with trio.move_on_at(came + UNREACHABLE_AFTER) as patience:
            while True:
                await self._watch.until(lambda: self._current and self._current[1].is_open)
                if not self._current:
                    continue
                session, flow, tunnel = self._current
                assert flow.source
                # The far end may have restarted while the flow dozed. The next flow then serves.
                if flow.source.controller.is_dormant or flow.heard < flow.source.controller.woken:
                    flow.source.controller.wake(came)
                    session.wake(flow)
                    await session.until(flow, _is_heard(flow, came))
                if flow.is_open:
                    break
        if not patience.cancelled_caught:
            await tunnel.carry(connection, partial(_doubt, flow, came))


def _is_heard(flow: Flow, since: float) -> Callable[[], bool]:
    return lambda: flow.heard >= since


async def _doubt(flow: Flow, came: float) -> None:
    """Returns if the far end has not been heard since a connection came."""
    assert flow.source
    await trio.sleep_until(came + max(UNREACHABLE_AFTER, 2 * flow.source.controller.interval))
    if flow.heard >= came:
        await trio.sleep_forever()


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
        work: Work = (
            partial(self._relay.run, session, flow)
            if self._relay
            else partial(tcp_tunnel.Tunnel(Stream(session, flow)).run_sink, self._target)
        )
        await session.carry_while_open(flow, work, *more)
