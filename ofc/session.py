"""The trio shell around an endpoint."""

import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from random import Random
from typing import NoReturn

import trio

from ofc.transport.attachment import no_daemon
from ofc.transport.endpoint import Endpoint
from ofc.transport.flow import CLOSING_TIME, TIMEOUT, Flow
from protocol.errors import OfcError, first_leaf
from protocol.io import resolver
from protocol.io.driver import Driver
from protocol.io.environment import daemon_address
from protocol.io.udp import BatchSocket
from protocol.schemes.preferences import Preferences
from protocol.units import Address
from protocol.wire.label import NO_LABEL, Label
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

LOOK_GAP = 0.5  # seconds between looks at what the client is waiting for

Work = Callable[[], Awaitable[object]]


class Watch:
    """Lets tasks wait for conditions. The conditions are tested here, so no task wakes in vain."""

    def __init__(self) -> None:
        self._waiting: dict[trio.Event, Callable[[], object]] = {}

    def __call__(self) -> None:
        for event, condition in self._waiting.items():
            if condition():
                event.set()

    async def until(self, condition: Callable[[], object]) -> None:
        if condition():
            await trio.lowlevel.checkpoint()
            return
        self._waiting[event := trio.Event()] = condition
        try:
            await event.wait()
        finally:
            del self._waiting[event]


class _TaskDriver(Driver):
    """Runs among the client's other tasks, which call `step` after changing the endpoint."""

    def __init__(self, endpoint: Endpoint, sock: BatchSocket) -> None:
        super().__init__(endpoint, lambda batch, peer: sock.send(batch, peer[:2]))
        self._socket, self._timer, self._alarm = sock, trio.CancelScope(), 0.0

    async def run(self) -> NoReturn:
        while True:
            # Read before polling, or a flow would time out with its answer waiting in the socket.
            self._drain(self._socket)
            self.step()
            self._alarm = self._machine.deadline
            with trio.CancelScope(deadline=self._alarm) as self._timer:
                await trio.lowlevel.wait_readable(self._socket.socket)

    def step(self) -> None:
        super().step()
        if self._machine.deadline < self._alarm:
            self._timer.deadline = self._alarm = self._machine.deadline


