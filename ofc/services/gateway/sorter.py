"""Telling which of a connection's packets need not wait for lost ones to be repaired.

One flow carries all of a class, so its links cannot tell a call from the backup beside it.
"""

import math

from ofc.services.gateway.ip import is_bare_ack
from ofc.transport.packing import PAYLOAD, Ack, Light
from protocol.bucket import Bucket
from protocol.wire.order import HEAVY_FOR, LIGHT_BURST, LIGHT_PPS


class Sorter:
    """One connection's."""

    __slots__ = "_allowance", "_heavy_until"

    def __init__(self) -> None:
        self._allowance, self._heavy_until = Bucket(LIGHT_PPS, LIGHT_BURST, -math.inf), -math.inf

    def sort(self, run: list[bytes], now: float) -> list[bytes]:
        is_small = max(map(len, run)) <= PAYLOAD
        if not is_small or self._allowance.take(len(run), now) < len(run):
            self._heavy_until = now + HEAVY_FOR
        if not is_small:
            return run
        # A later ack makes up for one that is lost, so copies would be wasted on them.
        kind = Light if now >= self._heavy_until else bytes
        return [Ack(each) if is_bare_ack(each) else kind(each) for each in run]
