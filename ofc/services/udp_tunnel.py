"""UDP through a flow. Each sender at the source is a channel, with its own socket at the sink."""

import itertools
import logging
import resource
import socket
from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn

import trio

from ofc.session import Session
from ofc.transport.datagrams import Datagrams
from ofc.transport.flow import Flow
from protocol.io import resolver
from protocol.io.kernel import cause_at
from protocol.io.udp import age_of_last, is_disguised, note_destinations, reply_source
from protocol.units import Address, format_address
from protocol.wire.packet import STALE

log = logging.getLogger("ofc")

MAX_SENDERS = 512  # of a tunnel; past this, the one that has been silent longest is forgotten
IDLE_TIMEOUT = 120.0  # seconds after which a sink closes a sender's socket, as a NAT would
MAX_HELD = 256  # datagrams of a tunnel that wait for the target's name to resolve
RECEIVE_BUFFER = 1 << 20
READS = 64  # at a time


def _enlarge_buffer(sock: socket.socket) -> None:
    with suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)


def _datagrams(flow: Flow) -> Datagrams:
    assert isinstance(flow.payload, Datagrams)
    return flow.payload


def _send(flow: Flow, channel: int, data: bytes) -> None:
    assert flow.source
    _datagrams(flow).send(channel, data, flow.source.controller.share_pps, trio.current_time())


class _Sender(NamedTuple):
    sock: socket.socket
    address: Any
    asked: tuple[tuple[int, int, bytes], ...]  # answers must come from the address that it sent to


async def run_source(session: Session, flow: Flow, sockets: list[socket.socket]) -> None:
    channels: dict[_Sender, int] = {}  # least recently heard first
    senders: dict[int, _Sender] = {}
    numbers = itertools.count()

    def channel_of(sender: _Sender) -> int:
        channel = channels.pop(sender) if sender in channels else next(numbers) % 2**32
        channels[sender], senders[channel] = channel, sender
        if len(channels) > MAX_SENDERS:
            del senders[channels.pop(next(iter(channels)))]
        return channel

    def deliver(channel: int, data: bytes) -> None:
        if sender := senders.get(channel):
            for source in sender.asked, ():  # nothing can be sent from a broadcast address
                with suppress(OSError):
                    sender.sock.sendmsg([data], source, 0, sender.address)
                    return
        flow.payload.dropped += 1

    async def read(sock: socket.socket) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(sock)
            is_stale = True  # while there was no flow, datagrams may have waited in the socket
            with suppress(OSError):  # nothing more
                for _ in range(READS):
                    data, notes, _, address = sock.recvmsg(1 << 16, 64)
                    is_stale = is_stale and age_of_last(sock) > STALE
                    if is_stale or is_disguised(address[0], notes):
                        flow.payload.dropped += 1
                        continue
                    asked = tuple(reply_source(*note) for note in notes)
                    _send(flow, channel_of(_Sender(sock, address, asked)), data)
            session.wake(flow)

    _datagrams(flow).deliver = deliver
    async with trio.open_nursery() as nursery:
        for sock in sockets:
            nursery.start_soon(read, sock)


def prepare(sock: socket.socket) -> None:
    """Make a socket ready for `run_source`, before any datagram waits in it."""
    _enlarge_buffer(sock)
    note_destinations(sock)
    age_of_last(sock)  # from now on the kernel notes the times


_Try = tuple[bytes, int]  # a datagram, and how many addresses have refused it


class _Run(NamedTuple):
    session: Session
    flow: Flow
    nursery: trio.Nursery


@dataclass
class _Outlet:
    """A sender's socket at the sink."""

    sock: socket.socket
    target: Address
    used: float
    only: _Try | None = None  # what it has sent, while that is one datagram

    def refused(self, error: OSError) -> list[_Try]:
        """A refusal does not say which datagram it is of, so it is known only of a lone one."""
        only, self.only = self.only, None
        return [only] if only and isinstance(error, ConnectionRefusedError) else []

    def close(self) -> None:
        trio.lowlevel.notify_closing(self.sock)
        self.sock.close()


