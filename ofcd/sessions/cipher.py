"""The keys that one handshake gives: they seal batches, and open them.

Each line of a link counts its datagrams apart, and its number is part of the nonce. So a slow line
does not fall out of a fast one's replay window, and a batch has consecutive counters.

A call to the cipher costs more than the bytes do. So a datagram holds two packets where two are at
hand, and a batch's headers are made and checked a column at a time.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from itertools import repeat

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ofcd.sessions.replay import ReplayWindow
from protocol.wire.batch import Batch, counters, cut, join
from protocol.wire.packet import DATA_KINDS, SIZE, WRAP, Malformed, kind_of
from protocol.wire.sealed import HEADER_LAYOUT, OVERHEAD, PAIR, TRANSPORT, Sealed, expand, squeeze

_HEADER = HEADER_LAYOUT.size
_NONCE = struct.Struct(">4xII")  # Noise's 64-bit number is the line and the counter


class Cipher:
    def __init__(self, keys: tuple[bytes, ...], peer_index: bytes, now: float) -> None:
        """`keys` are those to send and to receive with."""
        self.born = now
        self._encrypt, self._decrypt = AESGCM(keys[0]).encrypt, AESGCM(keys[1]).decrypt
        self._peer_index, self._sent = peer_index, defaultdict[int, int](int)
        self.windows = defaultdict[int, ReplayWindow](ReplayWindow)  # by line

    def seal(self, batch: Batch, line: int) -> Sealed | None:
        """None if the counters are used up, which would take 24 million datagrams a second."""
        first, (pairs, odd) = self._sent[line] + 1, divmod(len(batch), 2 * SIZE)
        self._sent[line] = last = first + pairs - (not odd)
        if last >= WRAP:
            return None
        data = bytearray()
        if pairs:
            plains = cut(batch, 0, 2 * SIZE, 2 * SIZE)
            parts = map(self._encrypt, _nonces(line, first, pairs), plains, repeat(None))
            start = bytearray(HEADER_LAYOUT.pack(TRANSPORT + line, self._peer_index, 0))
            data = start.join([b"", *parts])
            _counters(data, PAIR, pairs)[:] = memoryview(counters(first, pairs)).cast("I")
        if odd:
            packet = batch[-SIZE:]
            plain = packet if kind_of(packet) in DATA_KINDS else squeeze(packet)
            data += HEADER_LAYOUT.pack(TRANSPORT + line, self._peer_index, last)
            data += self._encrypt(_NONCE.pack(line, last), bytes(plain), None)
        return Sealed(data, PAIR if pairs else len(data))

    def open(self, sealed: Sealed, line: int) -> tuple[Batch, int]:
        """The packets, and how many datagrams were forged or replayed. All have one index."""
        data, size = sealed
        window, whole, plains = self.windows[line], len(data) // size, []
        if whole > 1 and size in (PAIR, PAIR - SIZE):
            first = HEADER_LAYOUT.unpack_from(data)[2]
            in_order = _counters(data, size, whole).tobytes() == counters(first, whole)
            if in_order and window.highest < first <= WRAP - whole:
                parts = cut(data, _HEADER, size - _HEADER, size)
                with suppress(InvalidTag):
                    plains = [*map(self._decrypt, _nonces(line, first, whole), parts, repeat(None))]
                    window.advance(first, whole)
        refused = 0
        for at in range(len(plains) * size, len(data), size):
            try:
                plains.append(self._open_one(bytes(data[at : at + size]), line, window))
            except (InvalidTag, Malformed):
                refused += 1
        return join(plains), refused

    def _open_one(self, datagram: bytes, line: int, window: ReplayWindow) -> bytes:
        if len(datagram) < OVERHEAD:
            raise Malformed
        _, _, counter = HEADER_LAYOUT.unpack_from(datagram)
        plain = self._decrypt(_NONCE.pack(line, counter), datagram[_HEADER:], None)
        if not window.take(counter):
            raise Malformed
        return expand(plain)


def _counters(data: bytearray, size: int, datagrams: int) -> memoryview:
    return memoryview(data)[: size * datagrams].cast("I")[1 :: size // 4]


def _nonces(line: int, first: int, length: int) -> Iterator[bytes]:
    return map(_NONCE.pack, repeat(line), range(first, first + length))
