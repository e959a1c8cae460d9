"""The daemon at the other end of a link: what is sent to it, and the hellos of the two."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator
from random import Random

from ofcd.links import agreement
from ofcd.links.faults import Clue, TwinWatch
from ofcd.links.inbound import InLink
from ofcd.links.line import Line
from ofcd.links.link import OutLink
from ofcd.links.resequencer import Resequencer
from ofcd.sessions.authentication import Authenticator
from ofcd.sessions.session import Session
from protocol.line.health import ASLEEP, IDLE, State
from protocol.network.model import LineSettings, Link, Network
from protocol.units import Address, format_rate
from protocol.wire import packet, receipt
from protocol.wire.advice import Advice
from protocol.wire.batch import Batch
from protocol.wire.findings import Findings
from protocol.wire.order import Usage
from protocol.wire.packet import SIZE, Envelope, Kind
from protocol.wire.probe import Slowdown
from protocol.wire.report import Report

log = logging.getLogger("ofc")

Outbox = defaultdict[Address | Line, list[Batch]]  # packets for a client's address, or for a line


class Neighbour:
    def __init__(
        self, link: Link, network: Network, out: Outbox, random: Random, now: float
    ) -> None:
        self._out, self._random, draw = out, random, Random(random.random()).random
        self.lines = {each.number: Line(link, each, random, now) for each in link.lines}
        self.link = OutLink(link, network, [*self.lines.values()], draw, now)
        self.inbound, self.resequencer = InLink(now), Resequencer()
        self.authenticator: Authenticator | None = None
        self.session: Session | None = None
        self.side: frozenset[int] | None = None  # the nodes that it may speak for; None is all
        self.is_direct = False  # the file does not have its link, which carries no transit
        self.is_punched = False  # the file has it, but neither end has an address
        self.is_deaf = False  # it is heard, but does not hear this node
        self.agreement, self.twins = agreement.Agreement(link.receiver), TwinWatch()
        self._told_lines = self._packets = 0

    def configure(self, link: Link, network: Network, now: float) -> None:
        """Call once the session is set."""
        self.node, own = network.nodes[link.receiver], network.nodes[link.sender]
        self.is_direct = (link.sender, link.receiver) not in network.links
        self.is_punched = network.is_punched(link)
        self._envelope = Envelope(self.node.id, 0, own.id, 0)
        self.lines = {each.number: self._line_for(link, each, now) for each in link.lines}
        self.is_bonded = self.resequencer.is_bonded = link.bonded
        self.link.configure(link, network, [*self.lines.values()], now)
        stated_pps = network.links.get((link.receiver, link.sender), link).capacity_pps
        self.inbound.configure(f"{link.receiver}>{link.sender}", stated_pps, network.interval)

    def _line_for(self, link: Link, settings: LineSettings, now: float) -> Line:
        line = self.lines.get(settings.number)
        if line is None or (settings.number and line.settings.far != settings.far):
            line = Line(link, settings, self._random, now)
        line.session = self.session
        line.configure(link, settings, now)
        return line

    @property
    def first(self) -> Line:
        return self.link.bond.first

    @property
    def is_heard(self) -> bool:
        return any(line.health.is_heard for line in self.lines.values())

    @property
    def is_down(self) -> bool:
        if self.first.health.is_heard:  # the usual answer, and each probe asks
            return False
        return self.is_punched or all(e.health.state is State.DOWN for e in self.lines.values())

    @property
    def is_linked(self) -> bool:
        """Each hears the other."""
        return self.is_heard and not self.is_deaf

    @property
    def awake(self) -> list[Line]:
        return [line for line in self.lines.values() if line.health.pace is not ASLEEP]

    # Sending

    def send_data(self, batch: Batch, line: Line, now: float) -> bool:
        """False if the line has no address."""
        if self.authenticator:
            self.authenticator.sign_data(batch)
        if line.remote.address is None:
            return False
        line.on_data_sent(len(batch) // SIZE, now)
        self._out[line].append(batch)
        return True

    def send_control(self, control: bytearray, line: Line, now: float) -> None:
        if line.remote.address:
            self.link.counts.protocol.packets += 1
            line.write_marker(control, now)
            if self.authenticator:
                self.authenticator.sign(control)
            self._out[line].append(control)

    def release(self, now: float, most: float = math.inf) -> Iterator[tuple[Line, Batch]]:
        """The data that may now leave. Send each batch before asking for the next.

        A hello first names any line that it is new to, or the far end would not wait for that one.
        """
        shares = self.link.take(now, most)
        if shares and self.is_bonded and self._usage(now).lines & ~self._told_lines:
            self.greet(self.first, now)
        for line, packets in shares:
            for batch in self.link.pop(packets, line, now):
                yield line, batch

    def _usage(self, now: float) -> Usage:
        bond = self.link.bond
        woken = [line for line in bond.lines if line.settings.standby and bond.needs_standby]
        numbers = {line.settings.number for line in bond.in_use(now) + woken}
        return Usage(sum(1 << number for number in numbers), bond.order_wait(now))

    def greet(self, line: Line, now: float) -> None:
        nonces = self.authenticator.hello() if self.authenticator else b""
        body = nonces.ljust(agreement.OFFSET, b"\0") + self.agreement.tell(not self.session, now)
        hello = packet.build(Kind.HELLO, self._envelope, body)
        repair = receipt.pack(self.link.repair.offer(now), self.resequencer.receipt())
        (report := line.report(now, receipt.samples_beside(repair))).write(hello)
        receipt.write(hello, len(report.arrivals), repair)
        line.arrivals.is_awaited = line is self.first and self.resequencer.awaits_repair
        line.advise().write(hello)
        pairs = line.mtu.pairs if self.session else 0
        Findings(pairs, self.twins.has_seen(now), line.health.pace is IDLE).write(hello)
        if self.is_bonded:
            (usage := self._usage(now)).write(hello)
            self._told_lines = usage.lines if line is self.first else self._told_lines
        self.link.priced.arrived += line.is_full  # then it takes a part of what the link sells
        self.send_control(hello, line, now)
        if line.remote.address and line.mtu.needs_probe(now):
            line.write_marker(copy := hello.copy(), now)
            hello += copy
            line.mtu.probe = hello

    # Time

    def tick(self, now: float) -> list[Slowdown]:
        """Call every `HELLO_GAP`. Returns what to tell sources, as `poll` and `on_hello` do."""
        has_traffic, self._packets = self.link.packets > self._packets, self.link.packets
        for line in self.lines.values():
            if has_traffic and (self.link.bond.needs_standby or not line.settings.standby):
                line.health.need(now)
        slowdowns = self.link.review(now)
        for line in self.lines.values() if not self.is_direct else ():
            line.log_fault(now)
        return slowdowns

    def tally(self, now: float) -> None:
        """Bring the figures for people up to date."""
        self.inbound.repairs.packets += self.resequencer.duplicates
        self.resequencer.duplicates = 0
        self.inbound.tally(now)
        self.link.counts.tally(self.link.told_pps, now)

    def poll(self, now: float) -> tuple[list[Slowdown], float]:
        """Follow the lines' health, and send the hellos that are due. Also returns its deadline."""
        lines, slowdowns = self.lines.values(), list[Slowdown]()
        if now >= (deadline := min([line.next_review for line in lines])):
            slowdowns, deadline = self.link.review(now), min(line.next_review for line in lines)
        for line in lines:
            if now >= (next_hello := line.next_hello):
                if line.health.state is State.DOWN:
                    line.remote.try_next()
                self.greet(line, now)
                next_hello = min(line.next_hello, line.next_review)
            deadline = min(deadline, next_hello)
        return slowdowns, deadline

    def on_hello(self, hello: bytearray, line: Line, arrived: float, now: float) -> list[Slowdown]:
        self.agreement.compare(hello)
        link, report, findings = self.link.priced.link, Report.read(hello), Findings.read(hello)
        is_old = report is None and line.reporting is not False
        line.crossing.on_advice(Advice.read(hello, now), now)
        self._on_report(hello, report, line, arrived, now)
        line.health.far_end_waits = findings.is_idle
        line.mtu.on_hello(findings.pairs, line.sends.reported, line.title, now)
        if self.is_bonded:
            self.resequencer.on_usage(usage := Usage.read(hello), now)
            if line.settings.standby and usage.lines >> line.settings.number & 1:
                line.health.need(now)
        if findings.has_twin:
            fault = f"{self.node.name} hears two hosts that run with {link.sender}'s key"
            line.clues.note(Clue.TWIN, fault, now)
            self.twins.warn(fault, now)
        if is_old and link.measured:
            log.warning(
                "link %s is not measured, as %s runs an older release; it stays at %s%s",
                *(link.name, self.node.name, format_rate(line.rate_pps)),
                ". Give it a `capacity`, or upgrade that daemon" * (link.capacity_pps == math.inf),
            )
        return self.link.review(now)

    def _on_report(
        self, hello: bytearray, report: Report | None, line: Line, arrived: float, now: float
    ) -> None:
        repair = self.link.repair
        if report is None or line.sends.epoch not in (0, report.epoch):
            repair.on_restart()
        news = line.on_report(report, self.link.waiting, arrived, now)
        if news and line.health.state is not State.DEAF:  # an outage does not make a line lossy
            repair.on_feedback(news)
        if report and line.sends.is_latest(report):
            offer, answer = receipt.read(hello, len(report.arrivals))
            if offer:
                line.arrivals.is_awaited |= self.resequencer.on_offer(offer)
            if answer:
                repair.on_receipt(answer, line)
