"""Control packets, one by one. They skip the queues, and each probe is given its link's price."""

import logging
import math

from ofcd.clients.registry import Client
from ofcd.links.line import Clue, Line
from ofcd.links.neighbour import Neighbour
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.tables import Tables
from protocol.network.measurement import REPORT_GAP
from protocol.schemes.feedback import STAMPED_ECHOES
from protocol.schemes.groups import Account
from protocol.units import Address, format_address
from protocol.wire.batch import Batch, count
from protocol.wire.label import tag
from protocol.wire.messages import Message
from protocol.wire.packet import (
    CONTROL_AT,
    HOP_LIMIT,
    TYPE_AT,
    TYPE_OF,
    Envelope,
    Kind,
    Malformed,
    kind_of,
    origin_of,
)
from protocol.wire.probe import FEEDBACK_AT, Notice, Probe, Refused, Service

log = logging.getLogger("ofc")

STRANGER_LOG_GAP = 60.0  # seconds
REPLIES_PER_PROBE = 2  # its echo, and an ack
_END_TO_END = (Kind.PROBE, Kind.ECHO, Kind.ACK, Kind.NOTICE)


class ControlPlane:
    def __init__(self, tables: Tables, link_state: LinkStateTable) -> None:
        self._tables, self._link_state = tables, link_state
        self._next_hop, self._clients = tables.next_hop, tables.clients
        self._out, self._drops = tables.out, tables.drops
        self._id, self._name = tables.node.id, tables.node.name
        self._next_stranger_log = -math.inf

    def verify(self, packet: bytearray, neighbour: Neighbour, line: Line, now: float) -> bool:
        is_hello, authenticator = kind_of(packet) is Kind.HELLO, neighbour.authenticator
        if authenticator is None or authenticator.verify(packet):
            return True
        self._drops["forged"] += not is_hello or authenticator.agreed
        if is_hello and not authenticator.has_tag(packet):
            text = f"packets from {neighbour.node.name} fail authentication; compare the keys"
            line.note(Clue.FORGED, text, now)
        return False

    def from_neighbour(
        self,
        packet: bytearray,
        neighbour: Neighbour,
        line: Line,
        sender: Address | None,
        arrived: float,
        now: float,
    ) -> None:
        kind = kind_of(packet)
        if not line.is_up(now):
            log.info("%s is up", line.title)
            line.address = sender or line.address
        line.heard = now
        if kind is Kind.ECHO and packet[FEEDBACK_AT] in STAMPED_ECHOES:
            echo = Probe.read(packet)
            neighbour.link.priced.stamp_echo(echo)
            echo.write(packet)
        if kind in _END_TO_END:
            self._route(packet, now)
        elif kind is Kind.ADVERT:
            if self._link_state.on_advert(packet, now):
                self._flood(packet, now, neighbour)
        elif kind is Kind.HELLO:
            for slowdown in neighbour.on_hello(packet, line, arrived, now):
                self._route(slowdown.build(), now)
        else:
            raise Malformed

    def from_client(
        self, packet: bytearray, client: Client | None, sender: Address, now: float
    ) -> None:
        kind, origin = kind_of(packet), origin_of(packet)
        if kind is Kind.REQUEST:
            if reply := self._clients.answer(Message.read(packet), sender, now):
                self._out[sender].append(reply.build(Kind.REPLY))
        elif client is None:
            self.on_stranger(packet, sender, now)
        elif kind not in _END_TO_END or origin != self._id << 16 | client.port:
            self._drops["forged"] += 1
        elif kind is Kind.PROBE:
            probe, interval = Probe.read(packet), self._tables.network.interval
            try:
                account = self._account_for(client, probe, packet)
                if client.policer.check_probe(probe, interval, self._clients.budget, now, account):
                    self._route(packet, now, probe)
                else:
                    self._tables.count_policed(client, 1)
            except Refused as refusal:
                self._notify(probe, str(refusal), now, final=True)
        elif client.policer.replies.take(1, now):
            self._route(packet, now)
        else:
            self._tables.count_policed(client, 1)

    def _account_for(self, client: Client, probe: Probe, packet: bytearray) -> Account | None:
        """Find a flow's group, and put that on its label."""
        if not (self._clients.groups.groups or probe.label.group):
            return None
        account = self._clients.account_for(client, probe)
        if (group := tag(account.group.name if account else None)) != probe.label.group:
            probe.label = probe.label._replace(group=group)
            probe.write_label(packet)
        return account

    def on_stranger(self, batch: Batch, sender: Address, now: float) -> None:
        self._drops["stranger"] += count(batch)
        if batch[TYPE_AT] == TYPE_OF[Kind.HELLO]:
            neighbour = self._next_hop.get(source := Envelope.read(batch).source)
            if neighbour and neighbour.node.id == source and neighbour.session:
                text = (
                    f"plain hellos in {neighbour.node.name}'s name come from"
                    f" {format_address(sender)}, but the link is encrypted; compare the files"
                )
                neighbour.link.line.note(Clue.MISPLACED, text, now)
            elif neighbour and neighbour.node.id == source and neighbour.node.address:
                text = (
                    f"hellos in {neighbour.node.name}'s name come from {format_address(sender)},"
                    f" but the file says {format_address(neighbour.node.address)}"
                )
                neighbour.link.line.note(Clue.MISPLACED, text, now)
        elif self._clients.permits(sender):
            return  # a client that has yet to attach again after a restart
        if now >= self._next_stranger_log:
            self._next_stranger_log = now + STRANGER_LOG_GAP
            text = "ignoring %s, which is neither a neighbour's address nor in `clients`"
            log.warning(text, format_address(sender))

    def send_hello(self, neighbour: Neighbour, line: Line, now: float) -> None:
        self._send(neighbour.hello(line, self._id, now), neighbour, now, line)

    def send_hellos(self, now: float) -> None:
        """Greet the neighbours, and tell the network of those that do not answer."""
        neighbours = self._tables.neighbours
        for neighbour in neighbours.values():
            self._review_bond(neighbour, now)
            settled = neighbour.authenticator is None or neighbour.authenticator.agreed
            for line in neighbour.link.lines:
                if line.is_dead(now):
                    line.try_next_address()
                if line.needs_hello(settled, now):
                    self.send_hello(neighbour, line, now)
                line.log_fault(now)
        dead = frozenset(name for name, each in neighbours.items() if each.is_dead(now))
        if advert := self._link_state.advertise(dead, now):
            self._flood(advert, now)

    def send_reports(self, now: float) -> float:
        """Send the hellos that measuring needs. Returns when the next is due."""
        deadline = math.inf
        for neighbour in self._tables.neighbours.values():
            for line in neighbour.link.lines:
                if now >= (due := line.shaper.next_hello(line.meter)):
                    self.send_hello(neighbour, line, now)
                    line.sent_control, due = True, now + REPORT_GAP
                deadline = min(deadline, due)
            if striper := neighbour.link.striper:
                self._review_bond(neighbour, now)
                deadline = min(deadline, striper.bond.deadline)
        return deadline

    def _review_bond(self, neighbour: Neighbour, now: float) -> None:
        if neighbour.link.striper:
            slowdowns = neighbour.link.follow_lines(now)
            neighbour.wake_standby(now)
            for slowdown in slowdowns:
                self._route(slowdown.build(), now)

    def _route(self, packet: bytearray, now: float, probe: Probe | None = None) -> None:
        """Pass on a control packet. `probe` is its content, if that has been read already."""
        if not packet[CONTROL_AT] & HOP_LIMIT:
            self._drops["hop_limit"] += 1
            return
        packet[CONTROL_AT] -= 1
        envelope = probe.envelope if probe else Envelope.read(packet)
        if envelope.destination == self._id:
            self._deliver(probe.write(packet) if probe else packet, envelope.port, now)
            return
        if probe is None and kind_of(packet) is Kind.PROBE:
            probe = Probe.read(packet)
        neighbour = self._next_hop.get(envelope.destination)
        if neighbour is None:
            self._drops["no_route"] += 1
            if probe:
                self._notify(probe, f"node {self._name} has no route there; compare the files", now)
            return
        if probe:
            try:
                for slowdown in neighbour.link.priced.stamp(probe, now):
                    self._route(slowdown.build(), now)
            except Refused as refusal:
                self._notify(probe, str(refusal), now, final=True)
                return
            probe.write(packet)
            if neighbour.is_dead(now):
                self._notify(probe, neighbour.fault(now), now)
            elif self._link_state.is_deaf(name := neighbour.node.name):
                self._notify(probe, f"{self._name} hears {name}, but {name} does not hear it", now)
        if neighbour.link.admit_control(now):
            neighbour.link.line.sent_control = True
            self._send(packet, neighbour, now)
        else:
            self._drops["queue_full"] += 1

    def _deliver(self, packet: bytearray, port: int, now: float) -> None:
        kind = kind_of(packet)
        if client := self._clients.by_port.get(port):
            if kind is Kind.ECHO:
                echo = Probe.read(packet)
                client.policer.grant(echo, self._tables.network.interval, now)
                echo.write(packet)
            elif kind is Kind.PROBE:
                client.policer.replies.tokens += REPLIES_PER_PROBE
                if self._clients.groups.groups:
                    client.standing.on_call(Probe.read(packet))
            self._out[client.address].append(packet)
        elif kind is Kind.PROBE and port == 0:  # the daemon itself answers `ofc path`
            echo = Probe.read(packet)
            echo.turn_around()
            self._route(echo.build(Kind.ECHO), now)
        elif kind is Kind.PROBE:
            self._drops["no_sink"] += 1
            probe, where = Probe.read(packet), f"on port {port} of node {self._name}"
            sink = "ofc.serve" if probe.service is Service.STREAM else f"ofc sink {port}"
            gone = f"the program {where} has gone, or is paused"
            self._notify(
                probe, gone if probe.established else f"no sink {where}; start `{sink}` there", now
            )

    def _notify(self, probe: Probe, text: str, now: float, final: bool = False) -> None:
        self._route(Notice(probe.flow, final, text).build(probe.envelope.reversed()), now)

    def _flood(self, advert: bytearray, now: float, but: Neighbour | None = None) -> None:
        for neighbour in self._tables.neighbours.values():
            if neighbour is not but:
                self._send(advert.copy(), neighbour, now)

    def _send(
        self, packet: bytearray, neighbour: Neighbour, now: float, line: Line | None = None
    ) -> None:
        line = line or neighbour.link.line
        if line.address:
            line.mark(packet, now)
            if neighbour.authenticator:
                neighbour.authenticator.sign(packet)
            self._out[line].append(packet)
