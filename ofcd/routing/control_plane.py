"""Control packets, one by one. They skip the queues, and each probe is given its link's price.

A probe costs as much as fifty packets of data. So when many come together they take turns with
the data, and one that repeats its flow's last is patched without being parsed.
"""

import logging
import math
import struct
from collections import deque
from collections.abc import Callable

from ofcd.clients.registry import Client
from ofcd.links.faults import Clue
from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour
from ofcd.membership.membership import Membership
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.paths import Paths
from ofcd.routing.pins import Pins
from ofcd.routing.steering import Steering
from ofcd.routing.tables import Tables
from protocol.network.priced_link import PricedLink
from protocol.schemes.feedback import STAMPED_ECHOES
from protocol.schemes.groups import Account
from protocol.units import Address, format_address
from protocol.wire.batch import Batch, count
from protocol.wire.label import tag
from protocol.wire.letters import is_letter, read_letter
from protocol.wire.messages import Message
from protocol.wire.packet import (
    CONTROL_AT,
    DESTINATION_AT,
    HOP_LIMIT,
    MAX_HOPS,
    PORT_AT,
    SIZE,
    SOURCE_AT,
    TYPE_AT,
    TYPE_OF,
    Envelope,
    Kind,
    Malformed,
    kind_of,
)
from protocol.wire.probe import (
    DESTINATION_AND_KEY,
    FEEDBACK_AT,
    GIST_AND_NEWS,
    UNLIMITED,
    Gist,
    Notice,
    Probe,
    Quote,
    Refused,
    Service,
    Slowdown,
    gist_of,
)
from protocol.wire.rendezvous import Offer
from protocol.wire.steering import has_route, read_route, unsteer, write_route

log = logging.getLogger("ofc")

STRANGER_LOG_GAP = 60.0  # seconds
REPLIES_PER_PROBE = 2  # its echo, and an ack
TURN, MAX_WAITING = 24, 32_768  # control packets of flows: for each poll, and beyond those
# Bytes compare several times faster than members of an enum are looked up.
_ACK, _PROBE, _ECHO, _NOTICE, _REQUEST = (
    TYPE_OF[kind] for kind in (Kind.ACK, Kind.PROBE, Kind.ECHO, Kind.NOTICE, Kind.REQUEST)
)
_HELLO = TYPE_OF[Kind.HELLO]
_END_TO_END, _ORIGIN = (_PROBE, _ECHO, _ACK, _NOTICE), struct.Struct(">HH").unpack_from


def _stamp_echo(packet: bytearray, *crossed: PricedLink | None) -> None:
    echo = Probe.read(packet)
    for priced in filter(None, crossed):
        priced.stamp_echo(echo)
    echo.write(packet)


