"""Linux's recvmmsg and sendmmsg, which Python lacks: many datagrams a call, with no offload.

The headers are built once. A call's results are then read a column at a time, as batches are.
"""

import ctypes
import mmap
import socket
import struct
from functools import lru_cache
from itertools import groupby
from typing import Any

from protocol.wire.batch import cut

Ancillary = list[tuple[int, int, bytes]]
Read = tuple[bytes, int, Ancillary, Any]  # like datagrams, the size of each, their notes and sender

# A slot holds a merged batch, and pages that are not used cost nothing. Slots that were a power of
# two apart would compete for the same lines of the cache.
MESSAGES, SLOT = 64, (1 << 16) + 1088
_NAME, _NOTES = 32, 96  # bytes
# mmsghdr: name and its length, iovec and their number, notes and their length, flags, bytes moved.
_HEADER, _VECTOR, _NOTE = struct.Struct("PIPNPNi0PI0P"), struct.Struct("PN"), struct.Struct("Nii")
_RESULT, _RESULT_AT = struct.Struct("Ni0PI"), struct.calcsize("PIPNP")
_libc = ctypes.CDLL(None)


def _address_of(buffer: bytearray | mmap.mmap) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(buffer))


class Messages:
    def __init__(self, sock: socket.socket) -> None:
        self._socket, self._slots = sock, mmap.mmap(-1, MESSAGES * SLOT, mmap.MAP_PRIVATE)
        self._labels = bytearray(MESSAGES * (_NAME + _NOTES))  # each one's name, then its notes
        self._vectors = bytearray(2 * MESSAGES * _VECTOR.size)  # to receive, then to send
        self._headers = bytearray(MESSAGES * _HEADER.size)
        self._at = ctypes.c_void_p(_address_of(self._headers))
        self._receiving = b""
        for n in range(MESSAGES):
            name = _address_of(self._labels) + n * (_NAME + _NOTES)
            vector = self._point(n, n * SLOT, SLOT)
            self._receiving += _HEADER.pack(name, _NAME, vector, 1, name + _NAME, _NOTES, 0, 0)
        self._size, self._sending = 0, dict[tuple[int, int], bytes]()

    def _point(self, vector: int, at: int, size: int) -> int:
        _VECTOR.pack_into(self._vectors, vector * _VECTOR.size, _address_of(self._slots) + at, size)
        return _address_of(self._vectors) + vector * _VECTOR.size

    def receive(self) -> tuple[list[Read], bool]:
        """Also says whether more may be waiting."""
        self._headers[:] = self._receiving
        number = max(_libc.recvmmsg(self._socket.fileno(), self._at, MESSAGES, 0, None), 0)
        labels = cut(self._labels, 0, _NAME + _NOTES, _NAME + _NOTES, number)
        results = cut(self._headers, _RESULT_AT, _RESULT.size, _HEADER.size, number)
        reads, slots = [], memoryview(self._slots)
        for (label, result), run in groupby(zip(labels, results, strict=True)):
            (noted, _, size), length = _RESULT.unpack(result), len(list(run))
            data, slots = b"".join(cut(slots, 0, size, SLOT, length)), slots[length * SLOT :]
            read = data, size, *_read_label(label[: _NAME + noted])
            reads += [read] * (1 if size else length)  # empty ones could not be counted otherwise
        return reads, number == MESSAGES

    def send(self, data: memoryview, size: int, notes: Ancillary, target: tuple[str, int]) -> int:
        """Returns how many bytes went. If none did, `sendmsg` will say why."""
        try:
            name = _pack_name(target)
        except OSError:
            return 0
        note = b"".join(map(_pack_note, notes))
        if size != self._size:
            self._size = size
            for n in range(MESSAGES):
                self._point(MESSAGES + n, n * size, size)
        if (shape := (len(name), len(note))) not in self._sending:
            label, vectors = _address_of(self._labels), _address_of(self._vectors)
            self._sending[shape] = b"".join(
                _HEADER.pack(label, len(name), vector, 1, label + _NAME, len(note), 0, 0)
                for n in range(MESSAGES)
                for vector in [vectors + (MESSAGES + n) * _VECTOR.size]
            )
        number = min(len(data) // size, MESSAGES)
        self._headers[:] = self._sending[shape]
        self._labels[: _NAME + len(note)] = name.ljust(_NAME, b"\0") + note
        self._slots[: number * size] = data[: number * size]
        sent: int = _libc.sendmmsg(self._socket.fileno(), self._at, number, 0)
        return max(sent, 0) * size


@lru_cache(maxsize=1024)
def _read_label(label: bytes) -> tuple[Ancillary, Any]:
    (family,), port = struct.unpack_from("H", label), int.from_bytes(label[2:4])
    sender: Any = socket.inet_ntoa(label[4:8]), port
    if family == socket.AF_INET6:
        scope = struct.unpack_from("I", label, 24)
        sender = socket.inet_ntop(family, label[8:24]), port, int.from_bytes(label[4:8]), *scope
    notes, at = [], _NAME
    while at < len(label):
        length, level, kind = _NOTE.unpack_from(label, at)
        notes.append((level, kind, label[at + _NOTE.size : at + length]))
        at += socket.CMSG_SPACE(length - _NOTE.size)
    return notes, sender


@lru_cache(maxsize=1024)
def _pack_name(target: tuple[str, int]) -> bytes:
    family = socket.AF_INET6 if ":" in target[0] else socket.AF_INET
    head = struct.pack("H", family) + target[1].to_bytes(2)
    host = socket.inet_pton(family, target[0])
    return head + (host + bytes(8) if family == socket.AF_INET else bytes(4) + host + bytes(4))


def _pack_note(note: tuple[int, int, bytes]) -> bytes:
    level, kind, data = note
    packed = _NOTE.pack(socket.CMSG_LEN(len(data)), level, kind) + data
    return packed.ljust(socket.CMSG_SPACE(len(data)), b"\0")
