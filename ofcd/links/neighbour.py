"""The daemon at the other end of a link, and the hellos that the two exchange."""

import logging
import math
from random import Random

from ofcd.links import agreement
from ofcd.links.authentication import Authenticator
from ofcd.links.line import FORCED_HELLO_GAP, Clue, Line
from ofcd.links.link import OutLink
from ofcd.links.resequencer import Resequencer
from ofcd.links.session import Session
from protocol.network.model import Link, Network
from protocol.units import Address, format_address, format_rate
from protocol.wire import packet
from protocol.wire.findings import Findings
from protocol.wire.order import Usage
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

log = logging.getLogger("ofc")

OLD_KEYS_LAG = 0.6  # seconds for which datagrams with the keys before may still be on their way
TWIN_MEMORY, TWIN_LOG_GAP = 15.0, 60.0  # seconds


class Neighbour:
    def __init__(self, link: Link, network: Network, random: Random, now: float) -> None:
        self.link = OutLink(link, network, now, Random(random.random()).random)
        self.lines: dict[int, Line] = {}  # by number
        self.resequencer: Resequencer | None = None
        self.authenticator: Authenticator | None = None
        self.session: Session | None = None
        self.side: frozenset[int] | None = None  # the nodes that it may speak for; None is all
        self.is_deaf = False  # it is heard, but does not hear this node
        self.settings = b""  # a digest of what this daemon's file says of the link
        self._random, self._settings_sent = random, -math.inf
        self._differences, self._told_lines = list[str](), 0
        self._overlap = self._twin_seen = self._twin_logged = -math.inf

    def configure(self, link: Link, network: Network, now: float) -> None:
        """Call once the session is set."""
        self.node, old, self.lines = network.nodes[link.receiver], self.lines, {}
        for settings in link.each_line:
            line = old.get(settings.number)
            if line is None or (settings.number and line.settings.far != settings.far):
                line = Line(settings, self._random, now)
            line.configure(settings, self.session, now)
            self.lines[settings.number] = line
        self.resequencer = (self.resequencer or Resequencer()) if link.lines else None
        self.link.configure(link, network, [*self.lines.values()], now)

    def is_up(self, now: float) -> bool:
        return any(line.is_up(now) for line in self.link.lines)

    def is_dead(self, now: float) -> bool:
        return self.link.line.is_dead(now) and all(line.is_dead(now) for line in self.link.lines)

    def fault(self, now: float) -> str:
        return self.link.line.fault(now)

    def on_old_keys(self, line: Line, sender: Address, now: float) -> None:
        """A new datagram has come with earlier keys, and not from where the present ones do.

        One host stops using its old keys, so twice in a row that shows two hosts. They take the
        link from each other with each handshake.
        """
        current = self.session and self.session.current
        if not (current and line.address and now > current.born + OLD_KEYS_LAG):
            return
        if current.born - TWIN_MEMORY < self._overlap < current.born:
            self._twin_seen = now
            places = " and ".join(sorted(map(format_address, (sender, line.address))))
            self._warn_of_twin(f"two hosts run with {self.node.name}'s key, at {places}", now)
        self._overlap = current.born

    def _warn_of_twin(self, fault: str, now: float) -> None:
        if now >= self._twin_logged + TWIN_LOG_GAP:
            self._twin_logged = now
            log.warning("%s; stop one, or make it a node of its own with `ofc keygen`", fault)

    def wake_standby(self, now: float) -> None:
        """A line on standby is awake while either end needs it."""
        if (striper := self.link.striper) and self.resequencer:
            for number, line in self.lines.items():
                needed = striper.bond.needs_standby or self.resequencer.is_in_use(number, now)
                line.rest(line.settings.standby and not needed, now)

    def uses_new_line(self, now: float) -> bool:
        """Then a hello must say so first, or the far end would not wait for that line."""
        assert self.link.striper
        return bool(self.link.striper.usage(now).lines & ~self._told_lines)

    def hello(self, line: Line, own_id: int, now: float) -> bytearray:
        nonces = self.authenticator.hello() if self.authenticator else b""
        body = nonces.ljust(agreement.OFFSET, b"\0")
        if not self.session or now >= self._settings_sent + FORCED_HELLO_GAP:  # zeros are not sent
            body, self._settings_sent = body + self.settings, now
        hello = packet.build(Kind.HELLO, Envelope(self.node.id, 0, own_id, 0), body)
        line.meter.report(now).write(hello)
        if self.session:
            Findings(line.mtu.pairs, now < self._twin_seen + TWIN_MEMORY / 3).write(hello)
        line.hello_sent = now
        if self.link.striper:
            (usage := self.link.striper.usage(now)).write(hello)
            self._told_lines = usage.lines if line is self.link.line else self._told_lines
        if line.shaper.limited:  # then it takes a part of what the link sells
            self.link.priced.arrived += 1
            line.shaper.bucket.tokens -= 1
        return hello

    def on_hello(self, hello: bytearray, line: Line, arrived: float, now: float) -> list[Slowdown]:
        """Returns what to tell sources, if the line has fallen."""
        self._compare_settings(hello)
        shaper, link, report = line.shaper, self.link.priced.link, Report.read(hello)
        news = report is None and shaper.reporting is not False
        shaper.on_report(report, 0 if self.resequencer else self.link.queue.packets, arrived, now)
        if self.resequencer:
            self.resequencer.on_usage(Usage.read(hello), now)
        line.on_findings(findings := Findings.read(hello), now)
        if findings.has_twin:
            fault = f"{self.node.name} hears two hosts that run with {link.sender}'s key"
            line.note(Clue.TWIN, fault, now)
            self._warn_of_twin(fault, now)
        if news and link.measured:
            log.warning(
                "link %s is not measured, as %s runs an older release; it stays at %s%s",
                *(link.name, self.node.name, format_rate(shaper.capacity_pps)),
                ". Give it a `capacity`, or upgrade that daemon" * (link.capacity_pps == math.inf),
            )
        return self.link.follow_lines(now)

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
