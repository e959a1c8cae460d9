"""The two ends of a tunnel of either scheme. Each outlives the flows that serve it."""

import math
import socket
import time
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
SLEEP = 0.1  # seconds: less than any suspension, and more than lies between reading two clocks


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
            tunnel = tcp_tunnel.Tunnel(session, flow)
            self._current, work = (session, flow, tunnel), tunnel.run_source
            self._watch()
        try:
            await session.carry_while_open(flow, work, *more)
        finally:
            self._current = None
            session.close(flow)

    async def carry(self, connection: tcp_tunnel.Connection) -> None:
        """The far end may have restarted while the flow dozed. The next flow then serves."""
        call, came = _Call(connection), trio.current_time()
        while not call.is_finished and call.is_undelivered():
            with trio.move_on_at(came + UNREACHABLE_AFTER) as wait:
                session, flow, tunnel = await self._wait_for_far_end()
            if wait.cancelled_caught:
                return
            call.begin(flow)
            await tunnel.carry(call, partial(_is_unheard, session, flow, came))

    async def _wait_for_far_end(self) -> tuple[Session, Flow, tcp_tunnel.Tunnel]:
        """What is sent into an outage might arrive or not, and so could not be sent again."""
        while True:
            await self._watch.until(lambda: self._current and self._current[1].is_open)
            if current := self._current:
                session, flow, _ = current
                await session.until(flow, partial(_is_heard, flow))
                if flow.is_open:
                    return current


def _is_heard(flow: Flow) -> bool:
    return not flow.is_waiting(trio.current_time())


async def _is_unheard(session: Session, flow: Flow, since: float) -> bool:
    assert flow.source
    with trio.move_on_at(since + max(UNREACHABLE_AFTER, 2 * flow.source.controller.probe_interval)):
        await session.until(flow, lambda: flow.answered > since)
        return False
    return True


def _time_asleep() -> float:
    """For how long the host has been suspended, which the monotonic clock leaves out."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", 0)) - time.monotonic()


class _Call:
    """A connection that keeps what it has read until the far end is heard.

    It is sent again only on proof that none of it arrived: the program at the far end has had its
    port since before the first byte left, and has taken none of the flow's packets in that time.
    Silence is no proof, as the far end may have passed the request on and then died.
    """

    def __init__(self, connection: tcp_tunnel.Connection) -> None:
        self._connection, self._began = connection, math.inf
        self._flow: Flow | None = None
        self._kept, self._again = bytearray(), bytearray()
        self._slept, self.is_finished = 0.0, False

    def begin(self, flow: Flow) -> None:
        self._flow, self._again, self._began = flow, self._kept.copy(), trio.current_time()
        self._slept = _time_asleep()

    def is_undelivered(self) -> bool:
        if self._flow is None:
            return True
        is_shown = max(self._flow.unseen_since, self._flow.answered) < self._began
        return is_shown and _time_asleep() < self._slept + SLEEP  # or the proof's clock has stopped

    async def receive_some(self, max_bytes: int) -> bytes | bytearray:
        if again := self._again[:max_bytes]:
            del self._again[:max_bytes]
            return again
        data = await self._connection.receive_some(max_bytes)
        assert self._flow
        self._kept += data if self._flow.answered < self._began else b""
        return data

    async def send_all(self, data: bytearray) -> None:
        await self._connection.send_all(data)

    async def send_eof(self) -> None:
        await self._connection.send_eof()

    def finish(self, whole: bool) -> None:
        if not self.is_undelivered():
            self.is_finished = True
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
