"""How a link numbers its data, so that the far end can put it back in order and miss what is lost.

The number takes the place of a data packet's rate, which nothing reads. The bit above the number
says that the packet is to wait for earlier ones. Without that bit, only a packet that is *kept* for
repair has a number. Its kind says so, which an earlier release could not read.
"""

import struct
from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.batch import Batch, column, count
from protocol.wire.packet import DATA_KINDS, KEPT, PRICE_AT, SIZE, TYPE_AT, TYPE_OF
from protocol.wire.report import REPORT_AT

NUMBERS = 1 << 15
MAX_SPAN = NUMBERS * 3 // 8  # packets that either end holds, so that no number is ambiguous
LIGHT_PPS, LIGHT_BURST = 120.0, 8  # a call with frames of 10 ms and its reports, after a delay
HEAVY_FOR = 1.0  # seconds after it has sent more; by then its ordered packets have arrived
USAGE = c.Struct("lines" / c.Int16ub, "wait_milliseconds" / c.Int16ub)
CARE_AT = PRICE_AT  # data has no price
_USAGE = packet.layout(USAGE)
_USAGE_AT, NUMBER_AT = REPORT_AT - _USAGE.size, packet.offset(packet.HEAD, "rate")
_ALL = 2 * struct.pack(f">{NUMBERS}H", *range(NUMBERS, 2 * NUMBERS))
_NEW = bytes(TYPE_OF[kind] for kind in DATA_KINDS)
_KEPT = bytes(byte + KEPT for byte in _NEW)
_KEEP, _RESTORE = bytes.maketrans(_NEW, _KEPT), bytes.maketrans(_KEPT, _NEW)


class Care(IntEnum):
    """What a packet needs of a link. Its source may say so, and otherwise the link judges."""

    ORDERED = 0  # it is sent again if it is lost, and later packets wait for it
    UNORDERED = 1  # the same, but it waits for nothing
    LIGHT = 2  # it waits for nothing, and a lossy line gets copies of it in advance


class Usage(NamedTuple):
    """What a hello says of a bond's lines."""

    lines: int  # a bit for each line's number
    wait: float  # seconds for which to hold a packet for an earlier one

    @classmethod
    def read(cls, hello: bytearray) -> "Usage":
        lines, milliseconds = _USAGE.unpack_from(hello, _USAGE_AT)
        return cls(lines, milliseconds / 1000)

    def write(self, hello: bytearray) -> None:
        _USAGE.pack_into(hello, _USAGE_AT, self.lines, round(1000 * self.wait))


class Run(NamedTuple):
    """Packets that are treated alike, and whose numbers follow each other."""

    first: int | None  # None if they have no numbers
    is_ordered: bool
    is_kept: bool
    batch: Batch


def write_care(batch: Batch, at: int, care: Care) -> None:
    batch[at::SIZE] = bytes([care]) * count(batch)


def has_light(batch: Batch) -> bool:
    """As its source says."""
    return Care.LIGHT in batch[CARE_AT::SIZE]


def unwrap(number: int, near: int) -> int:
    return near + (number - near + NUMBERS // 2) % NUMBERS - NUMBERS // 2


def _words(first: int, packets: int) -> bytes:
    return _ALL[2 * (first % NUMBERS) : 2 * (first % NUMBERS + packets)]


def number(batch: Batch, first: int) -> None:
    """As packets that wait for earlier ones."""
    column(batch, NUMBER_AT, 2)[:] = memoryview(_words(first, count(batch))).cast("H")


def let_pass(batch: Batch, index: int) -> None:
    """That packet is not to wait for earlier ones."""
    batch[index * SIZE + NUMBER_AT] &= 0x7F


def keep(batch: Batch) -> None:
    batch[TYPE_AT::SIZE] = batch[TYPE_AT::SIZE].translate(_KEEP)


def has_kept(batch: Batch) -> bool:
    return bool(batch[TYPE_AT::SIZE].translate(None, _NEW))


def runs(batch: Batch) -> Iterator[Run]:
    """Of data that has arrived. Kept packets get their own kinds back."""
    types, words = batch[TYPE_AT::SIZE], column(batch, NUMBER_AT, 2).tobytes()
    batch[TYPE_AT::SIZE] = types.translate(_RESTORE)
    is_kept, first = types[0] in _KEPT, int.from_bytes(words[:2])
    if words == _words(first, len(types)) and not types.translate(None, _KEPT if is_kept else _NEW):
        yield Run(first - NUMBERS, True, is_kept, batch)
        return
    numbers, start = struct.unpack(f">{len(types)}H", words), 0
    # Within a run, a number less its place is the same, with the bit above it.
    keys = [(word - at, types[at] in _KEPT, word >= NUMBERS) for at, word in enumerate(numbers)]
    for stop, key in enumerate([*keys[1:], None], 1):
        if key != keys[start]:
            _, is_kept, is_ordered = keys[start]
            known = numbers[start] % NUMBERS if is_kept or is_ordered else None
            yield Run(known, is_ordered, is_kept, batch[start * SIZE : stop * SIZE])
            start = stop
