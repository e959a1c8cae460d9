"""Files and pipes. The source sends data and then its digest; the sink answers once all is written.

Reading, writing and hashing happen in threads, so a slow disk or pipe never holds up the probes.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import trio

from ofc.services.frames import Frame, Frames, frame
from ofc.services.inputs import Input
from ofc.services.outputs import Output
from ofc.stream import Stream
from protocol.errors import OfcError

T = TypeVar("T")
CONFIRMED = b"written"


async def _in_thread(function: Callable[[], T]) -> T:
    return await trio.to_thread.run_sync(function, abandon_on_cancel=True)


async def send(stream: Stream, source: Input) -> None:
    ahead, frames = trio.open_memory_channel[bytes](2)

    async def read() -> None:
        with ahead:
            while data := await _in_thread(source.read):
                await ahead.send(data)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read)
        async for data in frames:
            await stream.send_all(data)
    await _in_thread(source.verify)
    await stream.send_all(frame(Frame.DIGEST, data=source.digest.digest()))
    await stream.send_eof()
    if await stream.receive_some() != CONFIRMED:
        raise OfcError(f"{stream.peer} did not confirm the transfer")


async def receive(stream: Stream, output: Output) -> None:
    digest = b""
    async for kind, _, _, data in Frames(stream):
        if kind == Frame.DATA and not digest:
            await _in_thread(partial(output.write, data))
        else:
            digest = (digest + data)[:64] or b"?"
    if digest != output.digest.digest():
        raise OfcError("the data does not match its digest; send it again")
    await _in_thread(output.sync)
    await trio.to_thread.run_sync(output.commit)  # never abandoned, as it may write in place


async def confirm(stream: Stream) -> None:
    """The output is whole whether or not the source is still there to hear it."""
    with suppress(trio.BrokenResourceError):
        await stream.send_all(CONFIRMED)
        await stream.aclose()
