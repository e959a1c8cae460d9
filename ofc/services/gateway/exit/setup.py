"""Setting a host up for `exit` or `via`, keeping it so, and putting it back as it was.

All that is needed to put it back lies in the kernel, so it outlives a kill and not a reboot.
"""

import socket
from contextlib import suppress
from pathlib import Path

from ofc.services.gateway.exit import firewall
from ofc.services.gateway.exit.ruleset import ruleset
from ofc.services.gateway.exit.settings import Settings
from ofc.services.gateway.table import EXIT_TABLE, read_routes
from protocol.errors import OfcError, warn
from protocol.io.files import blame
from protocol.io.kernel import NET_ADMIN, NET_RAW, has_capability, release
from protocol.io.programs import find_program
from protocol.network.addressing import Interface
from protocol.network.exits import served_by, versions_via
from protocol.network.model import Network, Node

_LOCK = "\0ofc exit"  # one for each network namespace, which ends with the process
_LISTENING = "0A"
_MARKS_SINCE = 5, 17  # before that, the daemon would have to keep CAP_NET_ADMIN


def _key(node: Node) -> str:
    return "via" if node.via else "exit"


def check_host(node: Node) -> None:
    """Refuse a node for which this host lacks a program or a right."""
    if not node.meets_internet:
        return
    rights = {"CAP_NET_ADMIN": NET_ADMIN} | ({"CAP_NET_RAW": NET_RAW} if node.via else {})
    start = f"this node has `{_key(node)}`, which needs"
    if lacking := [name for name, number in rights.items() if not has_capability(number)]:
        raise OfcError(f"{start} {' and '.join(lacking)}; run it as root, or give it that")
    if node.via and release() < _MARKS_SINCE:
        raise OfcError(f"{start} Linux 5.17 or later; upgrade this host's kernel")
    if not find_program("nft"):
        raise OfcError(f"{start} the program nft; install the package nftables")


class Setup:
    """Its methods block."""

    def __init__(self) -> None:
        self._lock: socket.socket | None = None
        self._settings, self._purpose = Settings(), object()
        self._listening: set[int] = set()
        self._table = "", ""  # as it was written, and as the kernel then listed it

    def prepare(self, node: Node) -> None:
        if not self._claim():
            raise OfcError(
                f"this node has `{_key(node)}`, but another `ofc up` on this host has `exit` or"
                " `via` already; stop that one first"
            )

    def _claim(self) -> bool:
        if self._lock is None:
            lock = socket.socket(socket.AF_UNIX)
            try:
                lock.bind(_LOCK)
            except OSError:
                lock.close()
                return False
            self._lock, self._listening = lock, _listening_ports()
            self._settings, self._purpose = Settings(firewall.read_notes()), object()
        return True

    def configure(self, network: Network, name: str, device: str, index: int) -> list[str]:
        """Bring the host to what the file says. Returns what went wrong."""
        node, settings = network.nodes[name], self._settings
        faults = _set_policy(index, node.ips if node.via else ())
        versions: set[int] = {subnet.version for subnet in node.subnets}
        versions.update(*(versions_via(network, each) for each in served_by(network, name)))
        if self._purpose != (purpose := (versions, bool(node.via))):
            self._purpose = purpose
            settings.restore()
        faults += settings.plan(versions, device, bool(node.via))
        opened = {version: {*settings.opened(version)} - {device} for version in versions}
        text = ruleset(network, name, device, opened, self._listening, settings.notes)
        try:
            if self._table != (text, firewall.read_table()):
                firewall.write_table(text)
                self._table = text, firewall.read_table()
            settings.change()  # only now, as the table guards what this opens
            return faults + firewall.set_passage(bool(versions))
        except OfcError as error:
            return [*faults, f"cannot set the firewall for `exit` or `via`: {error}"]

    def clean_up(self) -> bool:
        """After this process or a dead one. Returns False if a live one has the host."""
        if not self._claim():
            return False
        assert self._lock
        with self._lock:
            self._lock = None
            if any(read_routes(EXIT_TABLE)):
                _set_policy(0, ())
            self._settings.restore()
            if find_program("nft"):
                firewall.write_table("")
                for fault in firewall.set_passage(False):
                    raise OfcError(fault)
        return True

    def tidy(self) -> None:
        """For a node with neither key. Its earlier file, or an earlier run, may have had one."""
        may_look = has_capability(NET_ADMIN)
        if self._lock or (may_look and (any(read_routes(EXIT_TABLE)) or firewall.read_table())):
            self._clean_up_or_warn()

    def close(self) -> None:
        if self._lock:
            self._clean_up_or_warn()

    def _clean_up_or_warn(self) -> None:
        try:
            self.clean_up()
        except (OfcError, OSError) as error:
            warn([f"this host is not as it was before, so run `ofc clean`: {error}"])


def clean_by_hand() -> None:
    if not has_capability(NET_ADMIN):
        raise OfcError("it takes root to change the host's routes; run: sudo ofc clean")
    with blame("clean up"):
        if not Setup().clean_up():
            raise OfcError("`ofc up` is running with `exit` or `via`; it cleans up when it ends")


def _set_policy(index: int, ips: tuple[Interface, ...]) -> list[str]:
    from ofc.services.gateway.exit.policy import set_policy  # pyroute2 takes 15 MB

    return set_policy(index, ips)


def _listening_ports() -> set[int]:
    rows = list[list[str]]()
    for name in "tcp", "tcp6":
        with suppress(OSError):
            rows += map(str.split, Path("/proc/net", name).read_text().splitlines()[1:])
    return {int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == _LISTENING}
