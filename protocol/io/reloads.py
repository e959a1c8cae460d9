"""Reloading a running node: by SIGHUP, or by `ofc reload`, which also hears the outcome.

That command cannot find the node by its port, as the new file may be bad or give another. So each
node listens on an abstract Unix socket whose name comes from its file's path. The connection is
the request, and the answer is one line: empty, or why the file was refused.
"""

import logging
import os
import re
import secrets
import signal
import socket
import struct
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import trio

from protocol.errors import BadInput, OfcError, sanitize
from protocol.io.config import operators_of
from protocol.wire.label import tag

log = logging.getLogger("ofc")

START_TIME, ANSWER_TIME = 5.0, 60.0  # seconds for a node that is starting, and for a large file
_CREDENTIALS = struct.Struct("iII")  # process, account and group


def _tags(path: Path) -> tuple[int, int]:
    """Two, since a symbolic link in the path may since have been pointed elsewhere."""
    return tag(repr(os.path.abspath(path))), tag(repr(os.path.realpath(path)))


def _account(sock: trio.socket.SocketType) -> int:
    peer = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(peer)[1])


class Reloads:
    def __init__(self, path: Path, node: str, listen: bool = True) -> None:
        """Requests wait from now on, as SIGHUP does."""
        self._path, self._turn = path, trio.Lock()
        self._socket: socket.socket | None = None
        if listen:
            # The random end keeps another user from taking the name first.
            parts = *_tags(path), tag(node), secrets.randbits(64)
            with suppress(OSError):  # not Linux
                sock = socket.socket(socket.AF_UNIX)
                sock.bind("\0ofc-reload/" + "/".join(map(str, parts)))
                sock.listen()
                self._socket = sock

    async def serve(self, reload: Callable[[], Awaitable[None]]) -> None:
        """`reload` raises `OfcError` if it keeps the old file."""
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            async with trio.open_nursery() as nursery:
                if self._socket:
                    nursery.start_soon(self._answer, self._socket, reload)
                async for _ in hangups:
                    await self.attempt(reload)

    async def attempt(self, reload: Callable[[], Awaitable[None]]) -> bytes:
        """Returns the answer: a line that is empty, or says why the file was refused."""
        async with self._turn:
            try:
                await reload()
            except OfcError as error:
                log.error("the old network file stays in force: %s", error)
                return sanitize(str(error)).encode()[:4000] + b"\n"
        return b"\n"

    async def _answer(self, sock: socket.socket, reload: Callable[[], Awaitable[None]]) -> NoReturn:
        with trio.socket.from_stdlib_socket(sock) as listener:
            while True:
                try:
                    caller, _ = await listener.accept()
                except OSError:  # out of descriptors
                    await trio.sleep(0.1)
                    continue
                with caller:
                    if _account(caller) in operators_of(self._path):
                        answer = await self.attempt(reload)
                        with suppress(OSError):
                            await caller.send(answer)


async def ask_to_reload(path: Path, node: str | None) -> None:
    """Ask the programs on this host that run from a file. Raises unless they all take it."""
    answers: list[bytes] = []

    async def ask(name: str) -> None:
        with trio.socket.socket(socket.AF_UNIX) as sock:
            try:
                await sock.connect("\0" + name)
            except OSError:  # it has just ended
                return
            if os.geteuid() not in operators_of(path, _account(sock)):
                return
            answer = b""
            with suppress(OSError), trio.move_on_after(ANSWER_TIME):
                answer = await sock.recv(4096)
            answers.append(answer)

    give_up = trio.current_time() + START_TIME
    while not answers:
        if trio.current_time() > give_up:
            which = f"node {node} does not run" if node else "no node runs"
            raise OfcError(f"{which} from {path} on this host, or this account may not reload it")
        async with trio.open_nursery() as nursery:
            for name in _listeners(path, node):
                nursery.start_soon(ask, name)
        await trio.sleep(0 if answers else 0.1)
    if refusal := max(answers, key=len).decode(errors="replace").strip():
        raise BadInput(f"the old network file stays in force: {refusal}")
    if not all(answers):
        raise OfcError("the node did not say whether it took the file; see its log")


def _listeners(path: Path, node: str | None) -> set[str]:
    table, (given, real) = Path("/proc/net/unix").read_text(errors="replace"), _tags(path)
    which = tag(node) if node else r"\d+"
    return {*re.findall(rf" @(ofc-reload/(?:{given}/\d+|\d+/{real})/{which}/\d+)$", table, re.M)}
