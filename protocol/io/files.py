"""Reading the files that users write, replacing them, and writing the statistics file."""

import csv
import logging
import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from protocol.errors import BadInput, OfcError, error_context
from protocol.io.writer import Writer
from protocol.parsing.document import MAX_FILE_BYTES, decode

log = logging.getLogger("ofc")

MIN_COLUMNS = 3  # that a statistics file must share with ours


def cause(error: BaseException) -> str:
    """An operating system's error in its own words, without the number."""
    return getattr(error, "strerror", None) or str(error)


@contextmanager
def blame(action: str) -> Iterator[None]:
    """Say what could not be done, if the operating system refuses it."""
    try:
        yield
    except OSError as error:
        raise OfcError(f"cannot {action}: {cause(error)}") from None


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise BadInput(f"cannot read {path}: {cause(error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise BadInput(f"{path} is over the limit of {MAX_FILE_BYTES // 10**6} MB")
    return data


def read_text(path: Path, *, lenient: bool = False) -> str:
    data = read_bytes(path)
    with error_context(path):
        return decode(data, lenient=lenient)


def read_table(name: str, folder: Path = Path()) -> str:
    return read_text(folder / name, lenient=True)


def write_whole(path: Path, data: bytes, mode: int = 0o666, like: Path | None = None) -> None:
    """A crash leaves the old file or the new one.

    It gets the mode and the owner of the file that it is `like`, or else of the one that it
    replaces. With neither, it goes to the folder's owner, as root may be writing for a service.
    """
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    with blame(f"write {path}"):
        model = (like or path).stat() if (like or path).exists() else None
        owner = model or path.parent.stat()
        draft.unlink(missing_ok=True)
        try:
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            with open(descriptor, "wb") as file:
                if model:
                    os.fchmod(descriptor, stat.S_IMODE(model.st_mode) & 0o666)
                for ids in (-1, owner.st_gid), (owner.st_uid, -1):
                    with suppress(OSError):  # it takes a right that few accounts have
                        os.fchown(descriptor, *ids)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            draft.replace(path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise


class StatsFile:
    """CSV with the Unix time first. It is appended to, so a restart loses no rows.

    A file that an older release began has fewer columns, and keeps to those.
    """

    def __init__(self, path: Path, columns: Sequence[str]) -> None:
        header = ",".join(["unix_time", *columns])
        try:
            used = path.is_file() and path.stat().st_size > 0
            if used:
                with path.open(errors="replace") as old:
                    known = old.readline(1000).strip()
                is_older = header.startswith(known + ",") and known.count(",") >= MIN_COLUMNS
                if known != header and not is_older:
                    raise BadInput(f"--stats: {path} holds something else; name a new file")
                header = known
            # Opening a named pipe only for writing would wait for its reader.
            access = os.O_RDWR if path.is_fifo() else os.O_WRONLY
            self._file = Writer(os.open(path, access | os.O_APPEND | os.O_CREAT, 0o666))
        except OSError as error:
            raise BadInput(f"--stats: cannot write {path}: {cause(error)}") from None
        self._file.on_error = lambda error: log.warning("cannot write %s: %s", path, cause(error))
        self._writer = csv.DictWriter(
            self._file, header.split(","), extrasaction="ignore", lineterminator="\n"
        )
        if not used:
            self._writer.writeheader()

    def write(self, row: Mapping[str, object]) -> None:
        self._writer.writerow({"unix_time": f"{time.time():.6f}", **row})

    def close(self) -> None:
        self._file.drain()
