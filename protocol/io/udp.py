"""A UDP socket that sends and receives batches.

On Linux one call moves up to 128 packets (UDP_SEGMENT and UDP_GRO). Elsewhere, or with
OFC_OFFLOAD=0, the kernel handles each by itself, though Linux still takes many in a call. Either
way, packets that are waiting come out as batches.
"""

import errno
import fcntl
import logging
import random
import socket
import struct
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from protocol.io.environment import offload_allowed, socket_buffer_bytes
from protocol.io.files import cause
from protocol.io.mmsg import Ancillary, Messages
from protocol.machine import LATE
from protocol.units import Address, format_address
from protocol.wire.batch import Batch
from protocol.wire.packet import SIZE
from protocol.wire.sealed import INITIATION, PAIR, Sealed

log = logging.getLogger("ofc")

LINUX = sys.platform == "linux"
# Python 3.11 lacks these names.
_UDP_SEGMENT, _UDP_GRO, _IP_PKTINFO, _SO_MEMINFO = 103, 104, 8, 55
_SIOCGSTAMPNS, _TIMESPEC = 0x8907, struct.Struct("ll")
_NO_TIME, _MAPPED = bytes(_TIMESPEC.size), bytes(10) + b"\xff\xff"

_SEGMENTED: dict[int, Ancillary] = {
    size: [(socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))] for size in (SIZE, PAIR)
}
_MERGED: Ancillary = [(socket.IPPROTO_UDP, _UDP_GRO, struct.pack("i", SIZE))]
_REFUSALS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT)
_FEWER = {128: 63, 63: 1}  # datagrams a call: new kernels, old kernels, no offload
_MOST_PAIRS = 63  # that fit in 64 KiB
_LARGEST_READ = 1 << 16
_BATCH_BYTES = 256 * SIZE  # big enough to share out the fixed costs, small enough to stay in cache
_SEVERAL = 6  # lone datagrams in a row, for which a call that moves many is worth its cost
_MAX_PEERS = 16_384
_OFFLOAD_RETRY = 60.0  # seconds, after which a path that refused offload is tried again


def note_destinations(sock: socket.socket) -> None:
    """Have each datagram on a wildcard socket say which of the host's addresses it came to."""
    if LINUX and sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif LINUX:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)


def is_disguised(sender: str, notes: Ancillary) -> bool:
    """Whether an IPv6 datagram has a source that passes for IPv4, such as ::ffff:127.0.0.1.

    Linux lets those in. What did arrive as IPv4 has a mapped destination too.
    """
    return sender.startswith("::ffff:") and any(
        level == socket.IPPROTO_IPV6 and not data.startswith(_MAPPED) for level, _, data in notes
    )


def age_of_last(sock: socket.socket) -> float:
    """How long ago the kernel received the datagram that was read last, by the time of day."""
    try:
        return age_of(fcntl.ioctl(sock, _SIOCGSTAMPNS, _NO_TIME))
    except OSError:  # not Linux, or the first time of asking
        return 0.0


def age_of(timestamp: bytes) -> float:
    seconds, nanoseconds = _TIMESPEC.unpack_from(timestamp)
    return float(time.time() - seconds - nanoseconds * 1e-9)


def reply_source(level: int, kind: int, data: bytes) -> tuple[int, int, bytes]:
    """What answers from the address in such a note. The route chooses the interface."""
    six = level == socket.IPPROTO_IPV6
    return level, kind, data[:16] + bytes(4) if six else bytes(4) + data[4:]


def _batch(data: bytearray, size: int) -> Batch | Sealed:
    return data if size == SIZE else Sealed(data, size)


