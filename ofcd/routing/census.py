"""The flows on this node's links, for people: who they are, and what holds each back."""

import heapq
from collections.abc import Iterator

from ofcd.routing.tables import Tables
from protocol.network.priced_link import PricedFlow, PricedLink
from protocol.wire.messages import FlowStatus
from protocol.wire.probe import UNLIMITED, Probe

MAX_NAMED = 500
NEARLY = 0.97


class Census:
    def __init__(self, tables: Tables) -> None:
        self._tables, self._names = tables, dict[int, str]()

    def configure(self) -> None:
        self._names = {node.id: name for name, node in self._tables.network.nodes.items()}

    def _name(self, node: int) -> str:
        return self._names.get(node) or str(node)

    def _flows(self) -> Iterator[tuple[PricedLink, PricedFlow]]:
        for neighbour in self._tables.neighbours.values():
            priced = neighbour.link.priced
            yield from ((priced, flow) for flow in priced.flows.values())

    def named(self) -> list[FlowStatus]:
        """The busiest flows that have names, and this node's idle tunnels and classes."""
        flows = (each for each in self._flows() if each[1].probe.label.name)
        rows = [self._row(*each) for each in heapq.nlargest(MAX_NAMED, flows, _rate)]
        busy, node = {row.name for row in rows}, self._tables.node.name
        for name, tunnel in self._tables.traffic.tunnels.items():
            if node in (tunnel.source, tunnel.sink) and name not in busy:
                weight = tunnel.preferences.weight
                rows.append(FlowStatus("", name, tunnel.source, tunnel.sink, weight=weight))
        for name, each in self._tables.traffic.classes.items() if self._tables.node.ips else ():
            if name not in busy:
                rows.append(FlowStatus("", name, node, "", weight=each.preferences.weight))
        return rows

    def _row(self, priced: PricedLink, flow: PricedFlow) -> FlowStatus:
        probe, share = flow.probe, priced.share_pps(flow.probe.key)
        destination, port, source, source_port = probe.envelope
        ends = [self._name(source), self._name(destination)]
        if not probe.label.entry:
            ends = [f"{ends[0]}:{source_port}", f"{ends[1]}:{port}"]
        return FlowStatus(
            priced.link.name,
            probe.label.name,
            ends[0],
            ends[1],
            weight=float(f"{probe.label.weight:.6g}") or None,
            rate_pps=flow.rate_pps,
            share_pps=share or probe.rate_pps,
            limit=self._limit(probe, share or probe.rate_pps),
        )

    def _limit(self, probe: Probe, share: float) -> str:
        hops = probe.hops
        if probe.offered_pps < min(NEARLY * share, UNLIMITED) or not hops:
            return "demand"
        at_maximum = probe.rate_pps >= NEARLY * probe.max_rate_pps
        if at_maximum and probe.max_rate_pps < NEARLY * min(hop.capacity_pps for hop in hops):
            return "maximum"
        index = max(range(len(hops)), key=lambda at: (hops[at].price, -hops[at].capacity_pps))
        nodes = [*(hop.node for hop in hops), probe.envelope.destination]
        return f"{self._name(nodes[index])}>{self._name(nodes[index + 1])}"


def _rate(each: tuple[PricedLink, PricedFlow]) -> float:
    return each[1].rate_pps
