"""The gateway's pure core. Each class towards each node is a queue, and a flow that empties it."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from ipaddress import ip_address

import msgspec

from ofc.services.gateway import icmp, ip
from ofc.services.gateway.border import Border
from ofc.services.gateway.busiest import Busiest
from ofc.services.gateway.queue import Keys, Queue, Tally, keys_of
from ofc.services.gateway.routes import Prefixes, Surroundings
from ofc.services.gateway.sorter import Sorter
from ofc.transport.attachment import no_hosts
from ofc.transport.endpoint import Endpoint
from ofc.transport.flow import Flow
from ofc.transport.packing import PAYLOAD, IpPackets
from protocol.bucket import Bucket
from protocol.errors import OfcError
from protocol.network.addressing import Host
from protocol.network.model import Network
from protocol.network.traffic import Class, Traffic
from protocol.units import ip_version
from protocol.wire.messages import SERVICE_PORT, GatewayStatus
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

MAX_CACHED = 8192
SOON = 0.003  # seconds
RETRY = 0.5  # seconds between openings of a flow
GRACE, SHORT = 0.05, 0.8  # seconds more in the queue, while a flow has under this of its share
# A new link's estimate nearly doubles every two round trips, until it has filled its line. One drop
# meanwhile would leave CUBIC for many seconds at the rate of that moment. Random loss may interrupt
# that growth for a second or two.
GROWN, GROWING_FOR, GROWING_TRIPS, GROWING_GRACE = 1.2, 2.0, 2, 0.5
ERRORS_PER_SECOND, SAVED_ERRORS = 100, 50  # ICMP's, as a scan would draw one for every address
DROP_REASONS = "malformed", "no_route", "loop", "forged", "refused", "codel", "queue_full", "stale"
_ICMPS = icmp.ICMP, icmp.ICMPV6


class Outlet:
    def __init__(self, node: str, entry: Class, tally: Tally) -> None:
        self.node, self.entry, self.queue = node, entry, Queue(tally)
        self.flow: Flow | None = None
        self._opened = self._record_at = -math.inf
        self._record_pps = 0.0  # about the highest share that its flow has had
        self.is_slow = True  # its flow's timer may be far off
        self.is_held = False  # on its path, packets wait for earlier ones

    def wake(self, endpoint: Endpoint, now: float) -> None:
        self.is_slow = not self.flow or self.flow.deadline > now + SOON or not self.flow.is_open
        if not (self.flow and self.flow.is_open) and now >= self._opened + RETRY:
            self._open(endpoint, now)
        if self.flow and self.flow.source:
            controller = self.flow.source.controller
            rate, share = controller.rate_pps(now), controller.share_pps
            grace = self._grace(rate, share, controller.round_trip, now)
            self.queue.tune(PAYLOAD * share, controller.round_trip + controller.hold, grace, now)
            assert isinstance(self.flow.payload, IpPackets)
            self.is_held = self.flow.payload.is_sorted = bool(controller.hold)
            endpoint.wake(self.flow)

    def _grace(self, rate_pps: float, share_pps: float, round_trip: float, now: float) -> float:
        """A wait that is not the senders' fault, so that CoDel is not to slow them for it."""
        if share_pps > GROWN * self._record_pps:
            self._record_pps, self._record_at = share_pps, now
        if now < self._record_at + GROWING_FOR + GROWING_TRIPS * round_trip:
            return GROWING_GRACE
        return GRACE * (rate_pps < SHORT * share_pps)

    def _open(self, endpoint: Endpoint, now: float) -> None:
        entry, self._opened = self.entry, now
        preferences = entry.preferences
        if self.flow and self.flow.error:
            log.warning("class %s to %s: %s", entry.name, self.node, self.flow.error)
            if not self.flow.established:  # its traffic is better carried without its minimum
                preferences = replace(preferences, min_rate_pps=0.0)
        try:
            flow = endpoint.open(self.node, SERVICE_PORT, Service.IP, preferences, now, entry.label)
        except OfcError as error:
            log.warning("class %s to %s: %s", entry.name, self.node, error)
            return
        assert flow.source and isinstance(flow.payload, IpPackets)
        self.flow, flow.payload.queue, flow.source.may_doze = flow, self.queue, True


# An outlet with the keys of a queue in it, or else why a connection's packets are dropped.
Way = tuple[Outlet, Keys, Sorter] | str


