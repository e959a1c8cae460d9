"""The daemon's TCP connections, which carry sealed datagrams where UDP does not get through.

The router knows them only as peers. Sending to one makes the connection if that is this end's to
make. A connection ends when nothing has been sent on it for a while, and the router sends nothing
to a stranger. So a stranger gets no byte, and holds a place only briefly.
"""

import errno
import logging
import math
import socket
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress

from ofcd.marks import mark
from protocol.errors import OfcError
from protocol.io.resolver import bind_all
from protocol.io.udp import age_of
from protocol.units import ACCEPTED, EVERY_HOST, Address, Peer, ip_version
from protocol.wire.framing import Deframer, frame
from protocol.wire.packet import SIZE, Malformed
from protocol.wire.sealed import Sealed

log = logging.getLogger("ofc")

LIFE = 6.0  # seconds with nothing sent, which is three hellos of an idle line
MAX_STRANGERS, MAX_CONNECTIONS = 64, 512  # `select` takes no descriptor above 1,023
STRANGER_BYTES = 4096  # that a caller may send before it has had an answer
REDIAL = 1.0  # seconds after a connection was refused or reset
# The link's window keeps packets in its own queue, where flows are kept apart. These only bound
# what a stall leaves in the kernel unsent, and in this process.
UNSENT_BYTES, MAX_BACKLOG = 16_384, 1 << 18
ACCEPTS, READ_BYTES = 32, 1 << 17  # at a time
LOSSY, FEWEST_LOSSES = 0.001, 8  # segments sent again: as a share of all, and as a count
_SO_TIMESTAMPNS = 35
_TCP_INFO = struct.Struct("100xI32xI")  # the segments that were sent again, and all that were sent


class Connection:
    def __init__(self, sock: socket.socket, peer: Peer, now: float) -> None:
        sock.setblocking(False)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(OSError, AttributeError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self.socket, self.peer, self.used = sock, peer, now
        self.backlog, self.deframer = bytearray(), Deframer()
        self.allowance: float = STRANGER_BYTES
        self._uses_bbr = False
        self._choose(b"reno", b"cubic")

    def _choose(self, *controls: bytes) -> None:
        """The last of these congestion controls that the host allows."""
        for control in controls:
            with suppress(OSError, AttributeError):
                self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control)

    def review(self) -> None:
        """BBR stops for 0.2 s in every ten, which breaks a call. It is worth that only on loss."""
        with suppress(OSError, AttributeError, struct.error):
            info = self.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            again, sent = _TCP_INFO.unpack(info)
            if not self._uses_bbr and again > max(LOSSY * sent, FEWEST_LOSSES):
                self._uses_bbr = True
                self._choose(b"bbr")


