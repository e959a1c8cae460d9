"""What is known of why a line is down, and of a second host that runs with a neighbour's key."""

import logging
import math
from enum import IntEnum

from ofcd.links.remote import Remote
from ofcd.sessions.session import RETRY
from protocol.line.health import CALL_GAP
from protocol.network.model import LineSettings
from protocol.units import Address, format_address

log = logging.getLogger("ofc")

CLUE_LIFE = 3.0  # seconds
OLD_KEYS_LAG = 0.6  # seconds for which datagrams with the keys before may still be on their way
TWIN_MEMORY, TWIN_LOG_GAP = 15.0, 60.0  # seconds


class Clue(IntEnum):
    """Something that explains a silence. The first is the most telling."""

    TWIN, FORGED, MISPLACED, NAT, HOST, SEND_ERROR = range(6)


class Clues:
    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self._clues: dict[Clue, tuple[str, float]] = {}
        self._send_errors: dict[Address, float] = {}  # when each address last had one

    def note(self, clue: Clue, text: str, now: float) -> None:
        self._clues[clue] = text, now

    def on_send_error(self, address: Address, text: str, now: float) -> None:
        """That explains the silence only if none of the other addresses can be sent to."""
        errors, addresses = self._send_errors | {address: now}, self._remote.addresses
        since = now - CLUE_LIFE - max(RETRY, CALL_GAP) * len(addresses)
        self._send_errors = {each: errors[each] for each in addresses if each in errors}
        if all(errors.get(each, since) > since for each in addresses):
            self.note(Clue.SEND_ERROR, text, now)

    def cause(self, line: LineSettings, now: float) -> str:
        for _, (text, noted) in sorted(self._clues.items()):
            if now - noted < CLUE_LIFE:
                return text
        if line.far is None:
            return f"{line.receiver} has no address, and does not call"
        if self._remote.lookup_failed:
            return f"cannot look up {line.far[0]}"
        if not self._remote.candidates:
            return f"the look-up of {line.far[0]} has had no answer"
        return (
            f"nothing comes from {line.receiver} at {format_address(line.far)};"
            " the line, a firewall or its daemon may be the cause"
        )


class TwinWatch:
    """Two hosts with one key take the link from each other with each handshake.

    One host stops using its old keys. So if they go on being used from elsewhere, after two
    handshakes in a row, there are two hosts.
    """

    def __init__(self) -> None:
        self._overlap = self._seen = self._logged = -math.inf

    def on_old_keys(self, name: str, places: list[Address], rekeyed: float, now: float) -> None:
        """A new datagram has come with earlier keys, and not from where the present ones do."""
        if now <= rekeyed + OLD_KEYS_LAG:
            return
        if rekeyed - TWIN_MEMORY < self._overlap < rekeyed:
            self._seen, where = now, " and ".join(sorted(map(format_address, places)))
            self.warn(f"two hosts run with {name}'s key, at {where}", now)
        self._overlap = rekeyed

    def has_seen(self, now: float) -> bool:
        return now < self._seen + TWIN_MEMORY / 3

    def warn(self, fault: str, now: float) -> None:
        if now >= self._logged + TWIN_LOG_GAP:
            self._logged = now
            log.warning("%s; stop one, or make it a node of its own with `ofc keygen`", fault)
