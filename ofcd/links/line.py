"""A real line: a `MeasuredLine` that has an address, and turns packets into datagrams."""

import logging
from random import Random

from ofcd.links.fallback import Fallback
from ofcd.links.faults import Clues
from ofcd.links.mtu import PathMtu
from ofcd.links.remote import Remote
from ofcd.sessions.session import Session
from protocol.line.gauge import Gauge
from protocol.line.health import ASLEEP, State
from protocol.line.line import MeasuredLine
from protocol.machine import Outgoing
from protocol.network.model import LineSettings, Link
from protocol.units import ACCEPTED, Address, Peer, Stream, format_address, ip_version
from protocol.wire.advice import write_due
from protocol.wire.batch import Batch, coalesce, packets
from protocol.wire.messages import LineStatus
from protocol.wire.packet import SIZE, WRAP
from protocol.wire.report import MARKER_AT, MARKER_LAYOUT
from protocol.wire.sealed import PAIR

log = logging.getLogger("ofc")

FEW = 4  # parts of one poll that are sealed apart, so that control packets lose their padding


class Line(MeasuredLine):
    def __init__(self, link: Link, settings: LineSettings, random: Random, now: float) -> None:
        self.session: Session | None = None  # the link's
        self.remote, self.mtu, self._gauge = Remote(), PathMtu(), Gauge()
        self.fallback: Fallback | None = None  # if it is for this end to call over TCP
        self.clues, self._logged_fault = Clues(self.remote), ""
        super().__init__(link, settings, random, now)
        self._first = self.sends.sent
        self._sent_pps, self._counted = 0.0, (now, self._first)

    def configure(self, link: Link, settings: LineSettings, now: float) -> None:
        super().configure(link, settings, now)
        self.remote.is_proven &= link.encrypted
        may_call = settings.tcp_port and link.encrypted
        self.fallback = (self.fallback or Fallback()) if may_call else None
        if settings.far is None:
            self.remote.candidates = []
        elif ip_version(settings.far[0]):
            self.remote.locate([settings.far])

    @property
    def title(self) -> str:
        return f"{'line' if self.settings.place else 'link'} {self.settings.name}"

    def on_heard(self, sender: Address | None, now: float) -> None:
        """A control packet has come. `sender` is of a plain one."""
        if not self.health.is_heard:
            log.info("%s is up%s", self.title, ", over TCP" * bool(self.stream))
            self.remote.address = sender or self.remote.address
        self.health.on_heard(now)

    def follow(self, sender: Peer, now: float) -> None:
        """The neighbour's newest authentic datagram on this line came from there."""
        address, is_tcp = sender[:2], isinstance(sender[-1], Stream)
        if self.fallback and self.fallback.stream and not (is_tcp or self.health.is_heard):
            self.fallback.leave(now)
        if self.fallback and self.settings.far and is_tcp:  # it keeps the address for UDP
            address = address[0], self.settings.far[1]
        self.remote.is_calling = sender[-1] == ACCEPTED
        if self.remote.follow(address):
            log.info("%s has moved to %s", self.settings.receiver, format_address(sender[:2]))
            self.arrivals.new_epoch()
            self.measure_afresh(self.estimator.estimate_pps, now)

    def fault(self, now: float) -> str:
        return f"{self.title} is down: {self.clues.cause(self.settings, now)}"

    def log_fault(self, now: float) -> None:
        """Say that it is down, and again when the cause changes."""
        fault = self.fault(now) if self.health.state is State.DOWN else ""
        if fault and fault != self._logged_fault:
            log.warning("%s", fault)
        self._logged_fault = fault

    @property
    def stream(self) -> Stream | None:
        """Its TCP connection, while it has one in place of UDP."""
        if self.fallback:
            return self.fallback.stream
        return ACCEPTED if self.remote.is_calling else None

    def peer(self, address: Address) -> Peer:
        if stream := self.stream:
            return address[0], self.settings.tcp_port or address[1], stream
        return self.udp_peer(address)

    def udp_peer(self, address: Address) -> Peer:
        return (*address, near) if (near := self.remote.socket or self.settings.near) else address

    @property
    def peers(self) -> list[Peer]:
        """All that are worth a handshake."""
        addresses = self.remote.addresses
        streams = [self.peer(each) for each in addresses] if self.fallback and self.stream else []
        return streams + ([] if self.remote.is_calling else [*map(self.udp_peer, addresses)])

    def write_marker(self, packet: bytearray, now: float) -> None:
        """On a control packet that is about to leave."""
        position, due = self.mark(now)
        MARKER_LAYOUT.pack_into(packet, MARKER_AT, position % WRAP)
        write_due(packet, due)

    def transmit(self, parts: list[Batch]) -> Outgoing:
        """Packets as they go on the line."""
        assert self.remote.address
        peer, cipher = self.peer(self.remote.address), self.session and self.session.current
        if self.session is None:
            return [(peer, batch) for batch in coalesce(parts)]
        if self.mtu.is_narrow:
            probe = self.mtu.probe
            parts = [b for part in parts for b in ([part] if part is probe else packets(part))]
        elif len(parts) > FEW or len(parts[0]) > SIZE:
            parts = coalesce(parts)
        out = Outgoing()
        for batch in parts:
            if cipher and (sealed := cipher.seal(batch, self.settings.number)):
                out.append((peer, sealed))
                if sealed.size == PAIR:
                    self.mtu.on_pair_sent(self.sends.sent)
        return out

    def end_interval(self, now: float) -> None:
        (then, before), sent = self._counted, self.sends.sent
        self._sent_pps, self._counted = (sent - before) / max(now - then, 1e-6), (now, sent)
        self._gauge.add(self._sent_pps, self.rate_pps, now)

    @property
    def lower_bound_pps(self) -> float | None:
        return self._gauge.lower_bound(self._sent_pps, self.rate_pps) if self.is_full else None

    @property
    def mode(self) -> str:
        if self.health.state in (State.STALLED, State.DEAF):
            return "stalled"
        return self.estimator.mode if self.is_measuring and self.health.is_heard else ""

    def status(self) -> LineStatus:
        return LineStatus(
            link=self.settings.name,
            up=self.health.state in (State.UP, State.STALLED),
            standby=self.health.pace is ASLEEP,
            address=self.remote.address and format_address(self.peer(self.remote.address)[:2]),
            rate_pps=self._sent_pps,
            capacity_pps=self.rate_pps,
            packets=self.sends.sent - self._first,
            line_delay_seconds=self.delay,
            round_trip_seconds=self.round_trip,
            loss=self.loss,
            mode=self.mode,
            lower_bound_pps=self.lower_bound_pps,
        )