class ControlPlane:
    def __init__(self, tables: Tables, link_state: LinkStateTable) -> None:
        self._tables, self._link_state = tables, link_state
        self.paths, self.pins = Paths(tables, link_state), Pins(tables)
        self.steering = Steering(tables, self.paths)
        self.membership = Membership(tables.node.name, tables.first_hop, self._route)
        self.on_offer: Callable[[int, Offer, float], object] = lambda source, offer, now: None
        self._first_hop, self.send = tables.first_hop, self._route
        self._next_hop, self._clients = tables.next_hop, tables.clients
        self._out, self._drops = tables.out, tables.drops
        self._id, self._name = tables.node.id, tables.node.name
        self._next_stranger_log, self._told = -math.inf, dict[str, float]()
        self.waiting, self._turn = deque[tuple[bytearray, Client | PricedLink | None]](), TURN

    def verify(self, packet: bytearray, neighbour: Neighbour, line: Line, now: float) -> bool:
        is_hello, authenticator = kind_of(packet) is Kind.HELLO, neighbour.authenticator
        if authenticator is None or authenticator.verify(packet):
            return True
        self._drops["forged"] += not is_hello or authenticator.agreed
        if is_hello and not authenticator.has_tag(packet):
            text = f"packets from {neighbour.node.name} fail authentication; compare the keys"
            line.clues.note(Clue.FORGED, text, now)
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
        kind = packet[TYPE_AT]
        line.on_heard(sender, now)
        neighbour.inbound.counts.protocol.packets += 1
        if kind == _PROBE:
            neighbour.inbound.on_probe(packet, now)
        if kind == _ECHO and packet[FEEDBACK_AT] in STAMPED_ECHOES:
            _stamp_echo(packet, neighbour.link.priced, line.crossing.paid_uplink)
        if kind == _PROBE and has_route(packet) and not self.pins.is_on_route(packet, neighbour):
            self._drops["no_route"] += 1
        elif kind in _END_TO_END:
            self._take(packet, line.crossing.paid_downlink if kind == _PROBE else None, now)
        elif kind == TYPE_OF[Kind.ADVERT]:
            if self._link_state.on_advert(packet, now):
                self._flood(packet, neighbour, now)
        elif kind == _HELLO:
            self.tell(neighbour.on_hello(packet, line, arrived, now), now)
        else:
            raise Malformed

    def from_client(
        self, packet: bytearray, client: Client | None, sender: Address, now: float
    ) -> None:
        kind = packet[TYPE_AT]
        if kind == _REQUEST:
            if reply := self._clients.answer(Message.read(packet), sender, now):
                self._out[sender].append(reply.build(Kind.REPLY))
        elif client is None:
            self.on_stranger(packet, sender, now)
        elif kind not in _END_TO_END or _ORIGIN(packet, SOURCE_AT) != (self._id, client.port):
            self._drops["forged"] += 1
        elif kind == _PROBE or client.policer.replies.take(1, now):
            self._take(packet, client, now)
        else:
            self._tables.count_policed(client, 1)

    def _take(self, packet: bytearray, origin: Client | PricedLink | None, now: float) -> None:
        """It comes from a client, or from a neighbour, and then perhaps by a priced downlink."""
        if packet[TYPE_AT] == _ACK:
            self._route(packet, now)
        elif self._turn and not self.waiting:
            self._turn -= 1
            self._handle(packet, origin, now)
        elif len(self.waiting) < MAX_WAITING:
            self.waiting.append((packet, origin))
        else:
            self._drops["queue_full"] += 1

    def take_turn(self, now: float) -> None:
        """Call at each poll."""
        for _ in range(min(self._turn, len(self.waiting))) if self.waiting else ():
            packet, origin = self.waiting.popleft()
            try:
                clients = self._clients.by_port
                if not isinstance(origin, Client) or clients.get(origin.port) is origin:
                    self._handle(packet, origin, now)
            except Malformed:
                self._drops["malformed"] += 1
        self._turn = TURN

    def _handle(self, packet: bytearray, origin: Client | PricedLink | None, now: float) -> None:
        if packet[TYPE_AT] != _PROBE:
            self._route(packet, now)
        elif isinstance(origin, PricedLink):
            if self._pay_access(probe := Probe.read(packet), origin, now):
                self._route(packet, now, probe)
        elif self._repeat(packet, origin, now):
            pass
        elif origin is None:
            self._route(packet, now)
        else:
            self._police(packet, origin, now)

    def _police(self, packet: bytearray, client: Client, now: float) -> None:
        """A client's probe."""
        gist, probe = gist_of(packet), Probe.read(packet)
        interval, budget = self._tables.network.interval, self._clients.budget
        try:
            account = self._account_for(client, probe, packet)
            if not client.policer.check_probe(probe, interval, budget, now, account):
                self._tables.count_policed(client, 1)
            elif self.steering.wants(probe, now):
                for own in self.steering.on_probe(probe, now):
                    self._route(own, now)
            else:
                self._route(write_route(packet, ()), now, probe, gist)
        except Refused as refusal:
            self._notify(probe, str(refusal), now, final=True)

    def _repeat(self, packet: bytearray, client: Client | None, now: float) -> bool:
        """Pass on a probe, if neither it nor its link has changed since its flow's last."""
        fields = DESTINATION_AND_KEY.unpack_from(packet)
        hops = self._first_hop if client else self._next_hop
        neighbour, key = hops.get(fields[0]), fields[1:]
        if not (neighbour and (flow := neighbour.link.priced.flows.get(key)) and flow.gists):
            return False
        if neighbour.link.bond.first.pacer.parent:  # it has an uplink to pay too
            return False
        if client and self.steering.wants(flow.probe, now):
            return False
        head, sent, flags, time, trip, limits, granted, tail = GIST_AND_NEWS.unpack_from(packet)
        if (head, flags, limits, tail) != flow.gists[0] or not (
            0 <= granted <= UNLIMITED and 0 <= trip <= UNLIMITED and math.isfinite(time)
        ):
            return False
        granted = neighbour.link.priced.repeat(key, flow, UNLIMITED if client else granted, now)
        if granted is None or not neighbour.link.bond.first.health.is_heard or neighbour.is_deaf:
            return False
        if client and (
            self._clients.groups.groups or not client.policer.check_repeat(flow.probe, now)
        ):
            return False
        flow.renew(time, sent, now)
        head, flags, limits, tail = flow.gists[1]
        GIST_AND_NEWS.pack_into(packet, 0, head, sent, flags, time, trip, limits, granted, tail)
        self._pass_on(packet, neighbour, now)
        return True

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
        if (hello := batch[TYPE_AT::SIZE].find(_HELLO)) >= 0:
            neighbour = self._next_hop.get(source := Envelope.read(batch[hello * SIZE :]).source)
            if neighbour and neighbour.node.id == source and neighbour.session:
                text = (
                    f"plain hellos in {neighbour.node.name}'s name come from"
                    f" {format_address(sender)}, but the link is encrypted; compare the files"
                )
                neighbour.first.clues.note(Clue.MISPLACED, text, now)
            elif neighbour and neighbour.node.id == source and neighbour.node.address:
                text = (
                    f"hellos in {neighbour.node.name}'s name come from {format_address(sender)},"
                    f" but the file says {format_address(neighbour.node.address)}"
                )
                neighbour.first.clues.note(Clue.MISPLACED, text, now)
        elif self._clients.permits(sender):
            return  # a client that has yet to attach again after a restart
        if now >= self._next_stranger_log:
            self._next_stranger_log = now + STRANGER_LOG_GAP
            text = "ignoring %s, which is neither a neighbour's address nor in `clients`"
            log.warning(text, format_address(sender))

    def tell(self, slowdowns: list[Slowdown], now: float) -> None:
        for slowdown in slowdowns:
            self._route(slowdown.build(), now)

    def _route(
        self, packet: bytearray, now: float, probe: Probe | None = None, gist: Gist | None = None
    ) -> None:
        """Pass on a control packet. Of a client's probe, the content and gist have been read."""
        if not packet[CONTROL_AT] & HOP_LIMIT:
            self._drops["hop_limit"] += 1
            return
        destination = packet[DESTINATION_AT] << 8 | packet[DESTINATION_AT + 1]
        is_own = packet[SOURCE_AT] << 8 | packet[SOURCE_AT + 1] == self._id
        neighbour = (self._first_hop if is_own else self._next_hop).get(destination)
        if packet[TYPE_AT] == _PROBE and has_route(packet):
            probe, gist = probe or Probe.read(packet), None  # so that each renews its pin
            neighbour = self.pins.on_probe(probe, read_route(packet), now)
        elif probe is None and packet[TYPE_AT] == _PROBE and destination != self._id:
            probe, gist = Probe.read(packet), gist_of(packet)
        packet[CONTROL_AT] -= 1
        if destination == self._id:
            port = packet[PORT_AT] << 8 | packet[PORT_AT + 1]
            self._deliver(probe.write(packet) if probe else packet, port, now)
        elif neighbour is None:
            self._drops["no_route"] += 1
            if probe:
                self._notify(probe, f"node {self._name} has no route there; compare the files", now)
        elif probe is None:
            if packet[TYPE_AT] == _ECHO and packet[FEEDBACK_AT] in STAMPED_ECHOES:
                _stamp_echo(packet, neighbour.first.crossing.paid_downlink)
            self._pass_on(packet, neighbour, now)
        elif self._stamp(packet, probe, gist, neighbour, now):
            self._pass_on(packet, neighbour, now)

    def _stamp(
        self, packet: bytearray, probe: Probe, gist: Gist | None, neighbour: Neighbour, now: float
    ) -> bool:
        priced, uplink = neighbour.link.priced, neighbour.first.crossing.paid_uplink
        if uplink and not self._pay_access(probe, uplink, now):
            return False
        if not self._pay(probe, priced, now):
            return False
        if not probe.envelope.port and probe.has_access_line:
            neighbour.first.witness(now)
        probe.hold += neighbour.link.hold(now)
        probe.write(packet)
        if neighbour.is_down:
            self._notify(probe, neighbour.first.fault(now), now)
        elif neighbour.is_deaf:
            name = neighbour.node.name
            self._notify(probe, f"{self._name} hears {name}, but {name} does not hear it", now)
        elif gist and not (uplink or probe.last or probe.urgent or priced.link.declared):
            priced.flows[probe.key].gists = gist, gist_of(packet)
        return True

    def _pay(self, probe: Probe, priced: PricedLink, now: float) -> bool:
        """False if the flow is refused."""
        try:
            self.tell(priced.stamp(probe, now), now)
        except Refused as refusal:
            self._notify(probe, str(refusal), now, final=True)
            return False
        return True

    def _pay_access(self, probe: Probe, priced: PricedLink, now: float) -> bool:
        """On the longest paths, the links that are still ahead need all of the probe's hops."""
        ahead = self._link_state.distances.get(probe.envelope.destination, 0)
        return probe.hop_count + ahead >= MAX_HOPS or self._pay(probe, priced, now)

    def _pass_on(self, packet: bytearray, neighbour: Neighbour, now: float) -> None:
        if neighbour.link.admit_control(now):
            neighbour.send_control(packet, neighbour.link.bond.first, now)
        else:
            self._drops["queue_full"] += 1

    def _deliver(self, packet: bytearray, port: int, now: float) -> None:
        kind = packet[TYPE_AT]
        if kind == _PROBE and port and has_route(packet):
            unsteer(packet)
        elif self.steering.flows and kind in (_ECHO, _NOTICE):
            if (word := self.steering.on_return(packet, kind_of(packet), now)) is None:
                return
            packet = word
        if client := self._clients.by_port.get(port):
            if kind == _ECHO:
                quote = Quote.read(packet)
                client.policer.grant(quote, self._tables.network.interval, now)
                quote.write(packet)
            elif kind == _PROBE:
                client.policer.replies.tokens += REPLIES_PER_PROBE
                if self._clients.groups.groups:
                    client.standing.on_call(Probe.read(packet))
            self._out[client.address].append(packet)
        elif port == 0:
            self._answer(packet, now)
        elif kind == _PROBE:
            self._drops["no_sink"] += 1
            probe, where = Probe.read(packet), f"on port {port} of node {self._name}"
            sink = "ofc.serve" if probe.service is Service.STREAM else f"ofc sink {port}"
            gone = f"the program {where} has gone, or is paused"
            self._notify(
                probe, gone if probe.established else f"no sink {where}; start `{sink}` there", now
            )

    def _answer(self, packet: bytearray, now: float) -> None:
        """The daemon itself echoes `ofc path` and a flow's other paths, and reads daemons' acks."""
        if packet[TYPE_AT] == _PROBE:
            echo = Probe.read(packet)
            if echo.hold and not echo.last:
                own = Probe.read(unsteer(packet)) if has_route(packet) else echo
                self.pins.mergers.on_probe(own.key, echo.flow, now)
            echo.turn_around()
            self._route(echo.build(Kind.ECHO), now)
        elif packet[TYPE_AT] == _ACK:
            self._read_ack(packet, now)

    def _read_ack(self, packet: bytearray, now: float) -> None:
        _, _, source, source_port = Envelope.read(packet)
        if source_port:  # it is a client's
            return
        if not is_letter(packet):
            if answer := self.paths.on_survey(packet):
                self._route(answer, now)
        elif isinstance(letter := read_letter(packet), Offer):
            self.on_offer(source, letter, now)
        else:
            self.membership.receive(letter, source, now)

    def tick(self, now: float) -> None:
        """Call every `HELLO_GAP`."""
        self._advertise(now)
        for question in self.paths.tick(now):
            self._route(question, now)
        self.steering.expire(now)
        self.pins.expire(now)
        self.membership.tick(now)

    def _notify(self, probe: Probe, text: str, now: float, final: bool = False) -> None:
        self._route(Notice(probe.flow, final, text).build(probe.envelope.reversed()), now)

    def _flood(self, advert: bytearray, sender: Neighbour | None, now: float) -> None:
        for neighbour in self._tables.neighbours.values():
            if neighbour is not sender and not (neighbour.is_down or neighbour.is_direct):
                neighbour.send_control(advert.copy(), neighbour.first, now)

    def _advertise(self, now: float) -> None:
        """Tell the network of the neighbours that are down.

        They are told too, as they may still hear this node, but at the pace of their hellos.
        """
        neighbours = self._tables.neighbours.items()
        down = {name: each for name, each in neighbours if each.is_down and not each.is_direct}
        if not (advert := self._link_state.advertise(frozenset(down), now)):
            return
        self._flood(advert, None, now)
        self._told = {name: time for name, time in self._told.items() if name in down}
        for name, neighbour in down.items():
            if now > self._told.get(name, -math.inf) + 0.9 * neighbour.first.health.hello_gap:
                self._told[name] = now
                neighbour.send_control(advert.copy(), neighbour.first, now)
