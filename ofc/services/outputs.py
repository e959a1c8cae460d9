"""Where a transfer goes, treated as `cp` would treat it. The methods may block.

A pipe or a device is written as the data comes. A regular file is staged under a hidden name, so
that a failed transfer leaves it untouched. The staged file then takes its place by a rename if
nobody could tell the difference. Where somebody could, as with a hard link, a bind mount or an
owner that cannot be given away, it is copied over the old file instead.
"""

import errno
import fcntl
import hashlib
import os
import re
import secrets
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from protocol.errors import OfcError
from protocol.io.files import blame, cause
from protocol.io.writer import write_all

_STANDARD = {"-": 1, "/dev/stdout": 1, "/dev/stderr": 2}


class Output:
    def __init__(self, name: str) -> None:
        """Refuses at once an output that cannot work."""
        self.digest, self.bytes_done = hashlib.sha256(), 0
        self._name, self._action = name, f"write {'standard output' if name == '-' else name}"
        self._path = Path(os.path.realpath(name))
        self._staged: Path | None = None
        self._status: os.stat_result | None = None
        numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/([0-9]{1,6})", name)
        with blame(self._action):
            if numbered or name in _STANDARD:
                self._use_descriptor(int(numbered[1]) if numbered else _STANDARD[name])
            else:
                self._open(name)

    def _use_descriptor(self, descriptor: int) -> None:
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        # One that would not be inherited is this program's own, and not what the user meant.
        if flags & os.O_ACCMODE == os.O_RDONLY or not os.get_inheritable(descriptor):
            raise OfcError(f"cannot {self._action}: it is not open for writing")
        self._descriptor, self._status = descriptor, os.fstat(descriptor)

    def _open(self, name: str) -> None:
        try:
            self._status = os.stat(name)
        except FileNotFoundError:
            if os.path.basename(name) in ("", ".", ".."):
                raise
            self._stage(self._path.parent, 0o666)
            return
        if stat.S_ISFIFO(self._status.st_mode):
            if not os.access(name, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        elif stat.S_ISREG(self._status.st_mode):
            os.close(os.open(name, os.O_WRONLY))
            try:
                self._stage(self._path.parent, 0o600)
            except OSError:  # the file may be written, though its folder may not
                self._stage(Path(tempfile.gettempdir()), 0o600)
        else:
            self._descriptor = os.open(name, os.O_WRONLY)

    def _stage(self, folder: Path, mode: int) -> None:
        staged = folder / f".ofc-{secrets.token_hex(6)}.part"
        self._descriptor = os.open(staged, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)
        self._staged = staged

    @cached_property
    def _descriptor(self) -> int:
        """A named pipe is opened at its first use, in a thread, as that waits for a reader."""
        return os.open(self._name, os.O_WRONLY)

    def goes_to(self, other: int | Path) -> bool:
        """Whether a descriptor or a path is this same file or pipe."""
        if isinstance(other, Path) and Path(os.path.realpath(other)) == self._path:
            return self._path != Path(os.devnull)
        try:
            return self._status is not None and os.path.samestat(self._status, os.stat(other))
        except OSError:
            return False

    def write(self, data: memoryview) -> None:
        self.digest.update(data)
        self.bytes_done += len(data)
        with blame(self._action):
            write_all(self._descriptor, data)

    def sync(self) -> None:
        with blame(self._action):
            mode = os.fstat(self._descriptor).st_mode  # this opens a pipe that got no data
            if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
                os.fsync(self._descriptor)

    def commit(self) -> None:
        if self._staged is None:
            return
        try:
            if not self._rename(self._staged):
                self._overwrite()
        except OSError as error:
            kept, self._staged = self._staged, None
            raise OfcError(
                f"cannot {self._action}: {cause(error)}; the data is in {kept}"
            ) from None

    def _rename(self, staged: Path) -> bool:
        try:
            if self._path.exists():
                old = self._path.stat()
                if old.st_nlink > 1 or not os.access(self._path, os.W_OK):
                    return False
                os.fchown(self._descriptor, old.st_uid, old.st_gid)
                os.fchmod(self._descriptor, stat.S_IMODE(old.st_mode))
                if _attributes(self._path) != _attributes(staged):
                    return False
            staged.replace(self._path)
        except OSError:
            return False
        with suppress(OSError):  # not every file system can sync a folder
            os.fsync(folder := os.open(self._path.parent, os.O_RDONLY))
            os.close(folder)
        return True

    def _overwrite(self) -> None:
        with (
            open(self._descriptor, "rb", closefd=False) as staged,
            open(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file,
        ):
            _reserve(file.fileno(), self.bytes_done)
            staged.seek(0)
            shutil.copyfileobj(staged, file)
            file.truncate()
            os.fsync(file.fileno())

    def close(self) -> None:
        if self._staged:
            self._staged.unlink(missing_ok=True)


def _attributes(path: Path) -> dict[str, bytes]:
    """A file's extended attributes, among which is its access control list."""
    try:
        names = os.listxattr(path)
    except (OSError, AttributeError):  # the file system, or the operating system, has none
        return {}
    return {name: os.getxattr(path, name) for name in names}


def _reserve(descriptor: int, size: int) -> None:
    """Take the room first, so that a full disk leaves the old content as it was."""
    old_size = os.fstat(descriptor).st_size
    if size > old_size and hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, old_size, size - old_size)
        except OSError as error:
            os.ftruncate(descriptor, old_size)
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
