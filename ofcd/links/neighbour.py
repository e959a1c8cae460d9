"""The daemon at the other end of a link: where it is, whether it answers, and if not, why."""

import logging
import math
from enum import IntEnum

from ofcd.links import agreement
from ofcd.links.authentication import Authenticator
from ofcd.links.link import OutLink
from protocol.network.file import Node
from protocol.units import Address, format_address
from protocol.wire import packet
from protocol.wire.packet import Envelope, Kind

log = logging.getLogger("ofc")

HELLO_GAP = 0.25  # seconds; any other control packet serves as a hello
DEAD_AFTER = 1.25
_FORCED_HELLO_GAP = 2.0  # only a real one carries the nonces and the settings
_CLUE_LIFE = 3.0  # seconds


class Clue(IntEnum):
    """Something that explains a silence. The first is the most telling."""

    FORGED, MISPLACED, SEND_ERROR = range(3)


class Neighbour:
    def __init__(self, node: Node, link: OutLink, now: float) -> None:
        self.node, self.link = node, link
        self.authenticator: Authenticator | None = None
        self.candidates: list[Address] = []  # every address that its name has
        self.address: Address | None = None
        self.heard = -math.inf
        self.sent_control = (
            False  # whether a control packet has gone out since the last hello was due
        )
        self.settings = b""  # a digest of what this daemon's file says of the link
        self._added, self._hello_sent = now, -math.inf
        self._clues: dict[Clue, tuple[str, float]] = {}
        self._lookup_failed = False
        self._logged_fault, self._differences = "", list[str]()

    def is_up(self, now: float) -> bool:
        return now - self.heard < DEAD_AFTER

    def is_dead(self, now: float) -> bool:
        """A new neighbour is not up, but it is given time to answer."""
        return now - max(self.heard, self._added) >= DEAD_AFTER

    def note(self, clue: Clue, text: str, now: float) -> None:
        self._clues[clue] = text, now

    def fault(self, now: float) -> str:
        """What is known of why it is dead."""
        assert self.node.address
        clues = [text for _, (text, at) in sorted(self._clues.items()) if now - at < _CLUE_LIFE]
        if self._lookup_failed:
            clues.append(f"cannot look up {self.node.address[0]}")
        elif not self.candidates:
            clues.append(f"the look-up of {self.node.address[0]} has had no answer")
        silence = (
            f"nothing comes from {self.node.name} at {format_address(self.node.address)};"
            " the line, a firewall or its daemon may be the cause"
        )
        return f"link {self.link.priced.link.name} is down: {clues[0] if clues else silence}"

    def log_fault(self, now: float) -> None:
        """Say that it is dead, and again when the cause changes."""
        fault = self.fault(now) if self.is_dead(now) else ""
        if fault and fault != self._logged_fault:
            log.warning("%s", fault)
        self._logged_fault = fault

    def locate(self, candidates: list[Address]) -> None:
        """A failed look-up gives none, and the last good addresses stay."""
        self._lookup_failed = not candidates
        if candidates:
            self.candidates = candidates
            if self.address not in candidates:
                self.address = candidates[0]

    def on_hello(self, hello: bytearray) -> None:
        differences, name = agreement.differences(self.settings, hello), self.node.name
        if differences and differences != self._differences:
            keys = ", ".join(differences)
            log.warning("%s's network file differs from this one in: %s", name, keys)
        elif self._differences and not differences:
            log.info("%s's network file agrees with this one again", name)
        self._differences = differences

    def hello(self, own_id: int, now: float) -> bytearray | None:
        """Call every `HELLO_GAP`."""
        sent_control, self.sent_control = self.sent_control, False
        if self.address and self.is_dead(now):  # try its next address
            index = self.candidates.index(self.address) + 1
            self.address = self.candidates[index % len(self.candidates)]
        settled = self.is_up(now) and (self.authenticator is None or self.authenticator.agreed)
        if sent_control and settled and now - self._hello_sent < _FORCED_HELLO_GAP:
            return None
        self._hello_sent = now
        body = (self.authenticator.hello() if self.authenticator else b"").ljust(
            agreement.OFFSET, b"\0"
        ) + self.settings
        return packet.build(Kind.HELLO, Envelope(self.node.id, 0, own_id, 0), body)
