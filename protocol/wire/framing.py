"""Sealed datagrams in a TCP stream. Each follows its length, in two bytes."""

from itertools import groupby

from protocol.wire.packet import Malformed
from protocol.wire.sealed import INITIATION, OVERHEAD, PAIR, Sealed


def frame(sealed: Sealed) -> bytes:
    return b"".join(len(each).to_bytes(2) + each for each in sealed.datagrams())


class Deframer:
    def __init__(self) -> None:
        self._rest = bytearray()  # less than one frame

    def put(self, data: bytes) -> list[Sealed]:
        """The datagrams that are now whole, with each run of one size together."""
        data, at, datagrams = bytes(self._rest) + data, 0, []
        while at + 2 < len(data):
            size = data[at] << 8 | data[at + 1]
            if not OVERHEAD < size <= PAIR or data[at + 2] < INITIATION:
                raise Malformed
            if at + 2 + size > len(data):
                break
            datagrams.append(data[at + 2 : (at := at + 2 + size)])
        self._rest[:] = data[at:]
        return [Sealed(bytearray().join(run), size) for size, run in groupby(datagrams, len)]
