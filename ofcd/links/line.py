"""A line: the real path to a neighbour. Where it leads, whether it answers, and what it carries."""

import math
from enum import IntEnum
from random import Random

from protocol.network.file import Link
from protocol.network.measurement import Meter
from protocol.network.shaper import Shaper
from protocol.units import Address
from protocol.wire.packet import WRAP
from protocol.wire.report import MARKER_AT, MARKER_LAYOUT

DEAD_AFTER = 1.25  # seconds
_CLUE_LIFE = 3.0  # seconds


class Clue(IntEnum):
    """Something that explains a silence. The first is the most telling."""

    FORGED, MISPLACED, SEND_ERROR = range(3)


class Line:
    def __init__(self, link: Link, random: Random, now: float) -> None:
        self.candidates: list[Address] = []  # every address that the neighbour's name has
        self.address: Address | None = None
        self.lookup_failed = False
        self.is_proven = False  # the address is where sealed datagrams come from
        self.heard = -math.inf
        self.shaper = Shaper(link, random.getrandbits(32), now)
        self.meter = Meter(random.getrandbits(32) | 1)
        self._added = now
        self._clues: dict[Clue, tuple[str, float]] = {}

    def is_up(self, now: float) -> bool:
        return now - self.heard < DEAD_AFTER

    def is_dead(self, now: float) -> bool:
        """A new line is not up, but it is given time to answer."""
        return now - max(self.heard, self._added) >= DEAD_AFTER

    def note(self, clue: Clue, text: str, now: float) -> None:
        self._clues[clue] = text, now

    def clue(self, now: float) -> str | None:
        clues = sorted(self._clues.items())
        return next((text for _, (text, at) in clues if now - at < _CLUE_LIFE), None)

    def locate(self, candidates: list[Address]) -> None:
        """A failed look-up gives none, and the last good addresses stay."""
        self.lookup_failed = not candidates
        if candidates:
            self.candidates = candidates
            if self.address not in candidates and not self.is_proven:
                self.address = candidates[0]

    def try_next_address(self) -> None:
        if candidates := self.candidates:
            index = candidates.index(self.address) + 1 if self.address in candidates else 0
            self.address, self.is_proven = candidates[index % len(candidates)], False

    def mark(self, packet: bytearray, now: float) -> None:
        """Count a control packet that is about to leave, and write its position on it."""
        MARKER_LAYOUT.pack_into(packet, MARKER_AT, self.shaper.gauge.mark(now) % WRAP)
