"""The daemon's sockets: the node's own, and one for each other end that its lines have here."""

import errno
import socket
from collections import Counter
from collections.abc import Callable, Collection, Container, Iterable
from contextlib import suppress
from functools import partial

from ofcd.links.line import Line
from ofcd.marks import mark_or_warn
from ofcd.streams import Streams
from protocol.errors import OfcError
from protocol.io.files import cause
from protocol.io.udp import BatchSocket
from protocol.network.model import Node
from protocol.units import EVERY_HOST, Address, End, Peer, Stream, format_address, ip_version
from protocol.wire.batch import Batch
from protocol.wire.rendezvous import hop_limit_of
from protocol.wire.sealed import Sealed


class Sockets:
    def __init__(self, node: Node, drops: Counter[str], streams: Streams) -> None:
        self.streams = streams
        address, self._is_known = node.address or (EVERY_HOST, node.port), bool(node.address)
        self.on_error: Callable[[Peer, str], object] = lambda peer, reason: None
        self.by_descriptor: dict[int, tuple[BatchSocket, End | None]] = {}
        self.address, self._drops = address, drops
        self._ends: dict[End, BatchSocket] = {}
        self._devices: dict[End, int] = {}  # the index that each had when its socket was bound
        self._faults: dict[End, str] = {}
        self._is_marked = False
        try:
            self._listen(*address)
        except OSError as error:
            self.close()
            advice = (
                "; is another ofcd running? Or give this node another port"
                if error.errno == errno.EADDRINUSE
                else ""
            )
            raise OfcError(
                f"cannot listen on {format_address(address)}: {cause(error)}{advice}"
            ) from None

    def _listen(self, host: str, port: int) -> None:
        """A socket for neighbours and, if that cannot serve, one on loopback for clients."""
        own = self._bind_if_ours((host, port), None) if host != "::" else None
        self.main = self._local = own or self._bind(("::", port), None)
        if own and not host.startswith("127."):
            self._local = self._bind(("127.0.0.1", port), None)

    def _bind_if_ours(self, address: Address, end: End | None) -> BatchSocket | None:
        try:
            return self._bind(address, end) if ip_version(address[0]) else None
        except OSError as error:
            if error.errno != errno.EADDRNOTAVAIL:  # behind NAT, an address is not the host's own
                raise
            return None

    def _bind(self, address: Address, end: End | None) -> BatchSocket:
        device, shared = end if isinstance(end, str) else "", isinstance(end, tuple)
        others = [sock for sock, _ in self.by_descriptor.values()] if shared else []
        try:
            for other in others:
                other.share_port(True)
            sock = BatchSocket(address, self._drops, device, shared)
            others += [sock] * shared
        finally:
            for other in others:
                other.share_port(False)
        if self._is_marked:
            mark_or_warn(sock.socket)
        sock.on_error = partial(self._report, end)
        self.by_descriptor[sock.socket.fileno()] = sock, end
        return sock

    def _report(self, end: End | None, peer: Address, reason: str) -> None:
        self.on_error((*peer, end) if end else peer, reason)

    def mark(self) -> None:
        """All of them, from now on. The mark does no harm once the node has no `via` any more."""
        if not self._is_marked:
            self._is_marked = True
            self.streams.mark()
            for sock, _ in self.by_descriptor.values():
                mark_or_warn(sock.socket)

    def refresh(self, ends: Collection[End]) -> None:
        """Have a socket for each of these. Call it often, as devices and addresses come and go."""
        for end in list(self._ends):
            if end not in ends or self._devices[end] != _index(end):
                del self.by_descriptor[(sock := self._ends.pop(end)).socket.fileno()]
                sock.close()
        self._devices = {end: self._devices[end] for end in self._ends}
        self._faults.clear()
        for end in ends:
            if end not in self._ends and end != self.address:
                try:
                    self._open(end)
                except OSError as error:
                    where = f"%{end}" if isinstance(end, str) else format_address(end)
                    self._faults[end] = f"{where}: {cause(error)}"

    def _open(self, end: End) -> None:
        self._devices[end] = _index(end)
        if isinstance(end, str):
            self._ends[end] = self._bind(("::", 0), end)
        elif sock := self._bind_if_ours(end, end):
            self._ends[end] = sock
        elif end[1] != self.address[1]:
            self._ends[end] = self._bind(("::", end[1]), end)

    def choose_sources(self, lines: Iterable[Line], unanswered: Container[Line]) -> None:
        """Say which address to send from. Call it often.

        A wildcard socket answers from the address that it was sent to, as a caller needs. But that
        address may stay on a device that has gone down. So an end that nobody knows by its address
        leaves the choice to the routes, and any other tries them while it gets no answer.
        """
        for sock, _ in self.by_descriptor.values():
            sock.unpinned, sock.doubted = set(), set()
        for line in (line for line in lines if line.settings.far):
            near = line.settings.near
            sock = self._ends.get(near, self.main) if near else self.main
            if isinstance(near, str) or not (near or self._is_known):
                sock.unpinned.update(line.remote.addresses)
            elif line in unanswered:
                sock.doubted.update(line.remote.addresses)

    def send(self, batch: Batch | Sealed, peer: Peer) -> None:
        if len(peer) == 2:
            (self._local if peer[0].startswith("127.") else self.main).send(batch, peer)
        elif isinstance(end := peer[2], Stream):
            if isinstance(batch, Sealed):
                self.streams.send(batch, peer)
        elif fault := self._faults.get(end):
            self._drops["send_error"] += 1
            self.on_error(peer, fault)
        elif isinstance(batch, Sealed) and (hops := hop_limit_of(batch.data)):
            with suppress(OSError), (sock := self._ends.get(end, self.main)).hop_limit(hops):
                sock.send(batch, peer[:2])
        else:
            self._ends.get(end, self.main).send(batch, peer[:2])

    def close(self) -> None:
        self.streams.close()
        for sock, _ in self.by_descriptor.values():
            sock.close()


def _index(end: End) -> int:
    with suppress(OSError):
        return socket.if_nametoindex(end) if isinstance(end, str) else 0
    return 0