class BatchSocket:
    def __init__(
        self, address: Address, drops: Counter[str], device: str = "", shared: bool = False
    ) -> None:
        """Bind. The host "::" is every address of both families, as far as the machine has them.

        A `shared` port is one that another of this program's sockets has, and lends for now.
        """
        self._device, self._shared = device, shared
        self.drops = drops
        self.on_error: Callable[[Address, str], object] = lambda peer, reason: None
        # Peers to which the host's routes alone choose the source address, and those that may
        # have stopped hearing the one that they last sent to.
        self.unpinned, self.doubted = set[Address](), set[Address]()
        self._mapped = self._wildcard = address[0] == "::"
        try:
            self.socket = self._bind(address)
        except OSError as error:
            if not self._mapped or error.errno == errno.EADDRINUSE:
                raise
            self._mapped = False
            self.socket = self._bind(("0.0.0.0", address[1]))
        self._segments = 128 if LINUX and offload_allowed() else 1
        if self._segments > 1:
            try:
                self.socket.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
            except OSError:  # so old a kernel would send a batch as one huge datagram
                self._segments = 1
                log.warning("this kernel has no UDP offload; sending packets singly")
        self._has_read_on, self._reads_singly = False, True
        self._earliest = 0.0  # that the next batch can have come
        self._arena = bytearray(_BATCH_BYTES + _LARGEST_READ)
        self._messages: Messages | None = None
        self._reply_sources: dict[Address, Ancillary] = {}  # the address that each peer sent to
        self._sources: dict[bool, list[Ancillary]]  # to try, by whether the peer is IPv6
        self.known_as([])
        self._limited: dict[Address, tuple[int, float]] = {}  # packets a call, and until when
        self._kernel_drops = 0

    def _bind(self, address: Address) -> socket.socket:
        six = ":" in address[0]
        sock = socket.socket(socket.AF_INET6 if six else socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            size = socket_buffer_bytes() // 2  # Linux doubles it
            for option in socket.SO_RCVBUF, socket.SO_SNDBUF:
                with suppress(OSError):
                    sock.setsockopt(socket.SOL_SOCKET, option, size)
            if self._mapped:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            if self._wildcard:
                note_destinations(sock)
            if self._device:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self._device.encode())
            if self._shared:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            sock.bind(address)
        except BaseException:
            sock.close()
            raise
        return sock

    @property
    def buffer_bytes(self) -> int:
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def share_port(self, shared: bool) -> None:
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, shared)

    @contextmanager
    def hop_limit(self, hops: int) -> Iterator[None]:
        """For the IPv4 datagrams that are sent meanwhile."""
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, hops)
        try:
            yield
        finally:
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, -1)

    def close(self) -> None:
        self.socket.close()

    def known_as(self, addresses: list[Address]) -> None:
        """Take the addresses by which peers may know a wildcard socket.

        The kernel may send from another, which they would take for a stranger's. So until a peer
        has been heard, each send to it tries one of these, or the kernel's choice.
        """
        sources: dict[bool, list[Ancillary]] = {False: [[]], True: [[]]}
        for host, _ in addresses if self._wildcard and LINUX else ():
            if self._mapped:
                info = socket.inet_pton(socket.AF_INET6, self._target((host, 0))[0]) + bytes(4)
                sources[":" in host].append([(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, info)])
            elif ":" not in host:
                info = bytes(4) + socket.inet_aton(host) + bytes(4)
                sources[False].append([(socket.IPPROTO_IP, _IP_PKTINFO, info)])
        self._sources = sources

    def count_kernel_drops(self) -> None:
        """Add what overflowed the receive buffer. A merged batch counts as one."""
        if LINUX:
            with suppress(OSError, struct.error):
                info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36)
                total = struct.unpack("9I", info)[8]
                self.drops["kernel"] += (total - self._kernel_drops) % 2**32
                self._kernel_drops = total

    def waited(self) -> float | None:
        """Of the batch that `receive` has just given.

        The kernel tells only of the last datagram that was read. That serves for those before it,
        unless they may have come much earlier. Where senders alternate, it is the first of the
        next batch, and so says how early that one can have come.
        """
        waited = age_of_last(self.socket)
        waited = waited if 0 < waited < 10 else 0.0  # otherwise the clock has been set
        earliest, arrived = self._earliest, time.monotonic() - waited
        if self._reads_singly:
            self._earliest = arrived
        return None if self._has_read_on and arrived > earliest + LATE else waited

    def receive(self, reads: int = 256) -> Iterator[tuple[Batch | Sealed, Address]]:
        """What is waiting, with each run of like datagrams from one sender as one batch."""
        arena, read = self._arena, self.socket.recvmsg_into
        view, end, run, stride, lone = memoryview(arena), 0, None, SIZE, 0
        self._has_read_on = self._reads_singly = True
        while reads > 0 and lone < _SEVERAL:
            reads -= 1
            try:
                size, ancillary, _, sender = read((view[end:],), 96)
            except BlockingIOError:
                break
            except OSError:  # an earlier send's error, on systems that report it here
                self.drops["send_error"] += 1
                continue
            segment = SIZE
            if ancillary or size != SIZE:
                reads -= size // (8 * SIZE)
                if size % SIZE or ancillary != _MERGED:
                    size, segment = self._inspect(size, arena[end], ancillary, sender)
            if sender != run or segment != stride:
                if end:
                    yield _batch(arena[:end], stride), self._peer(run)
                    arena[:size] = arena[end : end + size]
                end, run, stride, lone = 0, sender, segment, 0
            end, lone = end + size, lone + 1 if size == segment and LINUX else 0
            if end >= _BATCH_BYTES or size % stride:
                yield _batch(arena[:end], stride), self._peer(run)
                end = 0
        if lone == _SEVERAL:
            yield from self._receive_many(arena[:end], stride, run, 4 * reads)
        elif end:
            self._has_read_on = False
            yield _batch(arena[:end], stride), self._peer(run)
        self._earliest = time.monotonic()

    def _many(self) -> Messages:
        self._messages = self._messages or Messages(self.socket)
        return self._messages

    def _receive_many(
        self, batch: bytearray, stride: int, run: Any, packets: int
    ) -> Iterator[tuple[Batch | Sealed, Address]]:
        """Go on with a `batch` that has been begun, for about so many more packets."""
        is_more, self._reads_singly = True, False
        while is_more and packets > 0:
            reads, is_more = self._many().receive()
            for data, size, ancillary, sender in reads:
                packets -= len(data) // SIZE or 1
                for part, segment in self._sift(data, size, ancillary, sender):
                    if (
                        sender != run
                        or segment != stride
                        or len(batch) % stride
                        or len(batch) >= _BATCH_BYTES
                    ):
                        if batch:
                            yield _batch(batch, stride), self._peer(run)
                        batch, run, stride = bytearray(), sender, segment
                    batch += part
        if batch:
            self._has_read_on = False
            yield _batch(batch, stride), self._peer(run)

    def _sift(
        self, data: bytes, size: int, ancillary: Ancillary, sender: Any
    ) -> Iterator[tuple[bytes, int]]:
        """What to keep of reads that had one size, and the size of its datagrams."""
        is_whole = size == SIZE or (size == PAIR and min(data[::size]) >= INITIATION)
        is_whole = is_whole and not is_disguised(sender[0], ancillary)
        if is_whole and all(level != socket.IPPROTO_UDP for level, _, _ in ancillary):
            yield data, self._inspect(size, data[0], ancillary, sender)[1]
            return
        for at in range(0, len(data), size) if size else [0]:
            kept, segment = self._inspect(size, data[at] if size else 0, ancillary, sender)
            yield data[at : at + kept], segment

    def _inspect(self, size: int, first: int, ancillary: Ancillary, sender: Any) -> tuple[int, int]:
        """Count the malformed datagrams in one read. Returns the bytes to keep, and their size."""
        if is_disguised(sender[0], ancillary):
            self.drops["forged"] += size // SIZE or 1
            return 0, SIZE
        segment = size
        for level, kind, data in ancillary:
            if level == socket.IPPROTO_UDP:
                segment = int.from_bytes(data, sys.byteorder)
                continue
            if len(self._reply_sources) >= _MAX_PEERS:
                self._reply_sources.clear()
            self._reply_sources[self._peer(sender)] = [reply_source(level, kind, data)]
        if first >= INITIATION and segment != SIZE and 0 < segment <= PAIR:
            return size, segment
        kept = size - size % SIZE if segment == SIZE else 0
        if kept < size or not size:
            self.drops["malformed"] += -((kept - size) // segment) if size else 1
        return kept, SIZE

    def _peer(self, sender: Any) -> Address:
        """A socket that takes no IPv4 leaves a mapped source as it is, so it gives no right."""
        return (sender[0].removeprefix("::ffff:"), sender[1]) if self._mapped else sender[:2]

    def _target(self, peer: Address) -> Address:
        return ("::ffff:" + peer[0], peer[1]) if self._mapped and ":" not in peer[0] else peer

    def _source_for(self, peer: Address) -> Ancillary:
        if peer in self.unpinned:
            return []
        if (pinned := self._reply_sources.get(peer)) and peer not in self.doubted:
            return pinned
        return random.choice([*self._sources[":" in peer[0]], *([pinned] if pinned else [])])

    def send(self, batch: Batch | Sealed, peer: Address) -> None:
        """Never blocks or raises: what cannot be sent is counted."""
        source, target = self._source_for(peer) if self._wildcard else [], self._target(peer)
        data, size = batch if isinstance(batch, Sealed) else (batch, SIZE)
        view = memoryview(data)
        segments = allowed = self._segments_for(peer) if self._limited else self._segments
        if size == PAIR:
            segments = allowed = min(allowed, _MOST_PAIRS)
        while view:
            is_many = segments == 1 and LINUX and len(view) >= _SEVERAL * size
            if is_many and (sent := self._many().send(view, size, source, target)):
                view = view[sent:]
                continue
            part = view[: segments * size]
            ancillary = source + _SEGMENTED[size] if len(part) > size else source
            try:
                self.socket.sendmsg((part,), ancillary, 0, target)
            except OSError as error:
                if error.errno in _REFUSALS and len(part) > size:
                    segments = _FEWER[segments]
                elif source and error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                    self._reply_sources.pop(peer, None)  # the host has lost that address
                    source, segments = [], allowed
                else:
                    self.drops["send_error"] += len(view) // SIZE or 1
                    self.on_error(peer, cause(error))
                    return
            else:
                view = view[len(part) :]
        if segments < allowed:  # only now is it clear that offload was at fault
            self._limit(peer, segments)

    def _segments_for(self, peer: Address) -> int:
        segments, until = self._limited.get(peer, (0, 0.0))
        return segments if time.monotonic() < until else self._segments

    def _limit(self, peer: Address, segments: int) -> None:
        if segments == 1 and self._limited.get(peer, (0,))[0] != 1:
            where = format_address(peer)
            log.warning("the path to %s refuses UDP offload; sending packets singly", where)
        if len(self._limited) >= _MAX_PEERS:
            self._limited.clear()
        self._limited[peer] = segments, time.monotonic() + _OFFLOAD_RETRY
