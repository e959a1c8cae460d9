"""The shell around a pure machine: feed it, send what it returns, and keep its time."""

from collections.abc import Callable

import trio

from protocol.io.udp import BatchSocket
from protocol.machine import Machine
from protocol.units import Address
from protocol.wire.packet import SIZE
from protocol.wire.sealed import Sealed

# Flush this often while reading, or bursts grow with each round trip.
FLUSH_GAP = 0.001


class Driver:
    """A subclass adds the waiting."""

    def __init__(self, machine: Machine, socket_for: Callable[[Address], BatchSocket]) -> None:
        self._machine, self._socket_for = machine, socket_for
        self._clock = trio.lowlevel.current_clock().current_time

    def _drain(self, sock: BatchSocket) -> int:
        """One wait serves everything in the buffer. A wait for each packet costs ten times more."""
        now, size = self._clock(), 0
        for batch, sender in sock.receive():
            size += (length := len(batch.data if isinstance(batch, Sealed) else batch))
            self._machine.receive(batch, sender, now, sock.waited)
            if length > SIZE and self._clock() > now + FLUSH_GAP:
                self.step()
                now = self._clock()
        return size

    def step(self) -> None:
        """Poll the machine, and send what it returns."""
        for peer, batch in self._machine.poll(self._clock()):
            self._socket_for(peer).send(batch, peer)
