"""Fetching one edition from one node."""

import math
from itertools import islice

from protocol.wire.membership import MAX_WANTED, PIECE_BYTES, Piece, Stamp, Want

FIRST_WAIT, LONGEST_WAIT = 0.5, 2.0  # seconds with no piece, after which it asks again


class Download:
    def __init__(self, stamp: Stamp, size: int, now: float) -> None:
        self.stamp, self.began, self.heard = stamp, now, now
        self._size, self._pieces = size, dict[int, bytes]()
        self._missing = dict.fromkeys(range(math.ceil(size / PIECE_BYTES)))
        self._asked, self._last, self._wait = -math.inf, 0, FIRST_WAIT

    @property
    def data(self) -> bytes | None:
        """Once it is whole."""
        if self._missing:
            return None
        return b"".join(piece for _, piece in sorted(self._pieces.items()))[: self._size]

    def want(self, now: float) -> Want | None:
        """If it is time to ask: the last piece that was asked for has come, or none is coming."""
        if now < self._asked + self._wait:
            return None
        if self.heard < self._asked:
            self._wait = min(2 * self._wait, LONGEST_WAIT)
        pieces = [*islice(self._missing, MAX_WANTED)]
        self._asked, self._last = now, pieces[-1]
        return Want(self.stamp, pieces)

    def on_piece(self, piece: Piece, now: float) -> None:
        if piece.stamp == self.stamp and piece.number in self._missing:
            del self._missing[piece.number]
            self._pieces[piece.number], self.heard = piece.data, now
            self._asked = -math.inf if piece.number == self._last else now
