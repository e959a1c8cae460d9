"""What a transfer sends: a file, a pipe or a command's output. The methods may block."""

import hashlib
import os
import signal
import stat
import subprocess
import time
from contextlib import suppress
from select import select

from ofc.services.frames import READ_BYTES, Frame, frame
from protocol.errors import OfcError
from protocol.io.files import blame

APPEND_TIME = 0.1  # seconds: an append dates a file a moment before it lengthens it
STOP_TIME = 1.0  # seconds that a command has to end by itself


class Input:
    size: int | None = None

    def __init__(self, descriptor: int, name: str) -> None:
        self.digest, self.bytes_done = hashlib.sha256(), 0
        self._descriptor, self._name = descriptor, name

    def read(self) -> bytes:
        """The next frame, or nothing at the end."""
        with blame(f"read {self._name}"):
            select([self._descriptor], [], [])
            data = os.read(self._descriptor, READ_BYTES)
        self.digest.update(data)
        self.bytes_done += len(data)
        return frame(Frame.DATA, data=data) if data else b""

    def verify(self) -> None:
        """Raise `OfcError` if what was read is not the whole input."""

    def close(self) -> None:
        """Stop whatever produces the input."""


class FileInput(Input):
    """A regular file may grow at its end while it is sent. Any other change fails the transfer."""

    def __init__(self, name: str) -> None:
        self._path = None if name == "-" else name
        name = "standard input" if name == "-" else name
        with blame(f"read {name}"):
            # Not blocking, or a named pipe with no writer yet would hold up everything.
            flags = os.O_RDONLY | os.O_NONBLOCK
            super().__init__(0 if self._path is None else os.open(self._path, flags), name)
            self._opened = self._latest = os.fstat(self._descriptor)
            if stat.S_ISDIR(self._opened.st_mode):
                raise OfcError(
                    f"cannot read {name}: it is a folder; send it with `-- tar c {name}`"
                )
            os.read(self._descriptor, 0)  # this fails if it is not open for reading
            if stat.S_ISREG(self._opened.st_mode):
                self._start = os.lseek(self._descriptor, 0, os.SEEK_CUR)
                self.size = self._opened.st_size - self._start

    def read(self) -> bytes:
        self._check_status()
        return super().read()

    def _changed(self, how: str) -> OfcError:
        return OfcError(f"{self._name} was {how} while it was being sent; send it again")

    def _check_status(self) -> None:
        if self.size is None:
            return
        before, status = self._latest, os.fstat(self._descriptor)
        if status.st_size == before.st_size and status.st_mtime_ns != before.st_mtime_ns:
            time.sleep(APPEND_TIME)
            if (status := os.fstat(self._descriptor)).st_size == before.st_size:
                raise self._changed("changed")
        if status.st_size < before.st_size:
            raise self._changed("truncated")
        self._latest = status

    def verify(self) -> None:
        self._check_status()
        if self.size is None or self._latest.st_ctime_ns == self._opened.st_ctime_ns:
            return
        with blame(f"read {self._name}"):
            if self._path and not os.path.samestat(os.stat(self._path), self._opened):
                raise self._changed("replaced")
            # Growth hides any other change from the file's status, so read it again.
            again, end = hashlib.sha256(), self._start + self.bytes_done
            for at in range(self._start, end, READ_BYTES):
                again.update(os.pread(self._descriptor, min(READ_BYTES, end - at), at))
        if again.digest() != self.digest.digest():
            raise self._changed("changed")


class CommandInput(Input):
    """A command's standard output, which is whole only if the command succeeds."""

    def __init__(self, command: list[str]) -> None:
        with blame(f"run {command[0]}"):
            self._process = subprocess.Popen(command, stdout=subprocess.PIPE)
        assert self._process.stdout
        super().__init__(self._process.stdout.fileno(), command[0])

    def verify(self) -> None:
        if (code := self._process.wait()) > 0:
            raise OfcError(f"{self._name} exited with {code}, so its output is not whole")
        if code < 0:
            raise OfcError(
                f"{self._name} died ({signal.strsignal(-code)}), so its output is not whole"
            )

    def close(self) -> None:
        self._process.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(STOP_TIME)
        self._process.kill()