class Session:
    def __init__(self, endpoint: Endpoint, sock: BatchSocket) -> None:
        self.endpoint = endpoint
        self.on_flow: Callable[[Flow], object] = lambda flow: None
        self._driver = _TaskDriver(endpoint, sock)
        self._watch = endpoint.on_change = Watch()

    def step(self) -> None:
        """Call after changing the endpoint."""
        self._driver.step()

    def wake(self, flow: Flow) -> None:
        """Call after changing a flow."""
        self.endpoint.wake(flow)
        self._driver.step()

    async def until(self, flow: Flow, condition: Callable[[], object] = bool) -> None:
        """Wait for a condition on a flow, or for the flow to close."""
        assert isinstance(flow.on_change, Watch)
        await flow.on_change.until(lambda: not flow.is_open or condition())

    async def guard(self, flow: Flow) -> None:
        """Wait for a flow to close, and raise its error if it has one."""
        await self.until(flow)
        if flow.error:
            raise flow.error

    async def carry(self, flow: Flow, work: Work) -> None:
        """Do the work until it ends or the flow fails. If the work fails, tell the peer why."""
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.guard, flow)
                await work()
                nursery.cancel_scope.cancel()
        except* (OfcError, trio.BrokenResourceError) as group:
            error = flow.error or OfcError(str(first_leaf(group)))
            self.close(flow, str(error))
            raise error from None

    async def carry_while_open(self, flow: Flow, *works: Work) -> None:
        """The same for work that has no end of its own."""

        async def while_open() -> None:
            async with trio.open_nursery() as nursery:
                for work in works:
                    nursery.start_soon(work)
                await self.until(flow)
                nursery.cancel_scope.cancel()

        await self.carry(flow, while_open)

    def close(self, flow: Flow, reason: str | None = None) -> None:
        """With a `reason`, abort."""
        if reason is None:
            flow.close(trio.current_time())
        else:
            flow.abort(OfcError(reason), trio.current_time())
        self.wake(flow)

    def start(
        self, node: str, port: int, service: Service, preferences: Preferences, label: Label
    ) -> Flow:
        flow = self.endpoint.open(node, port, service, preferences, trio.current_time(), label)
        flow.on_change = Watch()
        self.wake(flow)
        return flow

    async def open(
        self,
        node: str,
        port: int,
        service: Service,
        preferences: Preferences,
        label: Label = NO_LABEL,
    ) -> Flow:
        flow = self.start(node, port, service, preferences, label)
        await self.until(flow, lambda: flow.established)
        if flow.error and not (flow.established and flow.sink and flow.sink.data_packets):
            raise flow.error
        self.on_flow(flow)
        return flow

    def listen(self, service: Service, once: bool = False) -> trio.MemoryReceiveChannel[Flow]:
        arrivals, accepted = trio.open_memory_channel[Flow](float("inf"))

        def accept(flow: Flow) -> None:
            flow.on_change = Watch()
            self.on_flow(flow)
            arrivals.send_nowait(flow)
            if once:
                self.endpoint.stop_listening()
                arrivals.close()

        self.endpoint.listen(service, accept)
        return accepted

    async def _wait_for_daemon(self, daemon: Address) -> None:
        endpoint = self.endpoint
        while not endpoint.ready:
            with trio.move_on_after(endpoint.timeout):
                await self._watch.until(lambda: endpoint.ready)
            if not endpoint.attachment.answers(trio.current_time()):
                raise no_daemon(daemon)

    async def _explain_waits(self) -> NoReturn:
        """Say what the client is waiting for when that changes, and again now and then."""
        said, remind_at = "", math.inf
        await trio.sleep(LOOK_GAP)
        while True:
            await trio.sleep(LOOK_GAP)
            reason = self.endpoint.waiting_for(now := trio.current_time())
            if reason and (reason != said or now >= remind_at):
                log.info("waiting for %s", reason)
                remind_at = now + resolver.REMINDER
            said = reason

    async def _run(self, daemon: Address, life: trio.CancelScope, explain: bool) -> None:
        endpoint = self.endpoint
        with life:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._driver.run)
                if explain:
                    nursery.start_soon(self._explain_waits)
                nursery.start_soon(
                    resolver.follow, daemon, endpoint.attachment.answers, endpoint.locate
                )
                await self._watch.until(lambda: endpoint.attachment.error)
                assert endpoint.attachment.error
                raise endpoint.attachment.error

    async def _detach(self) -> None:
        endpoint = self.endpoint
        endpoint.stop_listening()
        for flow in list(endpoint.flows.values()):
            flow.abort(OfcError(f"the program on {flow.node} was stopped"), trio.current_time())
            endpoint.wake(flow)
        self.step()
        with trio.move_on_after(CLOSING_TIME + 0.2, shield=True):
            await self._watch.until(lambda: not endpoint.flows)
        endpoint.detach()
        self._driver.step()


@asynccontextmanager
async def attach(
    daemon: str | None, port: int = 0, timeout: float = TIMEOUT, explain: bool = True
) -> AsyncIterator[Session]:
    """Take a port on a daemon, waiting up to `timeout` for the daemon to appear."""
    address = daemon_address(daemon)
    found = await resolver.wait_for_name(address, timeout)
    endpoint = Endpoint(found[0], port, Random(), timeout)
    endpoint.locate(found)
    host = address[0] if address[0] in ("127.0.0.1", "::1") else "::"
    life = trio.CancelScope(shield=True)  # so that closing probes go out after a cancellation
    with closing(BatchSocket((host, 0), endpoint.drops)) as sock:
        session = Session(endpoint, sock)
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(session._run, address, life, explain)
                try:
                    await session._wait_for_daemon(address)
                    yield session
                finally:
                    await session._detach()
                    life.cancel()
        except BaseExceptionGroup as group:  # callers should not have to know of the nursery
            if len(group.exceptions) > 1:
                raise
            error = group.exceptions[0]
        else:
            return
    alone = error
    while isinstance(alone, BaseExceptionGroup) and len(alone.exceptions) == 1:
        alone = alone.exceptions[0]
    raise alone if isinstance(alone, OfcError) else error