class Relay:
    """The sink of all tunnels to one target. They share its addresses."""

    # Of all relays, as they share the process's descriptors. The least recently used is first.
    _outlets: ClassVar[dict[Flow, dict[int, _Outlet]]] = {}

    def __init__(self, target: Address) -> None:
        self._target, self._addresses = target, deque[Address]()  # the first is the one in use
        self._resolved, self._refused = trio.Event(), False
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        self._limit = max(descriptors * 2 // 3, 1)  # the rest is for TCP, and for the program

    async def maintain(self) -> NoReturn:
        """Follow the target's name, and close the sockets of senders that have gone."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(resolver.follow, self._target, self._takes_datagrams, self._locate)
            while True:
                await trio.sleep(IDLE_TIMEOUT / 8)
                stale = trio.current_time() - IDLE_TIMEOUT
                for outlets in self._outlets.values():
                    for channel in [c for c, outlet in outlets.items() if outlet.used < stale]:
                        outlets.pop(channel).close()

    def _takes_datagrams(self, now: float) -> bool:
        refused, self._refused = self._refused, False
        return self._resolved.is_set() and not refused

    def _locate(self, addresses: list[Address]) -> None:
        if addresses:
            in_use = self._addresses[0] if self._addresses else None
            self._addresses = deque(sorted(addresses, key=lambda address: address != in_use))
            self._resolved.set()
        elif not self._addresses:
            log.info("waiting for the name %s to resolve", self._target[0])

    async def run(self, session: Session, flow: Flow) -> NoReturn:
        held = deque[tuple[float, int, bytes]]()

        def hold(channel: int, data: bytes) -> None:
            drop_stale()
            if len(held) < MAX_HELD:
                held.append((trio.current_time(), channel, data))
            else:
                flow.payload.dropped += 1

        def drop_stale() -> None:
            while held and trio.current_time() > held[0][0] + STALE:
                held.popleft()
                flow.payload.dropped += 1

        outlets = self._outlets[flow] = {}
        async with trio.open_nursery() as nursery:
            try:
                _datagrams(flow).deliver = hold
                await self._resolved.wait()
                _datagrams(flow).deliver = deliver = partial(
                    self._deliver, _Run(session, flow, nursery)
                )
                drop_stale()
                while held:
                    deliver(*held.popleft()[1:])
                await trio.sleep_forever()
            finally:
                flow.payload.dropped += len(held)
                _datagrams(flow).deliver = lambda channel, data: None
                del self._outlets[flow]
                for outlet in outlets.values():
                    outlet.close()

    def _deliver(self, run: _Run, channel: int, data: bytes, tries: int = 0) -> None:
        """So many addresses have refused it."""
        target, outlet = self._addresses[0], self._touch(run.flow, channel)
        is_first = outlet is None or outlet.target != target
        try:
            if outlet is None or is_first:
                outlet = self._open(run.flow, channel, target)
                run.nursery.start_soon(self._answer, run, channel, outlet)
            outlet.sock.send(data)
            outlet.only = (data, tries) if is_first else None
        except OSError as error:
            refused = outlet.refused(error) if outlet and not is_first else []
            self._on_error(run, channel, target, error, [*refused, (data, tries)])

    def _touch(self, flow: Flow, channel: int) -> _Outlet | None:
        outlets = self._outlets[flow]
        if outlet := outlets.pop(channel, None):
            outlets[channel], outlet.used = outlet, trio.current_time()
        return outlet

    def _open(self, flow: Flow, channel: int, target: Address) -> _Outlet:
        outlets, tunnels = self._outlets[flow], self._outlets.values()
        if channel in outlets:
            outlets.pop(channel).close()
        elif len(outlets) >= MAX_SENDERS or sum(map(len, tunnels)) >= self._limit:
            fullest = outlets if len(outlets) >= MAX_SENDERS else max(tunnels, key=len)
            fullest.pop(next(iter(fullest))).close()
        family = socket.AF_INET6 if ":" in target[0] else socket.AF_INET
        sock = socket.socket(family, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            _enlarge_buffer(sock)
            sock.connect(target)
        except OSError:
            sock.close()
            raise
        outlets[channel] = _Outlet(sock, target, trio.current_time())
        return outlets[channel]

    async def _answer(self, run: _Run, channel: int, outlet: _Outlet) -> None:
        with suppress(trio.ClosedResourceError):
            while outlet.sock.fileno() >= 0:
                await trio.lowlevel.wait_readable(outlet.sock)
                if outlet.sock.fileno() < 0:
                    return
                try:
                    for _ in range(READS):
                        _send(run.flow, channel, outlet.sock.recv(1 << 16))
                        outlet.only = None
                except BlockingIOError:
                    self._touch(run.flow, channel)
                except OSError as error:  # an earlier datagram was refused
                    self._on_error(run, channel, outlet.target, error, outlet.refused(error))
                run.session.wake(run.flow)

    def _on_error(
        self, run: _Run, channel: int, target: Address, error: OSError, undelivered: list[_Try]
    ) -> None:
        """Move to the next address, and give that what certainly did not arrive at this one."""
        if target == self._addresses[0] and not isinstance(error, BlockingIOError):
            self._addresses.rotate(-1)
            self._refused = True
        has_moved = target != self._addresses[0]
        again = [each for each in undelivered if has_moved and each[1] + 1 < len(self._addresses)]
        if lost := max(len(undelivered), 1) - len(again):
            run.flow.payload.dropped += lost
            reason = cause_at(self._target[0], error)
            log.warning("cannot pass on a datagram to %s: %s", format_address(self._target), reason)
        for data, tries in again:
            self._deliver(run, channel, data, tries + 1)
