"""Reloading a running node: by SIGHUP, or by `ofc reload`, which also hears the outcome.

That command cannot find the node by its port, as the new file may be bad or give another. So each
node listens on an abstract Unix socket whose name comes from its file's path. The connection is
the request. The answer's first line is empty, or says why the file was refused; warnings follow.

A second socket takes a text, and answers whether the node would take that as its file. Whoever is
about to replace the file asks there first, so the disk never has one that would stop a start. That
socket's name ends with the daemon's address, which the file may no longer tell.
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

from protocol.errors import BadInput, OfcError, error_context, sanitize
from protocol.io.config import operators_of
from protocol.network.model import Node
from protocol.parsing.document import MAX_FILE_BYTES
from protocol.units import Address, format_address, parse_address
from protocol.wire.label import tag

log = logging.getLogger("ofc")

START_TIME, ANSWER_TIME = 5.0, 60.0  # seconds for a node that is starting, and for a large file
ANSWER_BYTES = 4096  # which a pipe or a socket passes in one piece
KEPT = "the old network file stays in force"
_CREDENTIALS = struct.Struct("iII")  # process, account and group

# Each raises `OfcError` to refuse the file. A reload returns its warnings.
Reload = Callable[[], Awaitable[list[str]]]
Check = Callable[[str], Awaitable[object]]


def _tags(path: Path) -> tuple[int, int]:
    """Two, since a symbolic link in the path may since have been pointed elsewhere."""
    return tag(repr(os.path.abspath(path))), tag(repr(os.path.realpath(path)))


def _account(sock: trio.socket.SocketType) -> int:
    peer = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(peer)[1])


def _spell_answer(*lines: str) -> bytes:
    return "\n".join(map(sanitize, lines)).encode()[: ANSWER_BYTES - 1] + b"\n"


def read_answer(answer: bytes | bytearray) -> list[str]:
    """Its warnings. Raises if it is a refusal."""
    refusal, *warnings = answer.decode(errors="replace").split("\n")
    if refusal:
        raise BadInput(refusal)
    return [*filter(None, warnings)]


class Reloads:
    def __init__(self, path: Path, node: Node, listen: bool = True) -> None:
        """Requests wait from now on, as SIGHUP does."""
        self._path, self._turn = path, trio.Lock()
        self.checked = ""  # the last text that has passed
        self._sockets: dict[str, socket.socket] = {}
        # The random end keeps another user from taking the name first.
        parts = *_tags(path), tag(node.name), secrets.randbits(64)
        ends = {"check": f"/{format_address(node.local_address)}", "reload": ""}
        for verb, end in ends.items() if listen else ():
            with suppress(OSError):  # not Linux
                sock = socket.socket(socket.AF_UNIX)
                sock.bind(f"\0ofc-{verb}/" + "/".join(map(str, parts)) + end)
                sock.listen()
                self._sockets[verb] = sock

    async def serve(self, reload: Reload, check: Check) -> None:
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
            async with trio.open_nursery() as nursery:
                for verb, sock in self._sockets.items():
                    nursery.start_soon(self._answer, sock, verb, reload, check)
                async for _ in hangups:
                    await self.attempt(reload)

    async def attempt(self, reload: Reload) -> bytes:
        """Returns the answer."""
        async with self._turn:
            try:
                return _spell_answer("", *await reload())
            except OfcError as error:
                log.error("%s: %s", KEPT, error)
                return _spell_answer(str(error))

    async def _check(self, check: Check, caller: trio.socket.SocketType) -> bytes:
        text = bytearray()
        with trio.move_on_after(ANSWER_TIME):
            while len(text) <= MAX_FILE_BYTES and (part := await caller.recv(1 << 16)):
                text += part
        async with self._turn:
            try:
                await check(decoded := text.decode(errors="replace"))
                self.checked = decoded
            except OfcError as error:
                return _spell_answer(str(error))
        return _spell_answer()

    async def _answer(
        self, sock: socket.socket, verb: str, reload: Reload, check: Check
    ) -> NoReturn:
        with trio.socket.from_stdlib_socket(sock) as listener:
            while True:
                try:
                    caller, _ = await listener.accept()
                except OSError:  # out of descriptors
                    await trio.sleep(0.1)
                    continue
                with caller, suppress(ConnectionError):
                    if _account(caller) not in operators_of(self._path):
                        continue
                    if verb == "check":
                        await caller.send(await self._check(check, caller))
                    else:
                        await caller.send(await self.attempt(reload))


async def ask_to_reload(path: Path, node: str | None) -> list[str]:
    """Ask the programs on this host that run from a file. Raises unless they all take it."""
    with error_context(KEPT):
        return await _ask(path, node, "reload")


async def ask_to_check(path: Path, node: str | None, text: str) -> None:
    """Raises unless those programs would all take this text as their file."""
    await _ask(path, node, "check", text.encode())


async def _ask(path: Path, node: str | None, verb: str, text: bytes = b"") -> list[str]:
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
            with suppress(OSError, trio.BrokenResourceError), trio.move_on_after(ANSWER_TIME):
                if text:
                    await trio.SocketStream(sock).send_all(text)
                    sock.shutdown(socket.SHUT_WR)
                answer = await sock.recv(ANSWER_BYTES)
            answers.append(answer)

    give_up = trio.current_time() + START_TIME
    while not answers:
        if trio.current_time() > give_up:
            which = f"node {node} does not run" if node else "no node runs"
            raise OfcError(f"{which} from {path} on this host, or this account may not reload it")
        async with trio.open_nursery() as nursery:
            for name, runs, _ in _listeners(path, verb):
                if node is None or runs == tag(node):
                    nursery.start_soon(ask, name)
        await trio.sleep(0 if answers else 0.1)
    warnings = [warning for answer in answers for warning in read_answer(answer)]
    if not all(answers):
        raise OfcError("the node did not say whether it took the file; see its log")
    return [*dict.fromkeys(warnings)]


async def find_running(path: Path) -> dict[int, Address]:
    """The daemons of the nodes that run from the file on this host, by the tag of each name."""
    with trio.move_on_after(START_TIME):
        while not (found := _listeners(path, "check")):
            await trio.sleep(0.1)
        return {node: parse_address(daemon) for _, node, daemon in found}
    raise OfcError(f"no node runs from {path} on this host; start `ofc up` here first")


def _listeners(path: Path, verb: str) -> list[tuple[str, int, str]]:
    """The name of each socket, the tag of its node, and the daemon's address if it has that."""
    table, (given, real) = Path("/proc/net/unix").read_text(errors="replace"), _tags(path)
    end = r"/(127\.[\d.]+:\d+)" if verb == "check" else "()"
    found = re.findall(rf" @(ofc-{verb}/(?:{given}/\d+|\d+/{real})/(\d+)/\d+{end})$", table, re.M)
    return sorted({(name, int(node), daemon) for name, node, daemon in found})
