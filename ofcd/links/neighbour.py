"""The daemon at the other end of a link, and the hellos that the two exchange."""

import logging
import math
from random import Random

from ofcd.links import agreement
from ofcd.links.authentication import Authenticator
from ofcd.links.line import Line
from ofcd.links.link import OutLink
from ofcd.links.session import Session
from protocol.machine import Outgoing
from protocol.network.file import Link, Network
from protocol.units import Address, format_address, format_rate
from protocol.wire import packet
from protocol.wire.batch import Batch, coalesce
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

log = logging.getLogger("ofc")

_FORCED_HELLO_GAP = 2.0  # seconds; only a real one carries the nonces and the settings


class Neighbour:
    def __init__(self, link: Link, network: Network, random: Random, now: float) -> None:
        self.node, self.line = network.nodes[link.receiver], Line(link, random, now)
        self.link = OutLink(link, network, self.line.shaper, now, Random(random.random()).random)
        self.authenticator: Authenticator | None = None
        self.session: Session | None = None
        self.side: frozenset[int] | None = None  # the nodes that it may speak for; None is all
        self.settings = b""  # a digest of what this daemon's file says of the link
        self.sent_control = False  # since the last hello was due
        self._hello_sent = self._settings_sent = -math.inf
        self._logged_fault, self._differences = "", list[str]()

    def fault(self, now: float) -> str:
        """What is known of why it is dead."""
        line, name = self.line, self.node.name
        host = self.node.address[0] if self.node.address else ""
        if clue := line.clue(now):
            cause = clue
        elif not self.node.address:
            cause = f"{name} has no address, and does not call"
        elif line.lookup_failed:
            cause = f"cannot look up {host}"
        elif not line.candidates:
            cause = f"the look-up of {host} has had no answer"
        else:
            cause = (
                f"nothing comes from {self.node.name} at {format_address(self.node.address)};"
                " the line, a firewall or its daemon may be the cause"
            )
        return f"link {self.link.priced.link.name} is down: {cause}"

    def log_fault(self, now: float) -> None:
        """Say that it is dead, and again when the cause changes."""
        fault = self.fault(now) if self.line.is_dead(now) else ""
        if fault and fault != self._logged_fault:
            log.warning("%s", fault)
        self._logged_fault = fault

    def follow(self, sender: Address, now: float) -> None:
        """Its newest authentic datagram came from there."""
        line = self.line
        if sender != line.address and line.heard > -math.inf:
            log.info("%s has moved to %s", self.node.name, format_address(sender))
            line.meter.new_epoch()
            line.shaper.on_new_route()
        line.address, line.is_proven = sender, True

    def transmit(self, parts: list[Batch]) -> Outgoing:
        """Packets as they go on the line."""
        address, cipher = self.line.address, self.session and self.session.current
        assert address
        if self.session is None:
            return [(address, batch) for batch in coalesce(parts)]
        sealed = (cipher and cipher.seal(batch, 0) for batch in coalesce(parts))
        return [(address, each) for each in sealed if each]

    def needs_hello(self, now: float) -> bool:
        """Call every `HELLO_GAP`."""
        sent_control, self.sent_control = self.sent_control, False
        settled = self.line.is_up(now) and (self.authenticator is None or self.authenticator.agreed)
        return not (sent_control and settled and now - self._hello_sent < _FORCED_HELLO_GAP)

    def hello(self, own_id: int, now: float) -> bytearray:
        nonces = self.authenticator.hello() if self.authenticator else b""
        body = nonces.ljust(agreement.OFFSET, b"\0")
        if not self.session or now >= self._settings_sent + _FORCED_HELLO_GAP:  # zeros are not sent
            body, self._settings_sent = body + self.settings, now
        hello = packet.build(Kind.HELLO, Envelope(self.node.id, 0, own_id, 0), body)
        self.line.meter.report(now).write(hello)
        self._hello_sent = now
        if self.line.shaper.limited:  # then it takes a part of what the link sells
            self.link.priced.arrived += 1
        return hello

    def on_hello(self, hello: bytearray, arrived: float, now: float) -> list[Slowdown]:
        """Returns what to tell sources, if the line has fallen."""
        self._compare_settings(hello)
        shaper, priced, report = self.line.shaper, self.link.priced, Report.read(hello)
        news = report is None and shaper.reporting is not False
        shaper.on_report(report, self.link.queue.packets, arrived, now)
        if news and priced.link.measured:
            stated = priced.link.capacity_pps < math.inf
            log.warning(
                "link %s is not measured, as %s runs an older release; it stays at %s%s",
                *(priced.link.name, self.node.name, format_rate(shaper.capacity_pps)),
                "" if stated else ". Give it a `capacity`, or upgrade that daemon",
            )
        return priced.resize(shaper.capacity_pps, now)

    def _compare_settings(self, hello: bytearray) -> None:
        differences, name = agreement.differences(self.settings, hello), self.node.name
        if differences is None:
            return
        if differences and differences != self._differences:
            keys = ", ".join(differences)
            log.warning("%s's network file differs from this one in: %s", name, keys)
        elif self._differences and not differences:
            log.info("%s's network file agrees with this one again", name)
        self._differences = differences
