"""The files beside a network file that has an `admin_key`, and changing it under a running node.

    admin.secret             the admin's private key, on the admin's host alone
    network.toml.signed      the edition in force
    network.toml.previous    the file before the last change
    network.toml.edited-N    a hand edit that version N has replaced
    network.toml.other       on the admin's host, the other side of a fork

Each is written whole or not at all, and only the network file is needed for a start. That is
replaced only by a text that the running node has said it would take.
"""

import fcntl
import glob
import os
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path

import trio

from protocol.errors import BadInput, error_context
from protocol.io.files import blame, read_bytes, write_whole
from protocol.io.keys import read_secret
from protocol.io.reloads import ask_to_check, ask_to_reload
from protocol.membership.admin import Admin
from protocol.membership.edition import Edition
from protocol.parsing.document import decode


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.secret = path, path.parent / "admin.secret"
        self.signed, self.previous, self.other = map(self._beside, ("signed", "previous", "other"))

    def _beside(self, suffix: str) -> Path:
        return self.path.parent / f"{self.path.name}.{suffix}"

    def read_admin(self, admin_key: bytes | None = None) -> Admin | None:
        """None if this is not the admin's host. Raises if the secret is not that key's."""
        if not os.path.lexists(self.secret):
            return None
        text = read_secret(self.secret, "the admin's private key")
        with error_context(self.secret):
            admin = Admin.parse(text)
        if admin_key not in (None, admin.lineage.key):
            raise BadInput(
                f"{self.secret} does not match the admin_key in {self.path};"
                " put the right one back, or run `ofc admin-key --replace`"
            )
        return admin

    def write_admin(self, admin: Admin) -> None:
        write_whole(self.secret, admin.spell().encode(), 0o600)

    def read_edition(self, trusted: Collection[bytes]) -> Edition | None:
        """One that is damaged, or of another admin, counts for nothing."""
        with suppress(BadInput):
            return Edition.read(read_bytes(self.signed), trusted.__contains__)
        return None

    def write_beside(self, path: Path, data: bytes) -> None:
        write_whole(path, data, like=self.path)

    def kept_edits(self) -> list[Path]:
        return sorted(self.path.parent.glob(glob.escape(self.path.name) + ".edited-*"))

    def check_unforked(self) -> None:
        if fork := self.fork():
            raise BadInput(fork)

    def fork(self) -> str:
        """What to tell the admin, if there is one."""
        return self.other.exists() * (
            "the network has another file than this host's, from a second admin.secret or"
            f" from before a restore; put what you want of {self.other} into {self.path},"
            " delete the first, and run `ofc reload`"
        )

    @asynccontextmanager
    async def locked(self) -> AsyncIterator[None]:
        """Hold it from reading the file until replacing it, or one change could undo another."""
        with blame(f"open the folder of {self.path}"):
            descriptor = os.open(self.path.parent, os.O_RDONLY)
        try:
            while not _try_lock(descriptor):
                await trio.sleep(0.02)
            yield
        finally:
            os.close(descriptor)

    async def change(self, node: str | None, text: str) -> list[str]:
        """Make this the file of the node that runs from it. Returns the node's warnings."""
        await ask_to_check(self.path, node, text)
        self.replace(text)
        return await ask_to_reload(self.path, node)

    def replace(self, text: str) -> None:
        old = b""
        with suppress(BadInput):  # it may have been deleted
            old = read_bytes(self.path)
        new = text.replace("\n", "\r\n" if b"\r\n" in old else "\n").encode()
        if old and old != new:
            self.write_beside(self.previous, old)
        if old != new:
            write_whole(Path(os.path.realpath(self.path)), new)

    def keep_edit(self, known: Collection[str], version: int) -> Path | None:
        """Copy the file, unless its text is one of those `known`. Returns where to."""
        if not self.path.exists():
            return None
        data = read_bytes(self.path)
        with suppress(BadInput):
            if decode(data) in known:
                return None
        names = (self._beside(f"edited-{version}" + f".{n}" * bool(n)) for n in count())
        kept = next(name for name in names if not name.exists() or read_bytes(name) == data)
        self.write_beside(kept, data)
        return kept


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some network file systems have no locks
        pass
    return True