class Streams:
    def __init__(self, drops: Counter[str], clock: Callable[[], float]) -> None:
        self.readers: dict[int, Connection | socket.socket] = {}  # by descriptor, with the listener
        self.writers: dict[int, Connection] = {}  # those with a backlog
        self.waited = 0.0  # for how long the end of the last read lay in the kernel
        self.drops, self._clock = drops, clock
        self._by_peer: dict[Peer, Connection] = {}
        self._dialled: dict[Peer, float] = {}
        self._listeners, self._fault = list[socket.socket](), ""
        self._address: Address | None = None
        self._is_marked = False

    def mark(self) -> None:
        self._is_marked = True
        for connection in self._by_peer.values():
            mark(connection.socket)

    def refresh(self, address: Address | None) -> None:
        """Listen there, and end the connections that are not in use. Call it often."""
        now = self._clock()
        for connection in list(self._by_peer.values()):
            connection.review()
            if now > connection.used + LIFE:
                self._end(connection)
        self._dialled = {peer: at for peer, at in self._dialled.items() if now < at + REDIAL}
        if address != self._address:
            self._stop_listening()
        if address and not self._listeners:
            self._listen(address)
        self._address = address

    def _listen(self, address: Address) -> None:
        """On every address, unless that one is the host's own."""
        try:
            own = bind_all([address], socket.SOCK_STREAM) if ip_version(address[0]) else []
            self._listeners = own or bind_all([(EVERY_HOST, address[1])], socket.SOCK_STREAM)
        except OfcError as error:
            if self._fault != str(error):
                log.warning("no links over TCP for now: %s", error)
            self._fault = str(error)
        self.readers |= {sock.fileno(): sock for sock in self._listeners}

    def _stop_listening(self) -> None:
        while self._listeners:
            del self.readers[(sock := self._listeners.pop()).fileno()]
            sock.close()

    def _add(self, sock: socket.socket, peer: Peer) -> Connection:
        """Strangers give way first, the oldest of the host that has most."""
        strangers = [each for each in self._by_peer.values() if each.allowance < math.inf]
        if known := self._by_peer.get(peer):
            self._end(known)
        elif len(strangers) >= MAX_STRANGERS:
            hosts = Counter(each.peer[0] for each in strangers)
            self._end(max(strangers, key=lambda each: hosts[each.peer[0]]))
        elif len(self._by_peer) >= MAX_CONNECTIONS:
            self._end(min(strangers or self._by_peer.values(), key=lambda each: each.used))
        if self._is_marked:
            mark(sock)
        connection = self._by_peer[peer] = Connection(sock, peer, self._clock())
        self.readers[sock.fileno()] = connection
        return connection

    def _end(self, connection: Connection) -> None:
        del self._by_peer[connection.peer], self.readers[connection.socket.fileno()]
        self.writers.pop(connection.socket.fileno(), None)
        connection.socket.close()

    def receive(self, descriptor: int) -> Iterator[tuple[Sealed, Peer]]:
        reader = self.readers.get(descriptor)
        if isinstance(reader, Connection):
            yield from self._read(reader)
        elif reader:
            with suppress(OSError):  # none is waiting
                for _ in range(ACCEPTS):
                    sock, (host, port, *_) = reader.accept()
                    yield from self._read(
                        self._add(sock, (host.removeprefix("::ffff:"), port, ACCEPTED))
                    )

    def _read(self, connection: Connection) -> Iterator[tuple[Sealed, Peer]]:
        try:
            most = int(min(READ_BYTES, connection.allowance)) or 1
            data, notes, _, _ = connection.socket.recvmsg(most, 64)
            self.waited = max(age_of(notes[0][2]), 0) if notes else 0.0
            connection.allowance -= len(data)
            batches = connection.deframer.put(data)
        except BlockingIOError:
            return
        except Malformed:
            self.drops["malformed"] += 1
            data, batches = b"", []
        except OSError:
            data, batches = b"", []
        if not data or connection.allowance < 0:
            self._end(connection)
        yield from ((batch, connection.peer) for batch in batches)

    def send(self, sealed: Sealed, peer: Peer) -> None:
        """Never blocks or raises: what cannot be sent is counted."""
        connection = self._by_peer.get(peer) or self._dial(peer)
        if connection is None or len(connection.backlog) > MAX_BACKLOG:
            self.drops["send_error"] += len(sealed.data) // SIZE or 1
            return
        connection.used, connection.allowance = self._clock(), math.inf
        connection.backlog += frame(sealed)
        self.flush(connection)

    def _dial(self, peer: Peer) -> Connection | None:
        if peer[2:] == (ACCEPTED,) or peer in self._dialled:
            return None
        self._dialled[peer] = self._clock()
        try:
            sock = socket.socket(socket.AF_INET6 if ":" in peer[0] else socket.AF_INET)
        except OSError:  # the host lacks that family
            return None
        connection = self._add(sock, peer)
        if sock.connect_ex(peer[:2]) not in (0, errno.EINPROGRESS):
            self._end(connection)
            return None
        return connection

    def flush(self, connection: Connection) -> None:
        try:
            with suppress(BlockingIOError):
                del connection.backlog[: connection.socket.send(connection.backlog)]
        except OSError:
            self._end(connection)
            return
        if connection.backlog:
            self.writers[connection.socket.fileno()] = connection
        else:
            self.writers.pop(connection.socket.fileno(), None)

    def close(self) -> None:
        self._stop_listening()
        for connection in list(self._by_peer.values()):
            self._end(connection)
