"""Keeping a daemon at hand for `ofc up`: one that answers already, or else a child of its own."""

import json
import logging
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

import trio

from protocol.errors import BadInput, OfcError
from protocol.units import Address
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import SIZE, Kind

log = logging.getLogger("ofc")

ANSWER_TIME, LOOK_GAP, STOP_TIME = 0.15, 0.5, 3.0  # seconds
GRACE = 3.0  # seconds that a daemon which is not ours has to come back
RETRY = 1.0  # seconds between starts


async def _answers(address: Address) -> bool:
    with (
        trio.move_on_after(ANSWER_TIME),
        suppress(OSError),
        trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock,
    ):
        await sock.connect(address)
        await sock.send(Message(Topic.DIRECTORY, 0).build(Kind.REQUEST))
        return bool(await sock.recv(SIZE))
    return False


class Keeper:
    def __init__(self, address: Address, flags: list[str], in_force: Callable[[], object]) -> None:
        """`in_force` gives what the daemon needs to load the file that is in force."""
        self._address, self._flags, self._in_force = address, flags, in_force
        self.has_worked = False

    async def run(self) -> NoReturn:
        while True:
            if await _answers(self._address):
                log.info("using the daemon that is running")
                await self._wait_for_silence()
            began, code = trio.current_time(), await self._run_child()
            if code == 2 and not self.has_worked:
                raise BadInput("the daemon cannot start")
            log.warning("the daemon has ended with status %d; starting it again", code)
            await trio.sleep_until(began + RETRY)

    async def _wait_for_silence(self) -> None:
        found = heard = trio.current_time()
        # One that stops at once was only the last child of an `ofc up` that was killed.
        while trio.current_time() <= heard + min(GRACE, heard - found + LOOK_GAP / 2):
            await trio.sleep(LOOK_GAP)
            if await _answers(self._address):
                heard = trio.current_time()

    async def _run_child(self) -> int:
        # -P, or a folder named ofcd where the user happens to be would be run.
        command = [sys.executable, "-P", "-m", "ofcd", "--supervised", *self._flags]
        try:
            child = await trio.lowlevel.open_process(
                command, stdin=subprocess.PIPE, start_new_session=True
            )
        except OSError as error:
            if not self.has_worked:
                raise OfcError(f"cannot start the daemon: {error.strerror}") from None
            log.warning("cannot start the daemon: %s", error.strerror)
            return 1
        assert child.stdin
        try:
            with suppress(trio.BrokenResourceError):
                await child.stdin.send_all(json.dumps(self._in_force()).encode() + b"\n")
            return await child.wait()
        finally:
            child.terminate()
            with trio.move_on_after(STOP_TIME, shield=True):
                await child.wait()
            child.kill()
            await trio.aclose_forcefully(child.stdin)
