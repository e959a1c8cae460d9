"""The daemon's driver. It has a thread to itself, in which only the router runs.

A bare `select` wakes some 70 us sooner than a turn of trio's loop does. Trio keeps the slow work,
and hands each result over as a callback.
"""

import gc
import math
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from select import select
from typing import TypeVar

import trio

from ofcd.sockets import Sockets
from protocol.bucket import Bucket
from protocol.io.driver import Driver
from protocol.machine import LATE, Machine
from protocol.wire.packet import SIZE, STALE
from protocol.wire.sealed import Sealed

T = TypeVar("T")
SHORTEST_WAIT = 0.001  # so that a queue leaves in batches
# Waking costs as much as some fifty packets do. So a busy daemon rests, and lets a batch gather.
WAKES_PER_SECOND, SAVED_WAKES = 600, 12
FULL_BATCH, SHORTEST_REST = 96 * SIZE, 0.0002  # bytes, and seconds
KEPT = 0.75  # of the recent rate at each wake, which says how long a batch takes to gather
# Forwarding waits for the garbage collector. Young objects pile up unnoticed while each replaces
# an older one, so they are collected often. A walk over all of them comes about once an hour,
# so whatever comes and goes, as links and flows do, must not be in a cycle of references.
COLLECTION_GAP, YOUNG_COLLECTIONS = 0.05, 72_000


class Forwarder(Driver):
    def __init__(self, machine: Machine, sockets: Sockets) -> None:
        super().__init__(machine, sockets.send)
        self.on_late: Callable[[float], object] = lambda since: None
        self._sockets, self._awake_since = sockets.by_descriptor, 0.0
        self._streams = sockets.streams
        self._callbacks = deque[Callable[[], object] | None]()
        self._wakeup_send, self._wakeup_receive = socket.socketpair()
        self._wakeup_send.setblocking(False)

    def call(self, callback: Callable[[], object] | None) -> None:
        """Have the thread do something between batches, or with None end."""
        self._callbacks.append(callback)
        with suppress(OSError):  # it has been woken enough, or has ended
            self._wakeup_send.send(b"!")

    async def ask(self, question: Callable[[], T]) -> T:
        """Have the thread work something out between batches."""
        answers, answer = trio.open_memory_channel[T](1)
        token = trio.lowlevel.current_trio_token()
        self.call(lambda: token.run_sync_soon(answers.send_nowait, question()))
        return await answer.receive()

    async def run(self) -> None:
        with self._wakeup_send, self._wakeup_receive:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(trio.to_thread.run_sync, self._loop)
                try:
                    await trio.sleep_forever()
                finally:
                    self.call(None)

    def step(self) -> None:
        """The machine notes when it gave a packet out. Tell it if that was long before it left."""
        super().step()
        since, self._awake_since = self._awake_since, self._clock()
        if self._awake_since > since + LATE:
            self.on_late(since)

    def _discard(self) -> None:
        for sock, _ in self._sockets.values():
            for batch, _ in sock.receive(sock.buffer_bytes // SIZE):
                data, size = batch if isinstance(batch, Sealed) else (batch, SIZE)
                sock.drops["stale"] += math.ceil(len(data) / size)

    def _read_stream(self, descriptor: int) -> int:
        size = 0
        for sealed, sender in self._streams.receive(descriptor):
            size += len(sealed.data)
            waited = self._streams.waited
            if waited > STALE:
                self._streams.drops["stale"] += math.ceil(len(sealed.data) / sealed.size)
            else:
                self._machine.receive(sealed, sender, self._clock(), partial(float, waited))
        return size

    def _run_callbacks(self) -> bool:
        """False if the thread is to end."""
        self._wakeup_receive.recv(4096)
        while self._callbacks:
            if (callback := self._callbacks.popleft()) is None:
                return False
            callback()
        return True

    def _loop(self) -> None:
        sockets, wakeup = self._sockets, self._wakeup_receive.fileno()
        readers, writers = self._streams.readers, self._streams.writers
        wakes = Bucket(WAKES_PER_SECOND, SAVED_WAKES, before := self._clock())
        seconds = bytes_read = 0.0  # of late
        woken = before
        gc.freeze()
        gc.set_threshold(*gc.get_threshold()[:2], YOUNG_COLLECTIONS)
        while True:
            wait, size = self._machine.deadline - self._clock(), 0
            wait = max(wait, SHORTEST_WAIT * (wait > -math.inf))
            found, free, _ = select([*sockets, *readers, wakeup], [*writers], (), wait)
            if (now := self._clock()) > woken + STALE:  # this process has been held up
                self._discard()
            woken = self._awake_since = now
            for ready in found:
                if ready in sockets:
                    size += self._drain(*sockets[ready])
                elif ready != wakeup:
                    size += self._read_stream(ready)
                elif not self._run_callbacks():
                    return
            for connection in filter(None, map(writers.get, free)):
                self._streams.flush(connection)
            self.step()
            if (now := self._clock()) // COLLECTION_GAP != before // COLLECTION_GAP:
                gc.collect(1)
            seconds, bytes_read = KEPT * seconds + now - before, KEPT * bytes_read + size
            before = now
            if not wakes.take(1, now) and size < FULL_BATCH and self._machine.deadline > -math.inf:
                rest = min(wakes.ready() - now, FULL_BATCH * seconds / (bytes_read or 1))
                time.sleep(max(rest, SHORTEST_REST))
                wakes.take(1, self._clock())
