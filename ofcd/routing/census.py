"""The flows on this node's links, for people: who they are, and what holds each back."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from operator import attrgetter, itemgetter
from typing import TypeVar

from msgspec.structs import replace

from ofcd.clients.registry import Hosts
from ofcd.routing.steering import Steering
from ofcd.routing.tables import Tables
from protocol.network.model import name_hops
from protocol.network.priced_link import PricedFlow, PricedLink
from protocol.network.traffic import Bid
from protocol.wire.messages import AccessStatus, FlowStatus, GroupStatus, HostStatus, PathStatus
from protocol.wire.probe import UNLIMITED, Probe, Service

MAX_NAMED = 500
NEARLY = 0.97
L = TypeVar("L")  # a link
F = TypeVar("F")  # one of its flows
_RATE, _RATE_ON_PATH = attrgetter("rate_pps"), attrgetter("rate_on_path_pps")


class Census:
    def __init__(self, tables: Tables, steering: Steering) -> None:
        self._tables, self._steering = tables, steering

    def _flows(self) -> Iterator[tuple[PricedLink, PricedFlow]]:
        for neighbour in self._tables.neighbours.values():
            priced = neighbour.link.priced
            yield from ((priced, flow) for flow in priced.flows.values())

    def busiest(self, number: int, hosts: Hosts) -> list[FlowStatus]:
        """Of the flows that leave, up to so many on each link."""
        links = (each.link for each in self._tables.neighbours.values())
        tables = ((link.priced, link.counts.scale, link.priced.flows.values()) for link in links)
        most = _busiest(tables, number, _RATE_ON_PATH)
        return [self._leaving(priced, flow, rate_pps, hosts) for rate_pps, priced, flow in most]

    def inbound(self, number: int, hosts: Hosts) -> list[FlowStatus]:
        """The same of those that arrive."""
        links = (each.inbound for each in self._tables.neighbours.values())
        tables = ((link.name, link.counts.scale, link.flows.values()) for link in links)
        return [
            self._row(link, probe, rate_pps, probe.rate_pps, [], hosts)
            for rate_pps, link, flow in _busiest(tables, number, _RATE)
            if (probe := flow.read())
        ]

    def named(self) -> list[FlowStatus]:
        """The busiest flows that have names, and this node's idle tunnels and classes."""
        flows = (each for each in self._flows() if each[1].probe.label.name)
        most = heapq.nlargest(MAX_NAMED, flows, lambda each: each[1].rate_on_path_pps)
        rows = [self._leaving(priced, flow, flow.rate_on_path_pps, {}) for priced, flow in most]
        busy, node = {row.name for row in rows}, self._tables.node.name
        for name, tunnel in self._tables.traffic.tunnels.items():
            if node in (tunnel.source, tunnel.sink) and name not in busy:
                rows.append(_idle(tunnel, tunnel.source, tunnel.sink))
        for name, each in self._tables.traffic.classes.items() if self._tables.node.ips else ():
            if name not in busy:
                rows.append(_idle(each, node, ""))
        return rows

    def groups(self) -> list[GroupStatus]:
        groups, own = self._tables.clients.groups, self._tables.node.id
        rates, flows = defaultdict[str, float](float), Counter[str]()
        for _, flow in self._flows() if groups.groups else ():
            name = groups.names.get(flow.probe.label.group)
            if name is None or flow.probe.envelope.source != own:
                continue
            for account in groups.accounts[name].ancestors:
                rates[account.group.name] += flow.rate_on_path_pps
                flows[account.group.name] += bool(flow.probe.envelope.port)
        return [
            GroupStatus(
                *(name, group.parent, group.weight),
                group.max_rate_pps if group.max_rate_pps < math.inf else None,
                *(rates[name], flows[name]),
            )
            for name, group in groups.groups.items()
        ]

    def access(self) -> list[AccessStatus]:
        links, rows = [each.link for each in self._tables.neighbours.values()], []
        for access in self._tables.site.access:
            link, priced, is_up = access.link, access.priced, access.link.sender == access.link.node
            inside = {member for member in access.sharing.members if not member.is_outside}
            crossing = [
                (out, line)
                for out in links
                for line in out.bond.lines
                if line.crossing.up in inside or line.crossing.down in inside
            ]
            rows.append(
                AccessStatus(
                    *(link.name, access.end, [line.settings.name for _, line in crossing]),
                    *(priced.price, access.rate_pps),
                    capacity_pps=priced.capacity_pps if access.is_priced else None,
                    stated_capacity_pps=link.capacity_pps if link.capacity_pps < math.inf else None,
                    queue_delay_seconds=max(
                        (out.wait for out, _ in crossing if is_up), default=0.0
                    ),
                    line_delay_seconds=access.delay,
                    flows=len(priced.flows),
                    packets=access.packets,
                    mode=access.estimator.mode if access.is_found else "",
                    lower_bound_pps=access.lower_bound_pps,
                )
            )
        return rows

    def _leaving(
        self, priced: PricedLink, flow: PricedFlow, rate_pps: float, hosts: Hosts
    ) -> FlowStatus:
        probe, paths = flow.probe, self._steering.paths_of(flow.probe, flow.rate_pps)
        share_pps = priced.share_pps(probe.key) or probe.rate_pps
        return self._row(priced.link.name, probe, rate_pps, share_pps, paths, hosts)

    def _row(
        self, link: str, probe: Probe, rate_pps: float, share_pps: float, paths: list[PathStatus],
        hosts: Hosts,
    ) -> FlowStatus:  # fmt: skip
        destination, port, source, source_port = self._steering.envelope_of(probe)
        ends = self._tables.network.name_of(source), self._tables.network.name_of(destination)
        own = hosts.get((*ends, probe.label.entry), []) if probe.service is Service.IP else []
        if not probe.label.entry:
            ends = f"{ends[0]}:{source_port}", ends[1] + f":{port}" * bool(port)
        return FlowStatus(
            link,
            probe.label.name,
            *ends,
            self._tables.clients.groups.names.get(probe.label.group, ""),
            weight=float(f"{probe.label.weight:.6g}") or None,
            rate_pps=rate_pps,
            share_pps=share_pps,
            limit=self._limit(probe, rate_pps, share_pps),
            paths=paths,
            hosts=[_part_of(rate_pps, host) for host in own],
        )

    def _limit(self, probe: Probe, rate_pps: float, share: float) -> str:
        hops = probe.hops
        if probe.offered_pps < min(NEARLY * share, UNLIMITED) or not hops:
            return "demand"
        at_maximum = probe.rate_pps >= NEARLY * probe.max_rate_pps
        if at_maximum and probe.max_rate_pps < NEARLY * min(hop.capacity_pps for hop in hops):
            return "maximum"
        top = probe.curve.rates_pps[0] if probe.curve else probe.max_rate_pps
        if probe.label.group and NEARLY * top < probe.rate_pps < NEARLY * probe.max_rate_pps:
            return "group"  # its curve, which the group has cut, allows no more at any price
        if rate_pps < share / 2 and not any(hop.price for hop in hops):
            return "demand"  # it had a backlog just as it probed
        index = max(range(len(hops)), key=lambda at: (hops[at].price, -hops[at].capacity_pps))
        name_of = self._tables.network.name_of
        return name_hops(hops, probe.downlinks, probe.envelope.destination, name_of)[index]


def _idle(bid: Bid, source: str, destination: str) -> FlowStatus:
    preferences = bid.preferences
    return FlowStatus(
        "", bid.name, source, destination, preferences.group or "", preferences.weight
    )


def _busiest(
    tables: Iterable[tuple[L, float, Iterable[F]]], number: int, rate: Callable[[F], float]
) -> list[tuple[float, L, F]]:
    """Each link comes with its scale and its flows. Returns rates, with their links and flows."""
    rows = (
        (scale * rate(flow), link, flow)
        for link, scale, flows in tables
        for flow in heapq.nlargest(number, flows, rate)
    )
    return heapq.nlargest(max(number, MAX_NAMED), rows, itemgetter(0))


def _part_of(rate_pps: float, host: HostStatus) -> HostStatus:
    connections = [replace(e, rate_pps=e.fraction * rate_pps) for e in host.connections]
    return replace(host, connections=connections, rate_pps=host.fraction * rate_pps)
