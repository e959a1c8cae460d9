"""TCP offload on a TUN device: one read or write moves up to 64 kB, behind a virtio header.

Only packets that fit the MTU cross the network, so a loss costs no more than without offload.
Summing their bytes would cost more than all the rest. So a plain TCP packet crosses with the sum
of its pseudo-header in place of its checksum, and the far kernel finishes that if it must.
"""

import struct
from collections.abc import Iterator
from itertools import count, takewhile
from operator import eq, itemgetter

from protocol.wire.packet import WRAP

# Flags, kind of segments, length of the headers, of a segment, where the sum starts, and its field.
HEADER = struct.Struct("BBHHHH")
_NEEDS_CHECKSUM, _SEGMENTS_OF = 1, {4: 1, 6: 4}  # by IP version
_TCP, _DONT_FRAGMENT, _LARGEST = 6, b"\x40\0", 0xFFFF
_SEQUENCE, _DATA_OFFSET, _FLAGS, _CHECKSUM, _TCP_HEADER = 4, 12, 13, 16, 20
_FIN_AND_PUSH = 0x09


def split(frame: bytes) -> list[bytes]:
    """The IP packets in what a read gave."""
    flags, _, _, mss, start, field = HEADER.unpack_from(frame)
    packet = frame[HEADER.size :]
    if not flags & _NEEDS_CHECKSUM:
        return [packet]
    packets = _segments(packet, start, mss) if mss else [packet]
    if _plain_tcp_start(packet):
        return packets
    return [_completed(each, start, field, number) for number, each in enumerate(packets)]


def merge(packets: list[bytes]) -> list[bytes]:
    """What to write. Segments that follow each other, and are otherwise alike, become one."""
    runs, at = list[list[bytes]](), 0
    awaited: dict[int, list[bytes]] = {}  # by the next segment's headers, read as one number
    while at < len(packets):
        start = _plain_tcp_start(packet := packets[at])
        headers = int.from_bytes(packet[: (end := start and _data_start(packet, start))])
        if (run := awaited.pop(headers, None)) is None:
            runs.append(run := [])
        taken = 1
        if step := _step(packet, start, end):
            room = max((_LARGEST - end) // (len(packet) - end) - len(run), 1)
            if (taken := _streak(packets[at : at + room], end, count(headers, step))) < room:
                awaited[headers + taken * step] = run
        run += packets[at : (at := at + taken)]
    return list(map(_frame, runs))


def _streak(packets: list[bytes], end: int, wanted: Iterator[int]) -> int:
    """How many in a row have the `wanted` headers. The loop runs in C, which halves its cost."""
    headers = map(int.from_bytes, map(itemgetter(slice(end)), packets))
    return sum(takewhile(bool, map(eq, headers, wanted)))


def _step(packet: bytes, start: int, end: int) -> int:
    """0 if no segment may be merged with this one."""
    after = start + _SEQUENCE + 4
    if not (start and end < len(packet) and _is_unfinished(packet, start)):
        return 0
    may_wrap = int.from_bytes(packet[after - 4 : after]) + _LARGEST >= WRAP
    return 0 if may_wrap else len(packet) - end << 8 * (end - after)


def _frame(run: list[bytes]) -> bytes:
    start = _plain_tcp_start(first := run[0])
    if not (start and _is_unfinished(first, start)):
        return bytes(HEADER.size) + first
    end = _data_start(first, start)
    if len(run) == 1:
        return HEADER.pack(_NEEDS_CHECKSUM, 0, 0, 0, start, _CHECKSUM) + first
    kind, mss = _SEGMENTS_OF[first[0] >> 4], len(first) - end
    header = HEADER.pack(_NEEDS_CHECKSUM, kind, end, mss, start, _CHECKSUM)
    data = map(itemgetter(slice(end, None)), run)
    return b"".join([header, _resized(first, start, len(run) * mss), *data])


def _plain_tcp_start(packet: bytes) -> int:
    """0 unless TCP follows a bare IP header, and nothing may cut the packet into fragments."""
    if packet[0] == 0x45:
        start = 20 if packet[6:8] == _DONT_FRAGMENT and packet[9] == _TCP else 0
    else:
        start = 40 if packet[0] >> 4 == 6 and packet[6] == _TCP else 0
    is_whole = len(packet) >= start + _TCP_HEADER and packet[start + _DATA_OFFSET] >= 0x50
    return start if is_whole else 0


def _data_start(packet: bytes, start: int) -> int:
    return start + 4 * (packet[start + _DATA_OFFSET] >> 4)


def _is_unfinished(packet: bytes, start: int) -> bool:
    addresses = int.from_bytes(packet[12 if start == 20 else 8 : start])
    field = int.from_bytes(packet[start + _CHECKSUM : start + _CHECKSUM + 2])
    return (addresses + _TCP + len(packet) - start - field) % 0xFFFF == 0


def _add(header: bytearray, at: int, amount: int, modulus: int = 0xFFFF) -> None:
    """To a 16-bit field, by default as checksums do."""
    header[at : at + 2] = ((int.from_bytes(header[at : at + 2]) + amount) % modulus).to_bytes(2)


def _resized(packet: bytes, start: int, size: int) -> bytearray:
    """Its headers, for another size of data."""
    header = bytearray(packet[: _data_start(packet, start)])
    growth = len(header) + size - len(packet)
    _add(header, start + _CHECKSUM, growth)
    if header[0] >> 4 == 4:
        _add(header, 2, growth, 1 << 16)
        _add(header, 10, -growth)
    else:
        _add(header, 4, growth, 1 << 16)
    return header


def _segments(packet: bytes, start: int, mss: int) -> list[bytes]:
    end, at = _data_start(packet, start), start + _SEQUENCE
    *places, last = range(end, len(packet), mss)
    origin = int.from_bytes(packet[at : at + 4]) - end
    header, tail = _resized(packet, start, mss), _resized(packet, start, len(packet) - last)
    header[start + _FLAGS] &= ~_FIN_AND_PUSH
    tail[at : at + 4] = ((origin + last) % WRAP).to_bytes(4)
    before, after = bytes(header[:at]), bytes(header[at + 4 :])
    return [
        *(before + ((origin + n) % WRAP).to_bytes(4) + after + packet[n : n + mss] for n in places),
        bytes(tail) + packet[last:],
    ]


def _completed(packet: bytes, start: int, field: int, number: int) -> bytes:
    """With its checksum. It may be fragmented, so in IPv4 each segment needs an id of its own."""
    whole, total = bytearray(packet), int.from_bytes(packet[start:] + bytes(len(packet) % 2))
    whole[start + field : start + field + 2] = (0xFFFF - total % 0xFFFF).to_bytes(2)
    if number and packet[0] >> 4 == 4:
        _add(whole, 4, number)
        _add(whole, 10, -number)
    return bytes(whole)
