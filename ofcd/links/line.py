"""A line: a real path to a neighbour. Where it leads, whether it answers, and what it carries."""

import logging
import math
from enum import IntEnum
from random import Random

from ofcd.links.mtu import PathMtu
from ofcd.links.session import RETRY, Session
from protocol.machine import Outgoing
from protocol.network.bond import Strand
from protocol.network.measurement import Meter
from protocol.network.model import Link
from protocol.network.shaper import Shaper
from protocol.units import Address, Peer, format_address, ip_version
from protocol.wire.batch import Batch, coalesce, packets
from protocol.wire.findings import Findings
from protocol.wire.messages import LineStatus
from protocol.wire.packet import WRAP
from protocol.wire.report import MARKER_AT, MARKER_LAYOUT
from protocol.wire.sealed import PAIR

log = logging.getLogger("ofc")

DEAD_AFTER = 1.25  # seconds
STANDBY_GAP = 25.0  # seconds between hellos: within a NAT's memory, and 110 MB a month
STANDBY_START = 5.0  # seconds for which a new line on standby greets as any other does
FORCED_HELLO_GAP = 2.0  # seconds; only a real one carries the nonces and the settings
_CLUE_LIFE = 3.0  # seconds


class Clue(IntEnum):
    """Something that explains a silence. The first is the most telling."""

    TWIN, FORGED, MISPLACED, HOST, SEND_ERROR = range(5)


