"""The library: a priced, reliable `trio` stream, and the two ways to get one."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import NoReturn, TypedDict, Unpack

import trio

from ofc.session import Session, attach
from ofc.transport.flow import TIMEOUT, Flow
from ofc.transport.reliable import PAYLOAD, ByteStream
from protocol.errors import OfcError, error_context, unknown
from protocol.io.files import read_table
from protocol.schemes.preferences import KEYS, Preferences
from protocol.units import parse_port, parse_target, parse_timeout
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

BACKLOG_SECONDS, BACKLOG_BYTES = 0.005, 4 * PAYLOAD  # what `send_all` may leave unsent


class Choices(TypedDict, total=False):
    """As on the command line."""

    weight: float
    min_rate: str
    max_rate: str
    rule: str
    feedback: str
    group: str


def _changed(preferences: Preferences, utility: str | None, choices: Choices) -> Preferences:
    for key in choices.keys() - KEYS:
        raise unknown("argument", key, KEYS)
    return preferences.changed({"utility": utility, **choices}, read_table)


def _seconds(timeout: float | str | None) -> float:
    with error_context("timeout"):
        return parse_timeout(timeout)


class Stream(trio.abc.HalfCloseableStream):
    """Get one from `connect` or `serve`. A failure is a `trio.BrokenResourceError`."""

    def __init__(self, session: Session, flow: Flow) -> None:
        assert isinstance(flow.payload, ByteStream) and flow.source
        self._session, self._flow, self._controller = session, flow, flow.source.controller
        self._send_buffer = flow.payload.send_buffer
        self._receive_buffer = flow.payload.receive_buffer
        self._closed = False  # by the caller
        self._failure_raised = False  # the caller has been told that it failed
        self._busy: set[str] = set()

    @property
    def peer(self) -> str:
        """The other end, as NODE:PORT."""
        return self._flow.peer

    @property
    def price(self) -> float:
        """The price of the path that this end sends on."""
        return self._controller.price

    @property
    def rate_pps(self) -> float:
        """This end's share at that price, in 500-byte packets a second, used or not."""
        return self._controller.share_pps

    @property
    def rate_bytes_per_second(self) -> float:
        """The same share, as the data that those packets hold."""
        return self.rate_pps * PAYLOAD

    def set_utility(self, utility: str | None = None, **choices: Unpack[Choices]) -> None:
        """Change what the stream bids. What is not given stays."""
        preferences = _changed(self._controller.preferences, utility, choices)
        self._session.endpoint.check(preferences)
        self._controller.prefer(preferences, trio.current_time())
        self._session.wake(self._flow)

    @contextmanager
    def _alone(self, activity: str) -> Iterator[None]:
        if activity in self._busy:
            raise trio.BusyResourceError(f"another task is {activity} on this stream")
        self._busy.add(activity)
        try:
            yield
        finally:
            self._busy.remove(activity)

    async def _until(self, condition: Callable[[], object]) -> None:
        await self._session.until(self._flow, lambda: self._closed or condition())
        if self._closed:
            raise trio.ClosedResourceError

    def _broken(self) -> NoReturn:
        self._failure_raised = True
        error = self._flow.error or OfcError(f"{self.peer} has closed the stream")
        raise trio.BrokenResourceError(str(error)) from error

    def _has_room(self) -> bool:
        backlog = max(BACKLOG_SECONDS * self.rate_bytes_per_second, BACKLOG_BYTES)
        return len(self._send_buffer.pending) <= backlog

    def _cannot_send(self) -> bool:
        return not self._flow.is_open or self._send_buffer.refused

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        with self._alone("sending"):
            await trio.lowlevel.checkpoint_if_cancelled()
            if self._closed or self._send_buffer.finishing:
                raise trio.ClosedResourceError
            if self._cannot_send():
                self._broken()
            self._send_buffer.pending += data
            self._session.wake(self._flow)
            await self._until(lambda: self._has_room() or self._cannot_send())
            if not self._has_room() and self._cannot_send():
                self._broken()

    async def wait_send_all_might_not_block(self) -> None:
        with self._alone("sending"):
            await self._until(lambda: self._has_room() or self._cannot_send())

    async def send_eof(self) -> None:
        with self._alone("sending"):
            await self._until(lambda: True)
            self._send_buffer.finishing = True
            self._session.wake(self._flow)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        max_bytes = 1 << 16 if max_bytes is None else range(max_bytes).stop
        if max_bytes < 1:
            raise ValueError("max_bytes must be at least 1")
        receive_buffer = self._receive_buffer
        with self._alone("receiving"):
            await self._until(lambda: len(receive_buffer) or receive_buffer.finished)
            if not (len(receive_buffer) or receive_buffer.finished):
                self._broken()
            data = receive_buffer.read(max_bytes, trio.current_time())
            self._session.wake(self._flow)
            return data

    async def aclose(self) -> None:
        """Wait until the peer has everything, then close. If cancelled, abort."""
        was_closed, was_broken = self._closed, not self._flow.is_open
        send_buffer = self._send_buffer
        self._closed = self._receive_buffer.closed = send_buffer.finishing = True
        self._session.wake(self._flow)
        try:
            await self._session.until(
                self._flow, lambda: was_closed or send_buffer.delivered or send_buffer.refused
            )
        except BaseException:
            self._session.close(self._flow, "the stream was cut off")
            raise
        if not was_closed:
            self._session.close(self._flow)
            end_unheard = not send_buffer.delivered and (send_buffer.sent_bytes or not was_broken)
            has_failed = send_buffer.unconfirmed or (self._flow.error and end_unheard)
            if has_failed and not self._failure_raised:
                self._broken()

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        """After an error the peer must not take what it has for the whole."""
        if error is not None:
            reason = str(error) if isinstance(error, OfcError) else "the stream was cut off"
            self._session.close(self._flow, reason)
            self._failure_raised = True
        await self.aclose()


@asynccontextmanager
async def connect(
    target: str,
    *,
    daemon: str | None = None,
    timeout: float | str | None = TIMEOUT,
    utility: str | None = None,
    **choices: Unpack[Choices],
) -> AsyncIterator[Stream]:
    """Open a stream to NODE:PORT, where `serve` must be running within `timeout` seconds."""
    node, port = parse_target(target)
    preferences = _changed(Preferences(), utility, choices)
    async with attach(daemon, timeout=_seconds(timeout)) as session:
        flow = await session.open(node, port, Service.STREAM, preferences)
        async with Stream(session, flow) as stream:
            yield stream


async def serve(
    handler: Callable[[Stream], Awaitable[object]],
    port: int,
    *,
    daemon: str | None = None,
    timeout: float | str | None = TIMEOUT,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Run `handler` in a new task for each stream to this port, until cancelled."""
    async with (
        attach(daemon, parse_port(port), _seconds(timeout)) as session,
        trio.open_nursery() as nursery,
    ):
        flows = session.listen(Service.STREAM)
        task_status.started()
        async for flow in flows:
            nursery.start_soon(_handle, handler, Stream(session, flow))


async def _handle(handler: Callable[[Stream], Awaitable[object]], stream: Stream) -> None:
    try:
        async with stream:
            await handler(stream)
    except* trio.BrokenResourceError as broken:  # one peer's fault must not stop the server
        log.warning("a stream broke: %s", broken.exceptions[0])
