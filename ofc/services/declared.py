"""A tunnel of the network file, at one of its nodes. It never gives up."""

import logging
from functools import partial
from typing import NoReturn

import trio

from ofc.services.tunnels import Entrance, Exit, open_entrance
from ofc.session import Session
from ofc.transport.flow import Flow
from protocol.errors import OfcError, first_leaf
from protocol.network.traffic import Tunnel
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

RETRY, QUICK_RETRY = 1.0, 0.05  # seconds; the second if the flow had worked for a while


class TunnelEnd:
    def __init__(self, session: Session, tunnel: Tunnel, is_source: bool) -> None:
        self.tunnel, self.service = tunnel, Service[tunnel.scheme.upper()]
        self._session, self._is_source = session, is_source
        self._flow: Flow | None = None
        self._state, self._scope, self._ended = "", trio.CancelScope(), trio.Event()
        self._callers, self._next_caller = trio.open_memory_channel[Flow](float("inf"))

    def _say(self, state: str, cause: object = "") -> None:
        if state != self._state:
            self._state = state
            # Its name is in the format, so that each tunnel has its own limit in the log.
            log.info(f"tunnel {self.tunnel.name} %s%s", state, cause and f": {cause}")

    def update(self, new: Tunnel | None) -> bool:
        """Take its new entry. Returns False if that needs a new start."""
        old, own = self.tunnel, "listen" if self._is_source else "connect"
        if not new or any(
            getattr(old, k) != getattr(new, k) for k in ("source", "sink", "scheme", own)
        ):
            return False
        self.tunnel = new
        if self._is_source and self._flow and new != old:
            self._flow.rebid(new.preferences, new.label, trio.current_time())
            self._session.wake(self._flow)
        return True

    def accept(self, flow: Flow) -> None:
        """Its source has one flow at a time, so an earlier one is dead."""
        if self._flow:
            self._session.close(self._flow, "a new flow has taken its place")
        self._flow = flow
        self._callers.send_nowait(flow)

    async def stop(self) -> None:
        self._scope.cancel()
        await self._ended.wait()

    async def run(self) -> None:
        with self._scope:
            await (self._run_source() if self._is_source else self._run_sink())
        if self._flow:
            self._session.close(self._flow, "the tunnel was changed or removed")
        self._say("is stopped")
        self._ended.set()

    async def _run_source(self) -> NoReturn:
        while True:
            try:
                async with open_entrance(self.tunnel.scheme, self.tunnel.listen, 0) as entrance:
                    while True:
                        await self._call(entrance)
            except* OfcError as group:
                self._say("cannot start", first_leaf(group))
            await trio.sleep(RETRY)

    async def _call(self, entrance: Entrance) -> None:
        session, tunnel, began = self._session, self.tunnel, trio.current_time()
        try:
            flow = self._flow = session.start(
                tunnel.sink, SERVICE_PORT, self.service, tunnel.preferences, tunnel.label
            )
            await self._wait_for_peer(flow)
            await entrance.serve(session, flow, partial(self._follow, flow))
        except* OfcError as group:
            self._say("is down", first_leaf(group))
        await trio.sleep(QUICK_RETRY if trio.current_time() > began + RETRY else RETRY / 2)

    async def _run_sink(self) -> NoReturn:
        way_out = Exit(self.tunnel.scheme, self.tunnel.connect)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(way_out.maintain)
            while True:
                nursery.start_soon(self._serve, way_out, await self._next_caller.receive())

    async def _serve(self, way_out: Exit, flow: Flow) -> None:
        try:
            await way_out.serve(self._session, flow, partial(self._follow, flow))
        except* OfcError as group:
            self._say("is down", first_leaf(group))

    async def _wait_for_peer(self, flow: Flow) -> None:
        def is_answered() -> bool:
            now = trio.current_time()
            if flow.is_waiting(now):
                self._say("is down", flow.cause)
            return flow.established and not flow.is_waiting(now)

        await self._session.until(flow, is_answered)

    async def _follow(self, flow: Flow) -> None:
        assert flow.source
        flow.source.may_doze = True
        while flow.is_open:
            await self._wait_for_peer(flow)
            if flow.is_open:
                self._say("is up")
            await self._session.until(flow, lambda: flow.is_waiting(trio.current_time()))
