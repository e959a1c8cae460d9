"""The daemon's pure core. It configures the two planes from the network file, and times them."""

import math
from collections.abc import Callable
from random import Random

from ofcd.clients.grouping import Groups
from ofcd.clients.registry import Registry
from ofcd.links import agreement
from ofcd.links.gate import Gate
from ofcd.links.line import Line
from ofcd.links.neighbour import Neighbour
from ofcd.routing.census import Census
from ofcd.routing.control_plane import ControlPlane
from ofcd.routing.data_plane import DataPlane
from ofcd.routing.direct import DirectLinks
from ofcd.routing.link_state import LinkStateTable
from ofcd.routing.rendezvous import Rendezvous
from ofcd.routing.tables import Settings, Tables
from ofcd.sessions.authentication import NONCE_BYTES, Authenticator
from ofcd.sessions.session import Identity, Session
from protocol.bucket import next_tick
from protocol.line.health import HELLO_GAP
from protocol.line.logs import REPORT_GAP
from protocol.line.windowed import STATUS_MEMORY
from protocol.machine import Outgoing, Waited
from protocol.network.direct import direct_link
from protocol.network.model import Link
from protocol.units import Address, Peer
from protocol.wire.batch import Batch, coalesce
from protocol.wire.messages import AccessStatus, Directory, LinkStatus, Status
from protocol.wire.sealed import Sealed

ANNOUNCEMENTS = 64  # of a new price, for a link at a time, which is every 10 ms while it is busy


