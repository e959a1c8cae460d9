"""How a bonded link numbers its data, and what its hellos say of the lines in use.

The number takes the place of a data packet's rate, which nothing reads. A packet that has none is
passed on at once.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import construct as c

from protocol.wire import packet
from protocol.wire.batch import Batch, column, count
from protocol.wire.packet import SIZE
from protocol.wire.report import REPORT_AT

NUMBERS = 1 << 15  # the bit above them says that a packet has one
USAGE = c.Struct("lines" / c.Int16ub, "wait_milliseconds" / c.Int16ub)
_USAGE = packet.layout(USAGE)
_USAGE_AT, _NUMBER_AT = REPORT_AT - _USAGE.size, packet.offset(packet.HEAD, "rate")
_ALL = 2 * struct.pack(f">{NUMBERS}H", *range(NUMBERS, 2 * NUMBERS))


class Usage(NamedTuple):
    lines: int  # a bit for each line's number
    wait: float  # seconds for which to hold a packet for an earlier one

    @classmethod
    def read(cls, hello: bytearray) -> "Usage":
        lines, milliseconds = _USAGE.unpack_from(hello, _USAGE_AT)
        return cls(lines, milliseconds / 1000)

    def write(self, hello: bytearray) -> None:
        _USAGE.pack_into(hello, _USAGE_AT, self.lines, round(1000 * self.wait))


def _run(first: int, packets: int) -> bytes:
    return _ALL[2 * (first % NUMBERS) : 2 * (first % NUMBERS + packets)]


def number(batch: Batch, first: int | None) -> None:
    words = bytes(2 * count(batch)) if first is None else _run(first, count(batch))
    column(batch, _NUMBER_AT, 2)[:] = memoryview(words).cast("H")


def runs(batch: Batch) -> Iterator[tuple[int | None, Batch]]:
    """Its parts whose numbers follow each other, or that have none, each with its first."""
    words = column(batch, _NUMBER_AT, 2).tobytes()
    if words == _run(first := int.from_bytes(words[:2]), count(batch)):
        yield first - NUMBERS, batch
        return
    numbers, start = struct.unpack(f">{count(batch)}H", words), 0
    for at, word in enumerate([*numbers[1:], -1], 1):
        first = numbers[start]
        if not (word == first + at - start if first >= NUMBERS else 0 <= word < NUMBERS):
            yield first - NUMBERS if first >= NUMBERS else None, batch[start * SIZE : at * SIZE]
            start = at
