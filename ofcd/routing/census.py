"""The flows on this node's links, for people: who they are, and what holds each back."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from operator import attrgetter

from ofcd.routing.steering import Steering
from ofcd.routing.tables import Tables
from protocol.network.model import name_hops
from protocol.network.priced_link import PricedFlow, PricedLink
from protocol.network.traffic import Bid
from protocol.wire.messages import AccessStatus, FlowStatus, GroupStatus
from protocol.wire.probe import UNLIMITED, Probe

MAX_NAMED = 500
NEARLY = 0.97


class Census:
    def __init__(self, tables: Tables, steering: Steering) -> None:
        self._tables, self._steering, self._names = tables, steering, dict[int, str]()

    def configure(self) -> None:
        self._names = {node.id: name for name, node in self._tables.network.nodes.items()}

    def _name(self, node: int) -> str:
        return self._names.get(node) or str(node)

    def _flows(self) -> Iterator[tuple[PricedLink, PricedFlow]]:
        for neighbour in self._tables.neighbours.values():
            priced = neighbour.link.priced
            yield from ((priced, flow) for flow in priced.flows.values())

    def busiest(self, number: int) -> list[FlowStatus]:
        """Up to so many on each link."""
        rows = []
        for neighbour in self._tables.neighbours.values():
            priced = neighbour.link.priced
            flows = heapq.nlargest(number, priced.flows.values(), attrgetter("rate_pps"))
            rows += [(priced, flow) for flow in flows]
        return [self._row(*each) for each in heapq.nlargest(max(number, MAX_NAMED), rows, _rate)]

    def named(self) -> list[FlowStatus]:
        """The busiest flows that have names, and this node's idle tunnels and classes."""
        flows = (each for each in self._flows() if each[1].probe.label.name)
        rows = [self._row(*each) for each in heapq.nlargest(MAX_NAMED, flows, _rate)]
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
            for account in (
                groups.accounts[name].ancestors if name and flow.probe.key[0] == own else ()
            ):
                rates[account.group.name] += _rate_on_path(flow)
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
                )
            )
        return rows

    def _row(self, priced: PricedLink, flow: PricedFlow) -> FlowStatus:
        probe, share = flow.probe, priced.share_pps(flow.probe.key)
        destination, port, source, source_port = self._steering.envelope_of(probe)
        ends = [self._name(source), self._name(destination)]
        if not probe.label.entry:
            ends = [f"{ends[0]}:{source_port}", ends[1] + f":{port}" * bool(port)]
        return FlowStatus(
            priced.link.name,
            probe.label.name,
            ends[0],
            ends[1],
            self._tables.clients.groups.names.get(probe.label.group, ""),
            weight=float(f"{probe.label.weight:.6g}") or None,
            rate_pps=_rate_on_path(flow),
            share_pps=share or probe.rate_pps,
            limit=self._limit(probe, share or probe.rate_pps),
            paths=self._steering.paths_of(probe, flow.rate_pps),
        )

    def _limit(self, probe: Probe, share: float) -> str:
        hops = probe.hops
        if probe.offered_pps < min(NEARLY * share, UNLIMITED) or not hops:
            return "demand"
        at_maximum = probe.rate_pps >= NEARLY * probe.max_rate_pps
        if at_maximum and probe.max_rate_pps < NEARLY * min(hop.capacity_pps for hop in hops):
            return "maximum"
        top = probe.curve.rates_pps[0] if probe.curve else probe.max_rate_pps
        if probe.label.group and NEARLY * top < probe.rate_pps < NEARLY * probe.max_rate_pps:
            return "group"  # its curve, which the group has cut, allows no more at any price
        index = max(range(len(hops)), key=lambda at: (hops[at].price, -hops[at].capacity_pps))
        return name_hops(hops, probe.downlinks, probe.envelope.destination, self._name)[index]


def _idle(bid: Bid, source: str, destination: str) -> FlowStatus:
    preferences = bid.preferences
    return FlowStatus(
        "", bid.name, source, destination, preferences.group or "", preferences.weight
    )


def _rate(each: tuple[PricedLink, PricedFlow]) -> float:
    return _rate_on_path(each[1])


def _rate_on_path(flow: PricedFlow) -> float:
    """The probes of a flow that has several paths count the packets on all of them."""
    return min(flow.rate_pps, flow.probe.rate_pps) if flow.probe.hold else flow.rate_pps
