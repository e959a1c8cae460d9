"""The shell around a pure machine: feed it, send what it returns, and keep its time."""

from collections.abc import Callable

import trio

from protocol.io.udp import BatchSocket
from protocol.machine import Machine
from protocol.units import End, Peer
from protocol.wire.batch import Batch
from protocol.wire.packet import SIZE
from protocol.wire.sealed import Sealed

FLUSH_GAP = 0.001  # seconds of reading between flushes, or bursts grow with each round trip
# A flush costs more with more peers. If it took most of the time, reading would fall behind.
READING, LONGEST_GAP = 4, 0.01  # times as long as the last flush took; and seconds


class Driver:
    """A subclass adds the waiting."""

    def __init__(self, machine: Machine, send: Callable[[Batch | Sealed, Peer], None]) -> None:
        self._machine, self._send = machine, send
        # Once glibc has freed a block this large, it keeps the memory of batches for the next
        # ones. Otherwise it gives their pages back, and each batch faults them in again.
        bytes(4 << 20)
        self._clock = trio.lowlevel.current_clock().current_time

    def _drain(self, sock: BatchSocket, end: End | None = None) -> int:
        """One wait serves everything in the buffer. A wait for each packet costs ten times more."""
        now, size, gap = self._clock(), 0, FLUSH_GAP

        def waited() -> float | None:
            """Until `now`. This process may have been held up since it read the clock."""
            age = sock.waited()
            return None if age is None else age - (self._clock() - now)

        for batch, sender in sock.receive():
            size += (length := len(batch.data if isinstance(batch, Sealed) else batch))
            self._machine.receive(batch, (*sender, end) if end else sender, now, waited)
            if length > SIZE and (began := self._clock()) > now + gap:
                self.step()
                now = self._clock()
                gap = min(max(READING * (now - began), FLUSH_GAP), LONGEST_GAP)
        return size

    def step(self) -> None:
        """Poll the machine, and send what it returns."""
        for peer, batch in self._machine.poll(self._clock()):
            self._send(batch, peer)
