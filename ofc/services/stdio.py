"""Standard input and output as one connection of a TCP tunnel."""

import os
import socket
import stat
from contextlib import suppress

import trio

from protocol.io.writer import write_all


class Stdio:
    """The descriptors stay blocking, as other programs may share them."""

    async def receive_some(self, max_bytes: int) -> bytes:
        try:
            with suppress(PermissionError):  # a file is always ready, and cannot be waited for
                await trio.lowlevel.wait_readable(0)
            return os.read(0, max_bytes)
        except OSError as error:
            raise trio.BrokenResourceError from error

    async def send_all(self, data: bytearray) -> None:
        try:
            await trio.to_thread.run_sync(write_all, 1, memoryview(data), abandon_on_cancel=True)
        except OSError as error:
            raise trio.BrokenResourceError from error

    async def send_eof(self) -> None:
        # Closing a socket would not do, as standard input may be the same one.
        with suppress(OSError):
            if stat.S_ISSOCK(os.fstat(1).st_mode):
                with socket.socket(fileno=os.dup(1)) as sock:
                    sock.shutdown(socket.SHUT_WR)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)

    def finish(self, whole: bool) -> None:
        """The exit code says whether it was whole."""
