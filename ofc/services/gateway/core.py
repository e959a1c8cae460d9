"""The gateway's pure core. Each class towards each node is a queue, and a flow that empties it."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from ipaddress import ip_address

from ofc.services.gateway import ip
from ofc.services.gateway.queue import Queue, keys_of
from ofc.transport.endpoint import Endpoint
from ofc.transport.flow import Flow
from ofc.transport.packing import PAYLOAD, IpPackets
from protocol.errors import OfcError
from protocol.network.model import Network
from protocol.network.traffic import Class, Traffic
from protocol.units import ip_version
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.probe import Service

log = logging.getLogger("ofc")

MAX_CACHED = 8192
SOON = 0.003  # seconds
RETRY = 0.5  # seconds between openings of a flow
GRACE, SHORT = 0.05, 0.8  # seconds more in the queue, while a flow has under this of its share


class Outlet:
    def __init__(self, node: str, entry: Class) -> None:
        self.node, self.entry, self.queue = node, entry, Queue()
        self.flow: Flow | None = None
        self._opened = -math.inf
        self.is_slow = True  # its flow's timer may be far off

    def wake(self, endpoint: Endpoint, now: float) -> None:
        self.is_slow = not self.flow or self.flow.deadline > now + SOON or not self.flow.is_open
        if not (self.flow and self.flow.is_open) and now >= self._opened + RETRY:
            self._open(endpoint, now)
        if self.flow and self.flow.source:
            controller = self.flow.source.controller
            rate, share = controller.rate_pps(now), controller.share_pps
            grace = GRACE * (rate < SHORT * share)
            self.queue.tune(PAYLOAD * share, controller.round_trip, grace, now)
            endpoint.wake(self.flow)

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


class Gateway:
    def __init__(
        self, endpoint: Endpoint, name: str, write: Callable[[list[bytes]], object]
    ) -> None:
        """`write` gives IP packets to this host."""
        self.drops = Counter[str]()
        self._endpoint, self._name, self._write = endpoint, name, write
        self._reader = ip.Reader()
        self._outlets: dict[tuple[str, str], Outlet] = {}
        self._inlets: dict[str, dict[int, Flow]] = {}  # by node and class

    def configure(self, network: Network, traffic: Traffic, now: float) -> None:
        self._node, self._classes = network.nodes[self._name], traffic.classes
        # By an address's length and the bits of it that a prefix leaves free.
        self._owners: dict[tuple[int, int], dict[int, str]] = {}
        for name, node in network.nodes.items():
            for prefix in node.prefixes if name not in network.revoked else ():
                shape = prefix.max_prefixlen // 8, prefix.max_prefixlen - prefix.prefixlen
                self._owners.setdefault(shape, {})[int(prefix[0]) >> shape[1]] = name
        self._ways: dict[ip.Connection, tuple[Outlet, tuple[int, ...]] | None] = {}
        self._senders: dict[bytes, str | None] = {}
        for key, outlet in list(self._outlets.items()):
            entry, far, flow = self._classes.get(key[1]), network.nodes.get(key[0]), outlet.flow
            if not (entry and far and far.ips):
                del self._outlets[key]
                self._close(flow, now)
            elif entry != outlet.entry:
                outlet.entry = entry
                if flow:
                    flow.rebid(entry.preferences, entry.label, now)
                    self._endpoint.wake(flow)

    def close(self, now: float) -> None:
        inlets = [flow for flows in self._inlets.values() for flow in flows.values()]
        for flow in [*inlets, *(outlet.flow for outlet in self._outlets.values())]:
            self._close(flow, now)

    def _close(self, flow: Flow | None, now: float) -> None:
        if flow:
            flow.close(now)
            self._endpoint.wake(flow)

    def _owner(self, address: bytes) -> str | None:
        number = int.from_bytes(address)
        for (length, free), owners in self._owners.items():
            if length == len(address) and (owner := owners.get(number >> free)):
                return owner
        return None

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
            if way := ways[connection]:
                outlet, keys = way
                was_empty.setdefault(outlet, not outlet.queue.size)
                outlet.queue.push(keys, run, now)
            else:
                self.drops["no_route"] += len(run)
        for outlet in was_empty:
            outlet.wake(self._endpoint, now)
        return any(empty or outlet.is_slow for outlet, empty in was_empty.items())

    def _find_way(self, connection: ip.Connection) -> tuple[Outlet, tuple[int, ...]] | None:
        node, ports = self._owner(connection.destination), connection.port_numbers
        hosts = ip_address(connection.source), ip_address(connection.destination)
        if node is None or node == self._name:
            return None
        if connection.protocol == ip.UDP and ports[:1] == (self._node.port,):
            own = [each.ip for each in self._node.ips]
            if (address := self._node.address) and ip_version(address[0]):
                own.append(ip_address(address[0]))
            if hosts[0] in own:
                log.warning("%s's subnets cover %s, where the daemon must reach it", node, hosts[1])
                return None
        facts = hosts, connection.protocol, ports, connection.dscp
        entry = next(each for each in self._classes.values() if each.match.takes(*facts))
        if (key := (node, entry.name)) not in self._outlets:
            self._outlets[key] = Outlet(node, entry)
        return self._outlets[key], keys_of(connection)

    # From other nodes

    def accept(self, flow: Flow) -> None:
        """A node has one flow for each class, so an earlier one is dead."""
        assert isinstance(flow.payload, IpPackets)
        inlets = self._inlets.setdefault(flow.peer_node, {})
        self._close(inlets.pop(flow.label.entry, None), flow.started)
        if len(inlets) > 2 * len(self._classes):  # it has left classes of its old files behind
            self._close(inlets.pop(next(iter(inlets))), flow.started)
        inlets[flow.label.entry] = flow
        flow.payload.deliver = partial(self._deliver, flow.peer_node)

    def _deliver(self, node: str, packets: list[bytes]) -> None:
        addresses = list(map(ip.addresses, packets))
        if forged := {ends for ends in set(addresses) if self._sender(ends) != node}:
            packets = [packet for packet in packets if ip.addresses(packet) not in forged]
            self.drops["forged"] += len(addresses) - len(packets)
            ends = forged.pop()
            text = "dropping what %s sends from %s, as it is not that node's or not for this one"
            log.warning(text, node, ip_address(ends[: len(ends) // 2]))
        self._write(packets)

    def _sender(self, ends: bytes) -> str | None:
        """The node that may send between these addresses."""
        if ends not in self._senders:
            if len(self._senders) >= MAX_CACHED:
                self._senders.clear()
            source, destination = ends[: len(ends) // 2], ends[len(ends) // 2 :]
            is_ours = self._owner(destination) == self._name
            self._senders[ends] = self._owner(source) if is_ours else None
        return self._senders[ends]
