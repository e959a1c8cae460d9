"""The daemon's pure core. It is handed batches and the time, and says what to send.

Data moves a batch at a time: it is split by destination, and each part is offered to a link or
handed to a client. Control packets move one by one, and skip the queues.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from random import Random

from ofcd import agreement
from ofcd.clients import Client, Clients
from ofcd.link import OutLink
from ofcd.neighbour import HELLO_GAP, Clue, Neighbour
from ofcd.seal import Seal
from ofcd.topology import Topology
from protocol.batch import Batch, count, gather, group, join, lower_hop_limits, route, sift, tally
from protocol.bucket import next_tick
from protocol.feedback import STAMPED_ECHOES
from protocol.machine import Outgoing
from protocol.messages import Directory, Message, Status
from protocol.network import Network
from protocol.packet import (
    CONTROL_AT,
    DESTINATION_AT,
    HOP_LIMIT,
    PORT_AT,
    SIZE,
    SOURCE_AT,
    TYPE_AT,
    TYPE_OF,
    Envelope,
    Kind,
    Malformed,
    kind_of,
    origin_of,
)
from protocol.probe import FEEDBACK_AT, Notice, Probe, Refused, Service
from protocol.units import Address, format_address, ip_version

log = logging.getLogger("ofc")

DROP_REASONS = (
    *("malformed", "stranger", "forged", "policed", "hop_limit"),
    *("no_route", "no_sink", "queue_full", "send_error", "kernel"),
)
STRANGER_LOG_GAP = 60.0  # seconds
_END_TO_END = (Kind.PROBE, Kind.ECHO, Kind.ACK, Kind.NOTICE)


class Router:
    def __init__(
        self,
        network: Network,
        name: str,
        now: float,
        random: Random,
        key: bytes | None = None,
        counter: int = 0,
    ) -> None:
        """`counter` must be higher than at the last start. The time in microseconds will do."""
        self.drops = Counter(dict.fromkeys(DROP_REASONS, 0))
        self.neighbours: dict[str, Neighbour] = {}
        self.on_interval: Callable[[float], object] = lambda now: None
        self.deadline = self._next_chore = self._next_hello = self._next_stranger_log = now
        self._next_report = now + network.interval
        self._name, self._random, self._counter = name, random, counter
        self._clients = Clients(self.status, random)
        self._topology = Topology(network, name, counter)
        self._busy: dict[Neighbour, None] = {}  # those with a queue, as an ordered set
        self._out = defaultdict[Address, list[Batch]](list)
        self.configure(network, key, now)

    def configure(self, network: Network, key: bytes | None, now: float) -> None:
        """Take a network file. What it leaves unchanged keeps its state."""
        self.network, self.node = network, network.nodes[self._name]
        old, self.neighbours = self.neighbours, {}
        for (sender, name), link in network.links.items():
            if sender != self._name:
                continue
            node = network.nodes[name]
            neighbour = self.neighbours[name] = old.get(name) or Neighbour(
                node, OutLink(link, network, now, self._random.random), now
            )
            neighbour.node = node
            neighbour.settings = agreement.digest(network, link, key is not None)
            neighbour.link.configure(link, network, now)
            if node.address and ip_version(node.address[0]):
                neighbour.locate([node.address])
            if key is None:
                neighbour.seal = None
            elif neighbour.seal is None or neighbour.seal.identity != (key, node.id):
                nonce = self._random.randbytes(16)
                neighbour.seal = Seal(key, self.node.id, node.id, nonce, self._counter)
        self._index_addresses()
        self._topology.configure(network)
        self._reroute()
        ids = {name: node.id for name, node in network.nodes.items()}
        unreachable = [name for name in ids if name not in self._topology.configured]
        directory = Directory(self._name, network.interval, network.rate_unit_pps, ids, unreachable)
        self._clients.configure(self.node, directory)
        weight = self.node.max_weight
        self._budget = weight * network.rate_unit_pps if weight else None
        self._next_report = min(self._next_report, now + network.interval)
        self.deadline = self._next_chore = now

    def locate(self, name: str, addresses: list[Address]) -> None:
        """Take the result of looking up a neighbour's host name."""
        self.neighbours[name].locate(addresses)
        self._index_addresses()

    def hears(self, name: str, now: float) -> bool:
        neighbour = self.neighbours.get(name)
        return neighbour is not None and neighbour.is_up(now)

    def hears_all(self, now: float) -> bool:
        return all(neighbour.is_up(now) for neighbour in self.neighbours.values())

    def on_send_error(self, peer: Address, reason: str, now: float) -> None:
        if neighbour := self._peers.get(peer):
            text = f"{self._name} cannot send to {neighbour.node.name}: {reason}"
            neighbour.note(Clue.SEND_ERROR, text, now)

    def _on_stranger(self, batch: Batch, sender: Address, now: float) -> None:
        self.drops["stranger"] += count(batch)
        if batch[TYPE_AT] == TYPE_OF[Kind.HELLO]:
            neighbour = self._next_hop.get(source := Envelope.read(batch).source)
            if neighbour and neighbour.node.id == source and neighbour.node.address:
                text = (
                    f"hellos in {neighbour.node.name}'s name come from {format_address(sender)},"
                    f" but the file says {format_address(neighbour.node.address)}"
                )
                neighbour.note(Clue.MISPLACED, text, now)
        elif self._clients.permits(sender):
            return  # a client that has yet to attach again after a restart
        if now >= self._next_stranger_log:
            self._next_stranger_log = now + STRANGER_LOG_GAP
            text = "ignoring %s, which is neither a neighbour's address nor in `clients`"
            log.warning(text, format_address(sender))

    def _index_addresses(self) -> None:
        self._peers = {address: n for n in self.neighbours.values() for address in n.candidates}

    def _reroute(self) -> None:
        self._next_hop = {
            to: self.neighbours[via] for to, via in self._topology.next_hops().items()
        }

    def status(self, now: float) -> Status:
        links = [n.link.status(n.is_up(now)) for n in self.neighbours.values()]
        clients = [client.status() for client in self._clients.by_port.values()]
        return Status(self._name, links, clients, dict(self.drops))

    def receive(self, batch: Batch, sender: Address, now: float) -> None:
        neighbour = self._peers.get(sender)
        client = None if neighbour else self._clients.by_address.get(sender)
        if not (neighbour or client or self._clients.permits(sender)):
            self._on_stranger(batch, sender, now)
            return
        data, control, malformed = sift(batch)
        if malformed:
            self.drops["malformed"] += malformed
        if not data:
            pass
        elif neighbour:
            self._forward(self._authentic(data, neighbour.seal) if neighbour.seal else data, now)
        elif client:
            self._police(data, client, now)
        else:
            self.drops["stranger"] += count(data)
        for packet in control:
            try:
                if neighbour:
                    self._from_neighbour(packet, neighbour, sender, now)
                else:
                    self._from_client(packet, client, sender, now)
            except Malformed:
                self.drops["malformed"] += 1

    # Data

    def _authentic(self, data: Batch, seal: Seal) -> Batch:
        genuine = seal.verify_data(data)
        self.drops["forged"] += count(data) - count(genuine)
        return genuine

    def _police(self, data: Batch, client: Client, now: float) -> None:
        for origin, own in group(data, SOURCE_AT, 4):
            if origin != self.node.id << 16 | client.port:
                self.drops["forged"] += count(own)
                continue
            admit, excess = client.police.admit, {}
            for destination, packets in tally(own, DESTINATION_AT).items():
                if (passed := admit(destination, packets, now)) < packets:
                    excess[destination] = packets - passed
            self._forward(self._trim(own, excess, client) if excess else own, now)

    def _trim(self, data: Batch, excess: dict[int, int], client: Client) -> Batch:
        self._count_policed(client, sum(excess.values()))
        parts = group(data, DESTINATION_AT, 2)
        return join([part[: len(part) - SIZE * excess.get(to, 0)] for to, part in parts])

    def _count_policed(self, client: Client, packets: int) -> None:
        self.drops["policed"] += packets
        client.policed += packets

    def _forward(self, data: Batch, now: float) -> None:
        live = lower_hop_limits(data)
        if live is not data:
            self.drops["hop_limit"] += count(data) - count(live)
        for neighbour, part in route(live, DESTINATION_AT, self._next_hop):
            if neighbour is None:
                self._deliver(part)
                continue
            ready, dropped = neighbour.link.offer(part, now)
            if ready:
                self._send_data(ready, neighbour)
            else:
                self._busy[neighbour] = None
                self.drops["queue_full"] += dropped

    def _deliver(self, data: Batch) -> None:
        for destination, ours in group(data, DESTINATION_AT, 2):
            if destination != self.node.id:
                self.drops["no_route"] += count(ours)
                continue
            for client, part in route(ours, PORT_AT, self._clients.by_port):
                if client:
                    client.police.replies.tokens += len(part) / (8 * SIZE)
                    self._out[client.address].append(part)
                else:
                    self.drops["no_sink"] += count(part)

    def _send_data(self, batch: Batch, neighbour: Neighbour) -> None:
        if neighbour.seal:
            neighbour.seal.sign_data(batch)
        if neighbour.address:
            self._out[neighbour.address].append(batch)
        else:
            self.drops["no_route"] += count(batch)

    # Control

    def _from_neighbour(
        self, packet: bytearray, neighbour: Neighbour, sender: Address, now: float
    ) -> None:
        kind = kind_of(packet)
        if neighbour.seal and not neighbour.seal.verify(packet):
            self.drops["forged"] += kind is not Kind.HELLO or neighbour.seal.agreed
            if kind is Kind.HELLO and not neighbour.seal.has_tag(packet):
                text = f"packets from {neighbour.node.name} fail authentication; compare the keys"
                neighbour.note(Clue.FORGED, text, now)
            return
        if not neighbour.is_up(now):
            log.info("link %s is up", neighbour.link.priced.link.name)
            neighbour.address = sender
        neighbour.heard = now
        if kind is Kind.ECHO and packet[FEEDBACK_AT] in STAMPED_ECHOES:
            echo = Probe.read(packet)
            neighbour.link.priced.stamp_echo(echo)
            echo.write(packet)
        if kind in _END_TO_END:
            self._route(packet, now)
        elif kind is Kind.ADVERT:
            if self._topology.hear(packet, now):
                self._flood(packet, neighbour)
        elif kind is Kind.HELLO:
            neighbour.on_hello(packet)
        else:
            raise Malformed

    def _from_client(
        self, packet: bytearray, client: Client | None, sender: Address, now: float
    ) -> None:
        kind, origin = kind_of(packet), origin_of(packet)
        if kind is Kind.REQUEST:
            if reply := self._clients.answer(Message.read(packet), sender, now):
                self._out[sender].append(reply.build(Kind.REPLY))
        elif client is None:
            self._on_stranger(packet, sender, now)
        elif kind not in _END_TO_END or origin != self.node.id << 16 | client.port:
            self.drops["forged"] += 1
        elif kind is Kind.PROBE:
            probe = Probe.read(packet)
            try:
                if client.police.check_probe(probe, self.network.interval, self._budget, now):
                    self._route(packet, now, probe)
                else:
                    self._count_policed(client, 1)
            except Refused as refusal:
                self._notify(probe, str(refusal), now, final=True)
        elif client.police.replies.take(1, now):
            self._route(packet, now)
        else:
            self._count_policed(client, 1)

    def _route(self, packet: bytearray, now: float, probe: Probe | None = None) -> None:
        """Pass on a control packet. `probe` is its content, if that has been read already."""
        if not packet[CONTROL_AT] & HOP_LIMIT:
            self.drops["hop_limit"] += 1
            return
        packet[CONTROL_AT] -= 1
        envelope = probe.envelope if probe else Envelope.read(packet)
        if envelope.destination == self.node.id:
            self._arrive(probe.write(packet) if probe else packet, envelope.port, now)
            return
        if probe is None and kind_of(packet) is Kind.PROBE:
            probe = Probe.read(packet)
        neighbour = self._next_hop.get(envelope.destination)
        if neighbour is None:
            self.drops["no_route"] += 1
            if probe:
                self._notify(probe, f"node {self._name} has no route there; compare the files", now)
            return
        if probe:
            try:
                neighbour.link.priced.stamp(probe, now)
            except Refused as refusal:
                self._notify(probe, str(refusal), now, final=True)
                return
            probe.write(packet)
            if neighbour.is_dead(now):
                self._notify(probe, neighbour.complaint(now), now)
            elif self._topology.is_deaf(name := neighbour.node.name):
                self._notify(probe, f"{self._name} hears {name}, but {name} does not hear it", now)
        if neighbour.link.express(now):
            neighbour.spoken = True
            self._send_control(packet, neighbour)
        else:
            self.drops["queue_full"] += 1

    def _arrive(self, packet: bytearray, port: int, now: float) -> None:
        kind = kind_of(packet)
        if client := self._clients.by_port.get(port):
            if kind is Kind.ECHO:
                echo = Probe.read(packet)
                client.police.grant(echo, self.network.interval, now)
                echo.write(packet)
            elif kind is Kind.PROBE:
                client.police.replies.tokens += 2  # its echo, and an ack
            self._out[client.address].append(packet)
        elif kind is Kind.PROBE and port == 0:  # the daemon itself answers `ofc path`
            echo = Probe.read(packet)
            echo.turn_around()
            self._route(echo.build(Kind.ECHO), now)
        else:
            self.drops["no_sink"] += kind is Kind.PROBE
            if kind is Kind.PROBE:
                probe = Probe.read(packet)
                sink = "ofc.serve" if probe.service is Service.STREAM else f"ofc sink {port}"
                text = f"no sink on port {port} of node {self._name}; start `{sink}` there"
                if probe.established:
                    text = f"the program on port {port} of node {self._name} has gone, or is paused"
                self._notify(probe, text, now)

    def _notify(self, probe: Probe, text: str, now: float, final: bool = False) -> None:
        self._route(Notice(probe.flow, final, text).build(probe.envelope.reversed()), now)

    def _flood(self, advert: bytearray, but: Neighbour | None = None) -> None:
        for neighbour in self.neighbours.values():
            if neighbour is not but:
                self._send_control(advert.copy(), neighbour)

    def _send_control(self, packet: bytearray, neighbour: Neighbour) -> None:
        if neighbour.seal:
            neighbour.seal.sign(packet)
        if neighbour.address:
            self._out[neighbour.address].append(packet)

    # Time

    def poll(self, now: float) -> Outgoing:
        if now >= self._next_chore:
            self._do_chores(now)
        if self._topology.changed:
            self._reroute()
        self.deadline = self._next_chore
        for neighbour in list(self._busy):
            for batch in neighbour.link.release(now):
                self._send_data(batch, neighbour)
            if neighbour.link.queued:
                self.deadline = min(self.deadline, neighbour.link.next_release)
            else:
                del self._busy[neighbour]
        out = [(to, batch) for to, parts in self._out.items() for batch in gather(parts)]
        self._out.clear()
        return out

    def _do_chores(self, now: float) -> None:
        links = [neighbour.link for neighbour in self.neighbours.values()]
        for link in links:
            if now >= link.priced.deadline:
                link.priced.advance(now, link.queued)
        if now >= self._next_hello:
            self._next_hello = next_tick(self._next_hello, HELLO_GAP, now)
            self._watch_neighbours(now)
            self._clients.expire(now)
        if now >= self._next_report:
            self._next_report = next_tick(self._next_report, self.network.interval, now)
            for link in links:
                link.end_interval()
            self.on_interval(now)
        updates = [link.priced.deadline for link in links]
        self._next_chore = min(self._next_hello, self._next_report, *updates)

    def _watch_neighbours(self, now: float) -> None:
        for neighbour in self.neighbours.values():
            if hello := neighbour.hello(self.node.id, now):
                self._send_control(hello, neighbour)
            neighbour.log_fault(now)
        dead = frozenset(name for name, n in self.neighbours.items() if n.is_dead(now))
        if advert := self._topology.advertise(dead, now):
            self._flood(advert)
