"""The kernel's settings that `exit` and `via` need, and the values that they had before."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress

from protocol.io.kernel import FORWARDING, SETTINGS, STRICT, setting

_LOOSE, _EVEN_AS_ROUTER = 2, 2  # of rp_filter, and of accept_ra
_NOTE = re.compile(r"(net/ipv[46]/conf/[^/]+/\w+)=(\d+)")


def _path(version: int, device: str, name: str) -> str:
    return f"net/ipv{version}/conf/{device}/{name}"


def _devices(version: int) -> list[str]:
    """Those whose names can be written in a firewall's rule."""
    names = (each.name for each in SETTINGS.glob(f"net/ipv{version}/conf/*"))
    return sorted(n for n in names if n not in ("all", "default", "lo") and not {*n} & {*'"\\*$'})


def _forwarding(version: int) -> Iterator[tuple[str, int]]:
    """IPv4's goes on device by device, since its main switch resets other settings too."""
    if setting(_path(version, "all", "forwarding")) != 0:
        return
    devices = _devices(version)
    for device in [*devices, "default"] if version == 6 else ():
        # Otherwise the host would drop the default route that its own router has given it.
        is_host = not setting(_path(6, device, "forwarding"))
        accepts = setting(path := _path(6, device, "accept_ra")) or 0
        yield path, _EVEN_AS_ROUTER if is_host and accepts else accepts
    for device in [*devices, "default", "all"] if version == 6 else devices:
        yield _path(version, device, "forwarding"), 1


def _filtering(tunnel: str) -> Iterator[tuple[str, int]]:
    """A strict filter asks which way the answer would go. That now depends on its mark."""
    if any(setting(_path(4, each, "rp_filter")) == STRICT for each in ["all", *_devices(4)]):
        yield _path(4, "all", "src_valid_mark"), 1
        yield _path(4, tunnel, "rp_filter"), _LOOSE


class Settings:
    def __init__(self, notes: Iterable[str] = ()) -> None:
        """The `notes` are those of an earlier run."""
        found = filter(None, map(_NOTE.fullmatch, notes))
        self._before = {match[1]: int(match[2]) for match in found}  # in the order of the changes
        self._wanted: dict[str, int] = {}

    @property
    def notes(self) -> list[str]:
        return [f"{path}={value}" for path, value in self._before.items()]

    def opened(self, version: int) -> list[str]:
        """The devices that did not forward before."""
        devices = _devices(version)
        return [d for d in devices if self._before.get(_path(version, d, "forwarding")) == 0]

    def plan(self, versions: Collection[int], tunnel: str, is_via: bool) -> list[str]:
        """Note what `change` will do, to forward those versions. Returns what it cannot do."""
        self._let_go()
        self._adopt()
        wanted = dict(pair for version in versions for pair in _forwarding(version))
        wanted |= _filtering(tunnel) if is_via else ()
        self._wanted, faults = {}, []
        for path, value in wanted.items():
            old = setting(path)
            if old is not None and os.access(SETTINGS / path, os.W_OK, effective_ids=True):
                self._before.setdefault(path, old)
                self._wanted[path] = value
            elif old not in (None, value):
                name = FORWARDING[int(path[7])] if path.endswith("/forwarding") else path
                faults.append(f"cannot change the kernel's settings; run: sysctl -w {name}={value}")
        return faults

    def change(self) -> None:
        _write(self._wanted.items())

    def restore(self) -> None:
        self._let_go()
        _write(reversed(self._before.items()))
        self._before = {}

    def _adopt(self) -> None:
        """A new device has the default's settings, and so would have had its earlier ones."""
        for name in "accept_ra", "forwarding":
            if (old := self._before.get(_path(6, "default", name))) is not None:
                new = {_path(6, device, name): old for device in _devices(6)}
                self._before = new | self._before  # first, as the main switch is put back first

    def _let_go(self) -> None:
        """Of devices that have gone, and of forwarding that something else now wants, as Docker."""
        is_wanted = setting(_path(4, "all", "forwarding"))
        self._before = {
            path: value
            for path, value in self._before.items()
            if setting(path) is not None
            and not (is_wanted and re.fullmatch(_path(4, ".*", "forwarding"), path))
        }


def _write(values: Iterable[tuple[str, int]]) -> None:
    for path, value in values:
        if setting(path) != value:
            with suppress(OSError):  # the device has gone
                (SETTINGS / path).write_text(str(value))
