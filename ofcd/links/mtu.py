"""Whether a line passes sealed datagrams of two packets, after RFC 8899.

A path may drop large datagrams and say nothing. Hellos are small, so the line still seems well.
The neighbour therefore says when large ones arrive. If a later packet has arrived and they have
not, that is a miss. After two misses in a row each packet goes by itself, and a hello is doubled
now and then as a probe. A new line is probed too, so that the fault shows before there is traffic.
"""

import logging
import math

from protocol.wire.sealed import PAIR

log = logging.getLogger("ofc")

NARROW_AFTER = 2  # misses; to be wrong costs only a few system calls
SURE_AFTER = 8  # misses, which random loss of a fifth gives once in 400,000 tries
PROBE_GAP = 30.0  # seconds, once it is sure


class PathMtu:
    def __init__(self) -> None:
        self.pairs_heard = 0  # from the neighbour, in batches
        self.probe = bytearray()  # the latest doubled hello, which must stay one datagram
        self._told = self._misses = 0
        self._has_passed, self._next_probe = False, -math.inf
        self._awaited = math.inf  # the position of the first pair that is not accounted for

    @property
    def pairs(self) -> int:
        """For the neighbour."""
        return self.pairs_heard % 0xFFFF + 1

    @property
    def is_narrow(self) -> bool:
        return self._misses >= NARROW_AFTER

    def needs_probe(self, now: float) -> bool:
        in_doubt = self._told and (self._misses or not self._has_passed)
        return bool(in_doubt) and self._awaited == math.inf and now >= self._next_probe

    def on_pair_sent(self, position: int) -> None:
        self._awaited = min(self._awaited, position)

    def on_hello(self, pairs: int, reported: int, title: str, now: float) -> None:
        """`reported` is the latest position known to have arrived. `title` is the line's."""
        if pairs != self._told or not pairs:
            if self._misses >= SURE_AFTER:
                log.info("%s: the path passes datagrams of %d bytes again", title, PAIR)
            self._has_passed, self._misses, self._next_probe = bool(self._told), 0, now
        elif reported > self._awaited:
            self._misses += 1
            self._next_probe = now + PROBE_GAP * (self._misses >= SURE_AFTER)
            if self._misses == SURE_AFTER:
                log.warning(
                    "%s: the path drops datagrams of %d bytes without a word, as its MTU is too"
                    " small; sending smaller ones, which takes more CPU",
                    *(title, PAIR),
                )
        else:
            return
        self._told, self._awaited = pairs, math.inf