class Line:
    def __init__(self, settings: Link, random: Random, now: float) -> None:
        self.settings = settings
        self.session: Session | None = None  # the link's
        self.candidates: list[Address] = []  # every address that the far end's name has
        self.address: Address | None = None
        self._followed: Address | None = None  # the last that was proven, while others are tried
        self.lookup_failed = False
        self.is_proven = False  # the address is where sealed datagrams come from
        self.is_asleep = False  # on standby, and not needed
        self.heard = self.hello_sent = -math.inf
        self.sent_control = False  # since the last hello was due
        self.shaper = Shaper(settings, random.getrandbits(32), now)
        self.strand = Strand(self.shaper, settings.standby)
        self.meter = Meter(random.getrandbits(32) | 1)
        self.mtu, self._mtu_probe = PathMtu(), Batch()
        self._added, self._first = now, self.shaper.gauge.sent
        self._rate_pps, self._counted = 0.0, (now, self._first)
        self._clues: dict[Clue, tuple[str, float]] = {}
        self._send_errors: dict[Address, float] = {}  # when each address last had one
        self._logged_fault = ""

    def configure(self, settings: Link, session: Session | None, now: float) -> None:
        self.settings, self.session, self.strand.standby = settings, session, settings.standby
        self.is_proven &= session is not None
        self.is_asleep &= settings.standby
        self.shaper.configure(settings, now)
        if settings.far is None:
            self.candidates = []
        elif ip_version(settings.far[0]):
            self.locate([settings.far])

    # Whether it answers

    @property
    def _patience(self) -> float:
        return 3 * STANDBY_GAP if self.is_asleep else DEAD_AFTER

    def is_up(self, now: float) -> bool:
        return now - self.heard < self._patience

    def is_quiet(self, now: float) -> bool:
        """Whether it is dead, or half way there."""
        return now - self.heard >= self._patience / 2

    def is_dead(self, now: float) -> bool:
        """A line that is new, or just woken, is not up. But it is given time to answer."""
        return now - max(self.heard, self._added) >= self._patience

    def rest(self, may_sleep: bool, now: float) -> None:
        if self.is_asleep and not may_sleep:
            self._added, self.hello_sent = now, -math.inf
        self.is_asleep = may_sleep and (self.is_asleep or now > self._added + STANDBY_START)

    def needs_hello(self, settled: bool, now: float) -> bool:
        """Call every `HELLO_GAP`. A bond's line always does, as that shows whether it is well."""
        sent_control, self.sent_control = self.sent_control, False
        if self.is_asleep:
            return now >= self.hello_sent + STANDBY_GAP
        is_spared = sent_control and settled and not self.settings.place and self.is_up(now)
        return not is_spared or now >= self.hello_sent + FORCED_HELLO_GAP

    def note(self, clue: Clue, text: str, now: float) -> None:
        self._clues[clue] = text, now

    def on_send_error(self, address: Address, reason: str, now: float) -> None:
        """That explains the silence only if none of the other addresses can be sent to."""
        errors, addresses = self._send_errors | {address: now}, self.addresses
        since = now - _CLUE_LIFE - RETRY * len(addresses)
        self._send_errors = {each: errors[each] for each in addresses if each in errors}
        if all(errors.get(each, since) > since for each in addresses):
            text = f"{self.settings.sender} cannot send to {self.settings.receiver}: {reason}"
            self.note(Clue.SEND_ERROR, text, now)

    def fault(self, now: float) -> str:
        """What is known of why it is dead."""
        name, far = self.settings.receiver, self.settings.far
        if clues := [
            text for _, (text, at) in sorted(self._clues.items()) if now - at < _CLUE_LIFE
        ]:
            cause = clues[0]
        elif far is None:
            cause = f"{name} has no address, and does not call"
        elif self.lookup_failed:
            cause = f"cannot look up {far[0]}"
        elif not self.candidates:
            cause = f"the look-up of {far[0]} has had no answer"
        else:
            cause = (
                f"nothing comes from {name} at {format_address(far)};"
                " the line, a firewall or its daemon may be the cause"
            )
        return f"{self.title} is down: {cause}"

    @property
    def title(self) -> str:
        return f"{'line' if self.settings.place else 'link'} {self.settings.name}"

    def log_fault(self, now: float) -> None:
        """Say that it is dead, and again when the cause changes."""
        fault = self.fault(now) if self.is_dead(now) else ""
        if fault and fault != self._logged_fault:
            log.warning("%s", fault)
        self._logged_fault = fault

    # Where it leads

    def locate(self, candidates: list[Address]) -> None:
        """A failed look-up gives none, and the last good addresses stay."""
        self.lookup_failed = not candidates
        if candidates:
            self.candidates = candidates
            if self.address not in candidates and not self.is_proven:
                self.address = candidates[0]

    @property
    def addresses(self) -> list[Address]:
        """All that are worth trying, in an order that trying them does not change."""
        if self.address is None or self.address in self.candidates:
            return self.candidates
        return [*self.candidates, self.address]

    def try_next_address(self) -> None:
        if candidates := self.candidates:
            index = candidates.index(self.address) + 1 if self.address in candidates else 0
            self.address, self.is_proven = candidates[index % len(candidates)], False

    def follow(self, sender: Peer) -> None:
        """The neighbour's newest authentic datagram on this line came from there."""
        if (address := sender[:2]) != self._followed and self._followed:
            log.info("%s has moved to %s", self.settings.receiver, format_address(address))
            self.meter.new_epoch()
            self.shaper.on_new_route()
        self.address, self._followed, self.is_proven = address, address, True

    def peer(self, address: Address) -> Peer:
        return (*address, near) if (near := self.settings.near) else address

    # What it carries

    def mark(self, packet: bytearray, now: float) -> None:
        """Count a control packet that is about to leave, and write its position on it."""
        MARKER_LAYOUT.pack_into(packet, MARKER_AT, self.shaper.gauge.mark(now) % WRAP)

    def probe_mtu(self, hello: bytearray, now: float) -> Batch:
        """A hello that has been marked, and a copy, to go in one datagram."""
        self.mark(copy := hello.copy(), now)
        self._mtu_probe = hello + copy
        return self._mtu_probe

    def on_findings(self, findings: Findings, now: float) -> None:
        was_sure = self.mtu.is_sure
        self.mtu.on_hello(findings.pairs, self.shaper.gauge.reported, now)
        if self.mtu.is_sure and not was_sure:
            log.warning(
                "%s: the path drops datagrams of %d bytes without a word, as its MTU is too small;"
                " sending smaller ones, which takes more CPU",
                *(self.title, PAIR),
            )
        elif was_sure and not self.mtu.is_sure:
            log.info("%s: the path passes datagrams of %d bytes again", self.title, PAIR)

    def transmit(self, parts: list[Batch]) -> Outgoing:
        """Packets as they go on the line."""
        assert self.address
        peer, cipher = self.peer(self.address), self.session and self.session.current
        if self.session is None:
            return [(peer, batch) for batch in coalesce(parts)]
        if self.mtu.is_narrow:
            probe = self._mtu_probe
            batches = [b for part in parts for b in ([part] if part is probe else packets(part))]
        else:
            batches = coalesce(parts)
        out = Outgoing()
        for batch in batches:
            if cipher and (sealed := cipher.seal(batch, self.settings.number)):
                out.append((peer, sealed))
                if sealed.size == PAIR:
                    self.mtu.on_pair_sent(self.shaper.gauge.sent)
        return out

    def end_interval(self, now: float) -> None:
        (then, before), sent = self._counted, self.shaper.gauge.sent
        self._rate_pps, self._counted = (sent - before) / max(now - then, 1e-6), (now, sent)

    def status(self, now: float) -> LineStatus:
        settings, shaper = self.settings, self.shaper
        is_stalled = not self.is_asleep and now > self.strand.overdue_at
        return LineStatus(
            link=settings.name,
            up=self.is_up(now) and not (is_stalled and self.strand.was_down),
            standby=self.is_asleep,
            address=self.address and format_address(self.address),
            rate_pps=self._rate_pps,
            capacity_pps=shaper.capacity_pps,
            packets=shaper.gauge.sent - self._first,
            line_delay_seconds=shaper.delay,
            round_trip_seconds=shaper.round_trip,
            loss=shaper.loss,
        )