class Gateway:
    def __init__(
        self, endpoint: Endpoint, name: str, write: Callable[[list[bytes]], object]
    ) -> None:
        """`write` gives IP packets to this host."""
        self._tally = Tally()
        self.drops, endpoint.attachment.report = self._tally.dropped, self._report
        self._busiest = Busiest(name, lambda address: self._owner(address) is not None)
        endpoint.attachment.hosts = self._report_hosts
        self._errors = Bucket(ERRORS_PER_SECOND, SAVED_ERRORS, 0, SAVED_ERRORS)
        self._host = Surroundings(set(), [])
        self._endpoint, self._name, self._write = endpoint, name, write
        self._reader = ip.Reader()
        self._outlets: dict[tuple[str, str], Outlet] = {}
        self._inlets: dict[str, dict[int, Flow]] = {}  # by node and class

    def configure(self, network: Network, traffic: Traffic, now: float) -> None:
        self._node, self._classes = network.nodes[self._name], traffic.classes
        nodes = [node for node in network.nodes.values() if node.name not in network.revoked]
        self._owners = Prefixes((prefix, node.name) for node in nodes for prefix in node.prefixes)
        links = [link for link in network.links.values() if link.sender == self._name]
        lines = [line for link in links for line in link.lines]
        nears = self._node.address, *(line.near for line in lines)
        self._near_ends = [each for each in nears if isinstance(each, tuple)]
        self._far_ports = {n.far[1] if n.far else network.nodes[n.receiver].port for n in lines}
        self._network = network
        self.know_host(self._host, afresh=True)
        for key, outlet in list(self._outlets.items()):
            entry, far, flow = self._classes.get(key[1]), network.nodes.get(key[0]), outlet.flow
            if not (entry and far and far.ips) or far.name in network.revoked:
                del self._outlets[key]
                self._close(flow, now)
            elif entry != outlet.entry:
                outlet.entry = entry
                if flow:
                    flow.rebid(entry.preferences, entry.label, now)
                    self._endpoint.wake(flow)
        for name in self._inlets.keys() - {name for name, _ in network.links}:
            for inlet in self._inlets.pop(name).values():
                self._close(inlet, now)

    def know_host(self, host: Surroundings, afresh: bool = False) -> None:
        if afresh or host != self._host:
            self._host, self._border = host, Border(self._network, self._name, host)
            self._ways: dict[ip.Connection, Way] = {}
            self._senders: dict[bytes, str | None] = {}

    def _report(self) -> bytes:
        dropped = {reason: self.drops[reason] for reason in DROP_REASONS}
        return msgspec.json.encode(GatewayStatus(dropped, self._tally.marked))

    def _report_hosts(self, now: float) -> bytes:
        classes = self._busiest.report(now)
        return msgspec.json.encode(classes) if classes else b""

    def close(self, now: float) -> None:
        self._endpoint.attachment.report, self._endpoint.attachment.hosts = bytes, no_hosts
        inlets = [flow for flows in self._inlets.values() for flow in flows.values()]
        for flow in [*inlets, *(outlet.flow for outlet in self._outlets.values())]:
            self._close(flow, now)

    def _close(self, flow: Flow | None, now: float) -> None:
        if flow:
            flow.close(now)
            self._endpoint.wake(flow)

    def _owner(self, address: bytes) -> str | None:
        return next(self._owners.at(address), None)

    # From this host

    def send(self, runs: list[list[bytes]], now: float) -> bool:
        """Each run is of one connection's packets.

        Returns whether to poll the endpoint now. A flow with a backlog has its own timer.
        """
        ways, was_empty = self._ways, dict[Outlet, bool]()
        for run in runs:
            if (connection := self._reader.read(run[0])) is None:
                self.drops["malformed"] += 1
                continue
            if connection not in ways:
                if len(ways) >= MAX_CACHED:
                    ways.clear()
                ways[connection] = self._find_way(connection)
            if isinstance(way := ways[connection], str):
                self._drop(run, connection, way, now)
                continue
            if connection.protocol in _ICMPS:
                run = [self._as_own(packet, connection) for packet in run]
            outlet, keys, sorter = way
            was_empty.setdefault(outlet, not outlet.queue.size)
            outlet.queue.push(keys, sorter.sort(run, now) if outlet.is_held else run, now)
        for outlet in was_empty:
            outlet.wake(self._endpoint, now)
        return any(empty or outlet.is_slow for outlet, empty in was_empty.items())

    def _drop(self, run: list[bytes], connection: ip.Connection, reason: str, now: float) -> None:
        if reason:
            self.drops[reason] += len(run)
        is_due = reason == "no_route" and self._errors.take(1, now)
        if is_due and (error := icmp.unreachable(run[0], connection)):
            self._write([error])

    def _as_own(self, packet: bytes, connection: ip.Connection) -> bytes:
        """A router on the way to this node's subnets may have an address outside them.

        The far gateway takes only what comes from this node's addresses. So that router's errors,
        such as "fragmentation needed", go from one of those.
        """
        failed = icmp.failed_destination(packet)
        if self._owner(failed) != self._name or self._owner(connection.source) == self._name:
            return packet
        ips = (each.ip.packed for each in self._node.ips if len(each.ip.packed) == len(failed))
        return icmp.sent_from(packet, connection, next(ips, failed))

    def _is_a_line(self, source: Host, destination: Host, port: int, far_port: int) -> bool:
        """Whether the daemon sends this to a neighbour. A link must not run through itself."""
        if port != self._node.port and all(port != own for _, own in self._near_ends):
            return False
        if far_port not in self._far_ports and any(destination in n for n in self._node.clients):
            return False
        own = {ip_address(host) for host, _ in self._near_ends if ip_version(host)}
        return source in {*own, *self._host.addresses, *(each.ip for each in self._node.ips)}

    def _find_way(self, connection: ip.Connection) -> Way:
        node, ports = self._owner(connection.destination), connection.port_numbers
        hosts = ip_address(connection.source), ip_address(connection.destination)
        if node is None and (hosts[1].is_multicast or hosts[1].is_link_local):
            return ""  # the kernel's own chatter, on any device
        is_own = self._owner(connection.source) == self._name
        may_leave = is_own or connection.protocol in _ICMPS  # see `_as_own`
        far = node or (self._border.exit_to(connection.destination) if may_leave else None)
        if far is None or far == self._name:
            return "no_route"
        if connection.protocol == ip.UDP and ports and self._is_a_line(*hosts, *ports):
            text = "%s's subnets cover %s, where the daemon must reach it; that line stays down"
            if node:  # otherwise the daemon lacks its mark, and says so itself
                log.warning(f"{text} until this host has a route of its own there", node, hosts[1])
            return "loop"
        facts = hosts, connection.protocol, ports, connection.dscp
        entry = next(each for each in self._classes.values() if each.match.takes(*facts))
        if (key := (far, entry.name)) not in self._outlets:
            outlet = self._outlets[key] = Outlet(far, entry, self._tally)
            outlet.queue.on_pop = partial(self._busiest.add, (self._name, far, entry.label.entry))
        if not is_own:  # it is the hosts that download from the Internet that are to share equally
            connection = connection.reversed()
        return self._outlets[key], keys_of(connection), Sorter()

    # From other nodes

    def accept(self, flow: Flow) -> None:
        """A node has one flow for each class, so an earlier one is dead."""
        assert isinstance(flow.payload, IpPackets)
        inlets = self._inlets.setdefault(flow.peer_node, {})
        self._close(inlets.pop(flow.label.entry, None), flow.started)
        if len(inlets) > 2 * len(self._classes):  # it has left classes of its old files behind
            self._close(inlets.pop(next(iter(inlets))), flow.started)
        inlets[flow.label.entry] = flow
        flow.payload.deliver = partial(
            self._deliver, flow.peer_node, flow.label.entry, flow.payload
        )

    def _deliver(self, node: str, entry: int, inlet: IpPackets, packets: list[bytes]) -> None:
        self._busiest.add((node, self._name, entry), packets)
        if barred := {ends for ends in {*map(ip.addresses, packets)} if self._sender(ends) != node}:
            self._bar(node, [p for p in packets if ip.addresses(p) in barred], inlet.arrived)
            packets = [packet for packet in packets if ip.addresses(packet) not in barred]
        self._write(packets)

    def _sender(self, ends: bytes) -> str | None:
        """The node that may send between these addresses."""
        if ends not in self._senders:
            if len(self._senders) >= MAX_CACHED:
                self._senders.clear()
            source, destination = ends[: len(ends) // 2], ends[len(ends) // 2 :]
            sender, receiver = self._owner(source), self._owner(destination)
            if receiver == self._name:
                sender = sender or self._border.exit_to(source)
            elif receiver or not (sender and self._border.lets_out(sender, destination)):
                sender = None
            self._senders[ends] = sender
        return self._senders[ends]

    def _bar(self, node: str, packets: list[bytes], now: float) -> None:
        """An exit tells its nodes what it refuses, so that their programs need not wait."""
        forged, errors = b"", []
        for packet in packets:
            if (connection := self._reader.read(packet)) is None:
                continue
            owners = self._owner(connection.source), self._owner(connection.destination)
            is_refused = node in self._border.served and owners == (node, None)
            self.drops["refused" if is_refused else "forged"] += 1
            if not is_refused:
                forged = connection.source
            elif self._errors.take(1, now) and (error := icmp.unreachable(packet, connection)):
                errors.append([error])
        self.send(errors, now)
        if forged:
            text = "dropping what %s sends from %s, as it is not that node's or not for this one"
            log.warning(text, node, ip_address(forged))
