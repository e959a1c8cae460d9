"""The shape of the two pure cores, the daemon's router and the client's endpoint."""

from collections.abc import Callable
from typing import Protocol

from protocol.units import Peer
from protocol.wire.sealed import Sealed

Outgoing = list[tuple[Peer, bytearray | Sealed]]
# How long a batch lay in the kernel, or None if that is not known. Asking costs a system call.
Waited = Callable[[], float | None]
LATE = 0.004  # seconds by which a process may be held up before its times mislead


class Machine(Protocol):
    """Is handed bytes and the time; says what to send, and when to be polled again."""

    deadline: float  # -inf while it has work in hand

    @property
    def receive(self) -> Callable[[bytearray | Sealed, Peer, float, Waited], None]:
        """Takes a batch, which it may keep and change, its sender and the time. Then poll."""

    def poll(self, now: float) -> Outgoing:
        """Do what is due, set `deadline`, and return what to send."""
