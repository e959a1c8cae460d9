"""Keeping a daemon at hand for `ofc up`: one that answers already, or else a child of its own."""

import json
import logging
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import trio

from ofc.transport.attachment import Fetch
from protocol.errors import BadInput, OfcError
from protocol.io.config import Config
from protocol.io.reloads import read_answer
from protocol.network.model import Node
from protocol.units import Address
from protocol.wire.messages import Directory, Message, Topic
from protocol.wire.packet import SIZE, Kind, Malformed

log = logging.getLogger("ofc")

ANSWER_TIME, LOOK_GAP, STOP_TIME = 0.15, 0.5, 3.0  # seconds
GRACE = 3.0  # seconds that a daemon which is not ours has to come back
RETRY = 1.0  # seconds between starts


async def _fetch_page(address: Address, fetch: Fetch) -> Message | None:
    with (
        trio.move_on_after(ANSWER_TIME),
        suppress(OSError),
        trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock,
    ):
        await sock.connect(address)
        await sock.send(fetch.request().build(Kind.REQUEST))
        return Message.read(bytearray((await sock.recv(SIZE)).ljust(SIZE)))
    return None


async def _fetch_directory(address: Address) -> Directory | None:
    fetch = Fetch(Topic.DIRECTORY, 0)
    with suppress(Malformed):
        while reply := await _fetch_page(address, fetch):
            if directory := fetch.on_reply(reply, Directory):
                return directory
    return None


def check_daemon(directory: Directory, node: Node) -> None:
    """Refuse a daemon that is not this node's."""
    if directory.node == node.name and directory.identity in ("", node.identity):
        return
    whose = "another network's" if directory.node == node.name else "that of node"
    key = "another port in its `address`" if node.address else f"`port = {node.port % 65535 + 1}`"
    raise OfcError(
        f"the daemon on UDP port {node.port} is {whose} {directory.node};"
        f" to run beside it, give [nodes.{node.name}] {key}"
    )


class Keeper:
    def __init__(self, name: str, flags: list[str], in_force: Callable[[], Config]) -> None:
        self._name, self._flags, self._in_force = name, flags, in_force
        self._child: trio.Process | None = None
        self.has_worked, self._sending = False, trio.StrictFIFOLock()
        self.address = in_force().network.nodes[name].local_address

    async def reload_child(self, config: Config) -> list[str] | None:
        """Its warnings, if the daemon is its own. One that has died gets the file as it starts."""
        if (child := self._child) is None:
            return None
        assert child.stdout
        await self._send(child, config)
        with suppress(trio.ClosedResourceError):
            return read_answer(await child.stdout.receive_some())
        return []

    async def _send(self, child: trio.Process, config: Config) -> None:
        assert child.stdin
        with suppress(trio.BrokenResourceError, trio.ClosedResourceError):
            async with self._sending:
                await child.stdin.send_all(json.dumps({"text": config.text}).encode() + b"\n")

    async def run(self) -> NoReturn:
        while True:
            if directory := await _fetch_directory(self.address):
                self._child = None
                check_daemon(directory, self._in_force().network.nodes[self._name])
                log.info("using the daemon that is running")
                await self._wait_for_silence()
            began, code = trio.current_time(), await self._run_child()
            if code == 2 and not self.has_worked:
                raise BadInput("the daemon cannot start")
            if self._in_force().network.nodes[self._name].local_address != self.address:
                raise OfcError("the daemon has ended, and the file has moved it; start this again")
            log.warning("the daemon has ended with status %d; starting it again", code)
            await trio.sleep_until(began + RETRY)

    async def _wait_for_silence(self) -> None:
        found = heard = trio.current_time()
        # One that stops at once was only the last child of an `ofc up` that was killed.
        while trio.current_time() <= heard + min(GRACE, heard - found + LOOK_GAP / 2):
            await trio.sleep(LOOK_GAP)
            if await _fetch_page(self.address, Fetch(Topic.DIRECTORY, 0)):
                heard = trio.current_time()

    async def _run_child(self) -> int:
        # -P, or a folder named ofcd where the user happens to be would be run.
        command = [sys.executable, "-P", "-m", "ofcd", "--supervised", *self._flags]
        try:
            child = self._child = await trio.lowlevel.open_process(
                command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
            )
        except OSError as error:
            if not self.has_worked:
                raise OfcError(f"cannot start the daemon: {error.strerror}") from None
            log.warning("cannot start the daemon: %s", error.strerror)
            return 1
        assert child.stdin and child.stdout
        try:
            await self._send(child, self._in_force())
            return await child.wait()
        finally:
            child.terminate()
            with trio.move_on_after(STOP_TIME, shield=True):
                await child.wait()
            child.kill()
            for pipe in child.stdin, child.stdout:
                await trio.aclose_forcefully(pipe)
