"""Text that is written by a thread, so that a full pipe or a slow disk never holds up a packet."""

import io
import os
import signal
import threading
from collections import deque
from collections.abc import Callable
from select import select

MAX_WAITING = 16_384  # writes; beyond this the oldest are dropped, so a summary is the last to go
DRAIN_TIMEOUT = 0.5  # seconds without progress, after which what is waiting is given up


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    while data:
        select([], [descriptor], [])  # another program may have made it non-blocking
        data = data[os.write(descriptor, data) :]


class Writer(io.TextIOBase):
    def __init__(self, descriptor: int, encoding: str = "utf-8") -> None:
        self.error: OSError | None = None  # of the latest write
        self.on_error: Callable[[OSError], object] = lambda error: None  # once for a run of them
        self._descriptor, self._encoding = descriptor, encoding
        self._waiting = deque[bytes](maxlen=MAX_WAITING)
        self._changed, self._writing = threading.Condition(), False
        threading.Thread(target=self._run, daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._encoding

    def fileno(self) -> int:
        return self._descriptor

    def isatty(self) -> bool:
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        data = str.encode(text, self._encoding, "backslashreplace")
        with self._changed:
            self._waiting.append(data)
            self._changed.notify_all()
        return len(text)

    def drain(self) -> None:
        """Wait for as long as the reader keeps taking what was written."""
        with self._changed:
            while (self._waiting or self._writing) and self._changed.wait(DRAIN_TIMEOUT):
                pass

    def _run(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # they are for the program
        while True:
            with self._changed:
                self._writing = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting)
                pieces = [self._waiting.popleft() for _ in range(min(len(self._waiting), 16))]
                self._writing = True
            try:
                write_all(self._descriptor, b"".join(pieces))
                self.error = None
            except OSError as error:
                earlier, self.error = self.error, error
                if earlier is None:
                    self.on_error(error)