class Router:
    def __init__(
        self,
        settings: Settings,
        name: str,
        now: float,
        random: Random,
        counter: int = 0,
    ) -> None:
        """`counter` must be higher than at the last start. The time in microseconds will do."""
        network = settings.network
        self.on_interval: Callable[[float], object] = lambda now: None
        self.on_tick: Callable[[], object] = lambda: None  # every `HELLO_GAP`
        self.deadline = self._next_timer = self._next_tick = self._next_hello = self._polled = now
        self._next_interval, self._next_tally = now + network.interval, now
        self._name, self._random, self._counter = name, random, counter
        self._tables = Tables(network, network.nodes[name], Registry(self.status, random))
        self.neighbours, self.drops = self._tables.neighbours, self._tables.drops
        self.clients = self._tables.clients
        self.site = self._tables.site
        self._link_state = LinkStateTable(network, name, counter)
        self._control = ControlPlane(self._tables, self._link_state)
        self._census = Census(self._tables, self._control.steering)
        self._data = DataPlane(self._tables, self._control)
        self.membership = self._control.membership
        self.clients.nodes = self.membership.roll_call
        self._gate = Gate(self.neighbours, self.drops, self.membership.door.answer, now)
        self.rendezvous = Rendezvous(
            self._tables, self._gate, self._link_to, self._control.send, random, now
        )
        self.direct = DirectLinks(self._tables, self._link_state, self.rendezvous, self)
        self._control.on_offer, self.membership.reach = self.direct.on_offer, self.direct.reach
        self._microseconds = lambda time: counter + int((time - now) * 1e6)
        self.configure(settings, now)

    # Configuration

    def configure(self, settings: Settings, now: float) -> None:
        """Take a network file. What it leaves unchanged keeps its state."""
        network, key, private_key = settings.network, settings.key, settings.private_key
        self._tables.traffic = settings.traffic
        self._tables.network, self._tables.node = network, network.nodes[self._name]
        if private_key is None:
            self._gate.identity = None
        elif self._gate.identity is None or self._gate.identity.private_key != private_key:
            self._gate.identity = Identity(private_key, self._random, self._microseconds)
        self._link_state.configure(network)
        old, lines = self.neighbours.copy(), set(self.lines())
        self.neighbours.clear()
        for (sender, name), link in network.links.items():
            if sender == self._name:
                self.neighbours[name] = self._configure_link(old.get(name), link, key, now)
        for name, known in old.items():
            if known.is_direct and self.direct.allows(name):
                self._configure_direct(known, name, now)
        for name in old.keys() - self.neighbours.keys():
            self._data.forget(old[name])
        self.site.configure(network, self.lines(), now)
        self.access_links = [link for link in network.access.values() if link.node == self._name]
        self._index_addresses()
        self._control.paths.configure()
        self._control.pins.configure()
        self.membership.configure(network)
        self.direct.configure()
        self._reroute(now)
        sides = self._link_state.sides() if network.keyed else {}
        for name, neighbour in self.neighbours.items():
            neighbour.side = neighbour.side if neighbour.is_direct else sides.get(name)
        for gone in lines - set(self.lines()):
            gone.remote.address = None
            self._tables.out.pop(gone, None)
        self._gate.run_timers(now)
        ids = {name: node.id for name, node in network.nodes.items()}
        unreachable = [name for name in ids if name not in self._link_state.configured]
        directory = Directory(
            self._name,
            network.interval,
            network.rate_unit_pps,
            ids,
            unreachable,
            [*network.groups],
            self._tables.node.identity,
            "price" if network.by_price else "cost",
            takes_hosts=True,
        )
        self.clients.groups = Groups(
            network.groups, network.rate_unit_pps, settings.uids, self.clients.groups.accounts
        )
        self.clients.configure(
            self._tables.node, directory, settings.operators, bool(settings.traffic)
        )
        self._next_interval = min(self._next_interval, now + network.interval)
        self.deadline = self._next_timer = self._next_hello = now

    def _configure_link(
        self, known: Neighbour | None, link: Link, key: bytes | None, now: float
    ) -> Neighbour:
        network = self._tables.network
        node = network.nodes[link.receiver]
        key = None if link.encrypted else key
        neighbour = known or Neighbour(link, network, self._tables.out, self._random, now)
        neighbour.agreement.digest = agreement.digest(network, link, key is not None)
        identity, session = self._gate.identity, neighbour.session
        if not link.encrypted:
            neighbour.session = None
        elif not (session and session.identity is identity and session.peer == node.public_key):
            assert identity and node.public_key
            neighbour.session = Session(identity, node.public_key)
        neighbour.configure(link, network, now)
        if key is None:
            neighbour.authenticator = None
        elif neighbour.authenticator is None or neighbour.authenticator.identity != (key, node.id):
            own_id, nonce = self._tables.node.id, self._random.randbytes(NONCE_BYTES)
            neighbour.authenticator = Authenticator(key, own_id, node.id, nonce, self._counter)
        return neighbour

    def _configure_direct(self, known: Neighbour | None, name: str, now: float) -> Neighbour:
        link = direct_link(self._tables.network, self._name, name)
        neighbour = self.neighbours[name] = self._configure_link(known, link, None, now)
        neighbour.side = frozenset([neighbour.node.id])
        return neighbour

    def _link_to(self, name: str, now: float) -> Neighbour:
        """A new direct line likely has the bottleneck that its flows have now, and starts there."""
        if known := self.neighbours.get(name):
            return known
        neighbour = self._configure_direct(None, name, now)
        line, ends = neighbour.first, (self._tables.node.id, neighbour.node.id)
        before = self._tables.next_hop.get(neighbour.node.id, neighbour).link.priced.flows.values()
        own = (e for e in before if (e.probe.envelope.source, e.probe.envelope.destination) == ends)
        line.measure_afresh(max(sum(e.rate_pps for e in own), line.estimator.estimate_pps), now)
        self._on_direct_change(now)
        return neighbour

    def remove_direct(self, name: str, now: float) -> None:
        self._data.forget(self.neighbours.pop(name))
        self.direct.in_use.pop(name, None)
        self._on_direct_change(now)

    def _on_direct_change(self, now: float) -> None:
        self.site.configure(self._tables.network, self.lines(), now)
        self.set_first_hops(now)
        self._gate.run_timers(now)
        self._next_hello = now

    def lines(self) -> list[Line]:
        # A copy, as the shell asks from another thread.
        return [line for each in list(self.neighbours.values()) for line in each.link.bond.lines]

    def locate(self, name: Address, addresses: list[Address]) -> None:
        """Take the result of looking up the far end of some lines."""
        for line in self.lines():
            if line.settings.far == name:
                line.remote.locate(addresses)
        self._index_addresses()

    def _index_addresses(self) -> None:
        (index := self._tables.by_address).clear()
        for neighbour in self.neighbours.values():
            for line in neighbour.lines.values() if neighbour.session is None else ():
                for address in line.remote.candidates:
                    index[line.peer(address)] = neighbour, line
                    # The node's own socket stands in for an end that has none.
                    if address not in index or line.settings.near == self._tables.node.address:
                        index[address] = neighbour, line

    def _reroute(self, now: float) -> None:
        self._tables.next_hop.clear()
        for destination, via in self._link_state.next_hops().items():
            self._tables.next_hop[destination] = self.neighbours[via]
        self.set_first_hops(now)

    def set_first_hops(self, now: float) -> None:
        direct = {name: self.neighbours[name] for name in self.direct.in_use}
        self._tables.first_hop.clear()
        self._tables.first_hop |= self._tables.next_hop | {e.node.id: e for e in direct.values()}
        self._control.steering.on_reroute(now)
        self.membership.on_reroute(self._link_state.live | {n: (self._name, n) for n in direct})

    # What the shell asks and tells

    def is_up(self, far: Address, now: float) -> bool:
        return all(line.health.is_heard for line in self.lines() if line.settings.far == far)

    def all_up(self, now: float) -> bool:
        return all(line.health.is_heard for line in self.lines())

    def unanswered(self, now: float) -> list[Line]:
        """The lines on which this node does not hear its neighbour, or is not heard."""
        pairs = ((each, line) for each in self.neighbours.values() for line in each.lines.values())
        return [line for each, line in pairs if each.is_deaf or line.health.is_in_doubt(now)]

    def on_send_error(self, peer: Peer, reason: str, now: float) -> None:
        for line in self.lines():
            if peer[:2] in line.remote.addresses and peer in (peer[:2], line.udp_peer(peer[:2])):
                text = f"{self._name} cannot send to {line.settings.receiver}: {reason}"
                line.clues.on_send_error(peer[:2], text, now)

    def on_late(self, since: float) -> None:
        """What was given out since then has left late, as this process was held up."""
        for line in self.lines():
            line.sends.on_late(since)

    def links(self) -> list[LinkStatus]:
        return [each.link.status(each.is_direct) for each in self.neighbours.values()]

    def access(self) -> list[AccessStatus]:
        return self._census.access()

    def is_neighbour(self, sender: Peer) -> bool:
        """On a plain link."""
        return sender in self._tables.by_address

    def status(self, now: float, flows: int = 0) -> Status:
        """With so many `flows` of any kind, or else with those that have names."""
        clients = [client.status() for client in self._tables.clients.by_port.values()]
        hosts = self.clients.hosts(now) if flows else {}
        return Status(
            self._name,
            self.links(),
            clients,
            dict(self.drops),
            self._census.busiest(flows, hosts) if flows else self._census.named(),
            self._census.groups(),
            self.clients.gateway(),
            self.access(),
            self.direct.status(),
            [use for e in self.neighbours.values() for use in (e.link.use(), e.inbound.use())],
            self._census.inbound(flows, hosts) if flows else [],
        )

    def map(self) -> list[tuple[str, str, bool | None]]:
        return self._link_state.map()

    # Packets and time

    def receive(self, batch: Batch | Sealed, sender: Peer, now: float, waited: Waited) -> None:
        if isinstance(batch, Sealed):
            wait = waited()
            for packets, neighbour, line in self._gate.open(batch, sender, now):
                self._data.from_neighbour(packets, neighbour, line, wait, now)
        elif known := self._tables.by_address.get(sender):
            self._data.from_neighbour(batch, *known, waited(), now, sender[:2])
        else:
            self._data.from_client(batch, sender[:2], now)

    def poll(self, now: float) -> Outgoing:
        if now >= self._next_timer:
            self._run_timers(now)
        if self._link_state.changed:
            self._reroute(now)
        self._control.take_turn(now)
        released = self._data.release(now)
        if self.rendezvous.attempts:
            released = min(released, self.rendezvous.poll(now))
        if self.membership.post.waiting:
            released = min(released, self.membership.post.release(now))
        # Any packet may make a report due, and each brings a poll. Look only now and then.
        if now >= self._next_hello or now >= self._polled + REPORT_GAP / 2:
            self._poll_neighbours(now)
        elif self._data.wants_hellos:
            self._next_hello = min(self._next_hello, self._polled + REPORT_GAP / 2)
        self.deadline = min(self._next_timer, self._next_hello, released)
        if self._control.waiting:
            self.deadline = -math.inf
        waiting, out, self._gate.handshakes = self._tables.out, self._gate.handshakes, []
        for to, parts in waiting.items():
            if isinstance(to, Line):
                out += to.transmit(parts)
            else:
                out += [(to, batch) for batch in coalesce(parts)]
        waiting.clear()
        return out

    def _poll_neighbours(self, now: float) -> None:
        self._next_hello, self._polled, self._data.wants_hellos = math.inf, now, False
        self._control.tell(self.site.review(now), now)
        for access in self.site.access:
            self._control.tell(access.priced.announce(ANNOUNCEMENTS), now)
        for neighbour in self.neighbours.values():
            slowdowns, deadline = neighbour.poll(now)
            self._control.tell(slowdowns + neighbour.link.priced.announce(ANNOUNCEMENTS), now)
            self._next_hello = min(self._next_hello, deadline)

    def _run_timers(self, now: float) -> None:
        links = [neighbour.link for neighbour in self.neighbours.values()]
        for link in links:
            if now >= link.priced.deadline:
                link.priced.advance(now, link.queue.packets)
        for access in self.site.access:
            if now >= access.priced.deadline:
                access.advance(now)
        if now >= self._next_tick:
            self._next_tick, self._next_hello = next_tick(self._next_tick, HELLO_GAP, now), now
            flows = sum(len(link.priced.flows) for link in links)
            for access in self.site.access:
                access.priced.set_crowd(flows)
            for name, neighbour in self.neighbours.items():
                neighbour.link.priced.set_crowd(flows)
                neighbour.is_deaf = self._link_state.is_deaf(name)
                self._control.tell(neighbour.tick(now), now)
            self.direct.tick(now)
            self._control.tick(now)
            self._gate.run_timers(now)
            self._tables.clients.expire(now)
            self.drops["stale"] += sum(link.expire(now) for link in links)
            self.on_tick()
            if now >= self._next_tally:
                self._next_tally = now + STATUS_MEMORY
                for neighbour in self.neighbours.values():
                    neighbour.tally(now)
        if now >= self._next_interval:
            self._next_interval = next_tick(self._next_interval, self._tables.network.interval, now)
            for link in links:
                link.end_interval(now)
            self.on_interval(now)
        updates = [link.priced.deadline for link in links]
        updates += [access.priced.deadline for access in self.site.access]
        self._next_timer = min(self._next_tick, self._next_interval, *updates)
