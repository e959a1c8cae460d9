"""The frames in which files and TCP tunnels use a stream."""

from collections.abc import AsyncIterator
from enum import IntEnum

import construct as c
import trio

from protocol.wire.packet import layout

FRAME = c.Struct("kind" / c.Int8ub, "channel" / c.Int32ub, "length" / c.Int32ub)
_FRAME = layout(FRAME)
READ_BYTES = 1 << 20


class Frame(IntEnum):
    # `length` bytes follow these two.
    DATA = 0
    DIGEST = 1
    # Nothing follows these. For CREDIT, `length` is how much more may be sent.
    OPEN = 2
    END = 3
    RESET = 4
    CREDIT = 5


def frame(kind: Frame, channel: int = 0, data: bytes | bytearray = b"", length: int = 0) -> bytes:
    return _FRAME.pack(kind, channel, length or len(data)) + data


class Frames:
    """Yields kind, channel, length and data. A frame's data comes in pieces, as it arrives."""

    def __init__(self, stream: trio.abc.ReceiveStream) -> None:
        self._stream, self._view = stream, memoryview(b"")
        self._kind = self._channel = self._left = 0

    def __aiter__(self) -> AsyncIterator[tuple[int, int, int, memoryview]]:
        return self

    async def __anext__(self) -> tuple[int, int, int, memoryview]:
        length = 0
        if not self._left:
            await self._fill(_FRAME.size)
            self._kind, self._channel, length = _FRAME.unpack_from(self._view)
            self._view = self._view[_FRAME.size :]
            self._left = length if self._kind <= Frame.DIGEST else 0
        await self._fill(min(self._left, 1))
        piece, self._view = self._view[: self._left], self._view[self._left :]
        self._left -= len(piece)
        return self._kind, self._channel, length, piece

    async def _fill(self, wanted: int) -> None:
        while len(self._view) < wanted:
            if not (more := await self._stream.receive_some(READ_BYTES)):
                raise StopAsyncIteration
            self._view = memoryview(bytes(self._view) + more if self._view else more)
