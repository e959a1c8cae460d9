"""Batches: n packets in one buffer of n x 500 bytes.

Because the size is fixed, `batch[k::500]` reads byte k of every packet in one C loop. Each function
here first tries such a whole-batch answer, and walks the packets only when they differ. That is the
difference between 0.05 us and 0.5 us a packet. A lone packet has a shorter way still, as it is
often one that somebody is waiting for.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Literal, TypeVar

from protocol.wire.packet import (
    CONTROL_AT,
    DATA_KINDS,
    END,
    END_AT,
    HOP_LIMIT,
    KIND_OF,
    MARK,
    SIZE,
    TYPE_AT,
    TYPE_OF,
    WRAP,
)

Batch = bytearray
T = TypeVar("T")


def _table(function: Callable[[int], int]) -> bytes:
    return bytes(map(function, range(256)))


_NOT_DATA = _table(lambda byte: KIND_OF.get(byte) not in DATA_KINDS)
_NOT_NEW_DATA = _table(lambda byte: byte not in [TYPE_OF[kind] for kind in DATA_KINDS])
_CONTROL = frozenset(byte for byte, kind in KIND_OF.items() if kind not in DATA_KINDS)
_NOT_END = _table(lambda byte: byte != END)
_SPENT = _table(lambda byte: not byte & HOP_LIMIT)
_LOWERED = _table(lambda byte: byte - 1 if byte & HOP_LIMIT else byte)
_MARKED = _table(lambda byte: bool(byte & MARK))
_CODES: dict[int, Literal["H", "I"]] = {2: "H", 4: "I"}

join = bytearray().join


def count(batch: Batch) -> int:
    return len(batch) // SIZE


def coalesce(parts: list[Batch]) -> list[Batch]:
    """Small batches as one, which saves system calls. Large ones are not worth copying."""
    small = len(parts) > 1 and sum(map(len, parts)) < 64 * SIZE * len(parts)
    return [join(parts)] if small else parts


def packets(batch: Batch) -> list[bytearray]:
    return [batch[at : at + SIZE] for at in range(0, len(batch), SIZE)]


def extract(batch: Batch, flags: bytes | bytearray) -> tuple[Batch, list[bytearray]]:
    """The batch without the packets whose flag is 1, and those packets."""
    view, kept, taken, start = memoryview(batch), [], [], 0
    while (index := flags.find(1, start)) >= 0:
        kept.append(view[start * SIZE : index * SIZE])
        start = index + 1
        taken.append(batch[index * SIZE : start * SIZE])
    kept.append(view[start * SIZE :])
    return join(kept), taken


def classify(batch: Batch, may_be_kept: bool = False) -> tuple[Batch, list[bytearray], int]:
    """The data packets as a batch, the control packets, and how many were neither."""
    not_data = _NOT_DATA if may_be_kept else _NOT_NEW_DATA
    if len(batch) == SIZE and batch[END_AT] == END:
        if not not_data[batch[TYPE_AT]]:
            return batch, [], 0
        if batch[TYPE_AT] in _CONTROL:
            return Batch(), [batch], 0
    malformed = 0
    if 1 in (flags := batch[END_AT::SIZE].translate(_NOT_END)):
        batch, unended = extract(batch, flags)
        malformed = len(unended)
    if 1 not in (flags := batch[TYPE_AT::SIZE].translate(not_data)):
        return batch, [], malformed
    batch, others = extract(batch, flags)
    control = [packet for packet in others if packet[TYPE_AT] in _CONTROL]
    return batch, control, malformed + len(others) - len(control)


def lower_hop_limits(batch: Batch) -> Batch:
    """Take one hop from every packet, leaving out those that have none left."""
    if len(batch) == SIZE and batch[CONTROL_AT] & HOP_LIMIT:
        batch[CONTROL_AT] -= 1
        return batch
    controls = batch[CONTROL_AT::SIZE]
    if 1 in (spent := controls.translate(_SPENT)):
        batch, _ = extract(batch, spent)
        controls = batch[CONTROL_AT::SIZE]
    if batch:
        batch[CONTROL_AT::SIZE] = controls.translate(_LOWERED)
    return batch


def column(batch: Batch, at: int, width: int) -> memoryview:
    """An aligned field of every packet, as a view that can also be written."""
    return memoryview(batch).cast(_CODES[width])[at // width :: SIZE // width]


def _shared(batch: Batch, at: int, width: int) -> int | None:
    """A field's value, if every packet has the same."""
    if (packets := len(batch) // SIZE) > 1:
        for byte in range(at + width - 1, at - 1, -1):
            if batch[byte + SIZE] != batch[byte] or batch[byte::SIZE].count(batch[byte]) < packets:
                return None
    return int.from_bytes(batch[at : at + width])


def tally(batch: Batch, at: int) -> dict[int, int]:
    """How many packets have each value of a 16-bit field."""
    value = _shared(batch, at, 2)
    return Counter(_numbers(batch, at, 2)) if value is None else {value: len(batch) // SIZE}


def _numbers(batch: Batch, at: int, width: int) -> tuple[int, ...]:
    return struct.unpack(f">{count(batch)}{_CODES[width]}", column(batch, at, width).tobytes())


def group(batch: Batch, at: int, width: int) -> Iterable[tuple[int, Batch]]:
    """The packets by the value of one field, in their order."""
    if not batch:
        return ()
    value = _shared(batch, at, width)
    return _split(batch, _numbers(batch, at, width)) if value is None else ((value, batch),)


def route(batch: Batch, at: int, table: Mapping[int, T]) -> Iterable[tuple[T | None, Batch]]:
    """The packets by a 16-bit field's entry in a table. It cuts the batch only if those differ."""
    if not batch:
        return ()
    if (value := _shared(batch, at, 2)) is not None:
        return ((table.get(value), batch),)
    numbers = _numbers(batch, at, 2)
    if len(entries := set(map(table.get, set(numbers)))) == 1:
        return ((entries.pop(), batch),)
    return _split(batch, list(map(table.get, numbers)))


def _split(batch: Batch, keys: Sequence[T]) -> list[tuple[T, Batch]]:
    parts: dict[T, list[bytes]] = {key: [] for key in dict.fromkeys(keys)}
    for key, packet in zip(keys, cut(batch, 0, SIZE, SIZE), strict=True):
        parts[key].append(packet)
    return [(key, join(part)) for key, part in parts.items()]


@lru_cache(maxsize=512)
def _cutter(at: int, width: int, stride: int, pieces: int) -> struct.Struct:
    return struct.Struct(f"{at}x{width}s{stride - at - width}x" * pieces)


def cut(
    buffer: bytearray | memoryview, at: int, width: int, stride: int, pieces: int = -1
) -> list[bytes]:
    """`width` bytes at `at` from each of the first `pieces` strides, sliced in C."""
    pieces = len(buffer) // stride if pieces < 0 else pieces
    result: list[bytes] = []
    for start in range(0, pieces, 64):  # 64 at a time bounds the cache of formats
        cutter = _cutter(at, width, stride, min(64, pieces - start))
        result += cutter.unpack_from(buffer, start * stride)
    return result


def wrap(data: bytearray, head: bytes, packets: int) -> Batch:
    """So many full packets, each with this head. One join puts it between the pieces."""
    pieces, end = cut(data, 0, width := END_AT - len(head), width, packets), bytes([END])
    pieces[0] = head + pieces[0]
    pieces[-1] += end
    return bytearray(end + head).join(pieces)


def counters(first: int, length: int) -> bytes:
    """`length` consecutive 32-bit counters, as they stand on the wire."""
    first %= WRAP
    numbers = range(first, first + length)
    return struct.pack(f">{length}I", *(numbers if numbers.stop <= WRAP else _wrapped(numbers)))


def _wrapped(numbers: range) -> list[int]:
    return [number % WRAP for number in numbers]


def number(batch: Batch, at: int, first: int) -> None:
    """Write consecutive counters into a field of every packet."""
    if len(batch) == SIZE:
        batch[at : at + 4] = (first % WRAP).to_bytes(4)
    else:
        column(batch, at, 4)[:] = memoryview(counters(first, count(batch))).cast("I")


def is_numbered(batch: Batch, at: int, first: int) -> bool:
    if len(batch) == SIZE:
        return int.from_bytes(batch[at : at + 4]) == first % WRAP
    return column(batch, at, 4).tobytes() == counters(first, count(batch))


def mark(batch: Batch, probability: float, draw: Callable[[], float]) -> None:
    for at in range(CONTROL_AT, len(batch), SIZE):
        if draw() < probability:
            batch[at] |= MARK


def count_marks(batch: Batch) -> int:
    return batch[CONTROL_AT::SIZE].translate(_MARKED).count(1)


def after_last_control(batch: Batch) -> int:
    """How many packets follow the last one that is not data."""
    return count(batch) - 1 - batch[TYPE_AT::SIZE].translate(_NOT_DATA).rfind(1)
