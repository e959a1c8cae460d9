"""Whose a local client is. The kernel says, as a client's own word would be worth nothing."""

import pwd
import socket
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from protocol.units import Address

_TABLES = Path("/proc/net/udp"), Path("/proc/net/udp6")
_LOCAL, _UID = 1, 7  # columns


def _spell(family: socket.AddressFamily, host: str) -> str:
    packed = socket.inet_pton(family, host)
    words = (int.from_bytes(packed[at : at + 4], sys.byteorder) for at in range(0, len(packed), 4))
    return "".join(f"{word:08X}" for word in words)


def uids_of(users: Iterable[str]) -> dict[str, int]:
    """Every host has the same file, so an account that this one lacks is no error."""
    uids = {}
    for user in users:
        with suppress(KeyError, ValueError):
            uids[user] = int(user) if user.isdecimal() else pwd.getpwnam(user).pw_uid
    return uids


def account_of(sender: Address) -> int | None:
    """The owner of the UDP socket that sends from a loopback address, if there is no doubt."""
    host, port = sender
    if host == "::1":
        hosts = [_spell(socket.AF_INET6, host)]
    elif host.startswith("127."):
        hosts = [_spell(socket.AF_INET, host), _spell(socket.AF_INET6, f"::ffff:{host}"), "0" * 8]
    else:
        return None
    places, owners = {f"{each}:{port:04X}" for each in [*hosts, "0" * 32]}, set[int]()
    for table in _TABLES:
        with suppress(OSError):
            rows = (row.split() for row in table.read_text().splitlines() if f":{port:04X} " in row)
            owners |= {int(row[_UID]) for row in rows if row[_LOCAL] in places}
    return owners.pop() if len(owners) == 1 else None
