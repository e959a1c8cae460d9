"""This node's own flows that take another path than the route by cost, or several paths."""

from dataclasses import dataclass

from ofcd.links.queue import by_flow
from ofcd.routing.paths import BY_COST, Paths
from ofcd.routing.tables import Tables
from protocol.network.spread import STEERED_FEEDBACKS, Spread, Subflow, may_spread
from protocol.schemes.feedback import feedback_of
from protocol.wire.batch import Batch, count, extract, join
from protocol.wire.messages import PathStatus
from protocol.wire.order import CARE_AT, Care, has_light
from protocol.wire.packet import SIZE, Envelope, Kind, flow_of
from protocol.wire.probe import FlowKey, Notice, Probe, Slowdown
from protocol.wire.steering import relabel, write_route

BUSY_PPS = 1.0  # a flow that offers less is dozing
_IS_LIGHT = bytes(byte == Care.LIGHT for byte in range(256))


@dataclass
class _Flow:
    spread: Spread
    expires: float = 0.0


class Steering:
    def __init__(self, tables: Tables, paths: Paths) -> None:
        self._tables, self._paths = tables, paths
        self.flows: dict[FlowKey, _Flow] = {}  # by the key that each has on any of its paths

    def wants(self, probe: Probe, now: float) -> bool:
        """Whether a client's flow needs more than the route by cost."""
        is_busy = probe.offered_pps > BUSY_PPS
        routes = self._paths.to(probe.envelope.destination, is_busy, now)
        if probe.key in self.flows:
            return True
        if routes == BY_COST or probe.last or feedback_of(probe) not in STEERED_FEEDBACKS:
            return False
        if routes[0] or not probe.envelope.port:
            return True
        capacity_pps = min((hop.capacity_pps for hop in probe.hops if hop.price), default=0)
        return bool(capacity_pps) and may_spread(probe, capacity_pps)

    def on_probe(self, probe: Probe, now: float) -> list[bytearray]:
        """Of a flow that it `wants`. Returns the probes to send instead."""
        flow = self.flows.get(probe.key) or self.flows.setdefault(probe.key, _Flow(Spread(probe)))
        flow.expires = now + probe.lifetime(self._tables.network.interval)
        routes, packets = self._paths.to(probe.envelope.destination, False, now), []
        for subflow, own in flow.spread.on_probe(probe, routes, now):
            self.flows[own.key] = flow
            packets.append(write_route(own.build(), subflow.route))
        return packets

    def on_return(self, packet: bytearray, kind: Kind, now: float) -> bytearray | None:
        """An echo or a notice for a client. Returns what the client is to have of it."""
        envelope = Envelope.read(packet)
        if not (flow := self.flows.get((envelope.destination, envelope.port, flow_of(packet)))):
            return packet
        spread, probe = flow.spread, flow.spread.probe
        if envelope.source != probe.envelope.destination:
            return packet
        if kind is Kind.ECHO:
            return echo.write(packet) if spread.on_echo(echo := Probe.read(packet), now) else None
        if slowdown := Slowdown.read(packet):
            return word.build() if (word := spread.on_slowdown(slowdown)) else None
        notice = Notice.read(packet)._replace(flow=probe.flow)
        return notice.build(envelope) if envelope.source_port == probe.envelope.port else None

    def divide(self, data: Batch) -> Batch:
        """A client's data, with each packet labelled for its path."""
        parts = list[Batch]()
        for key, part in by_flow(data):
            flow = self.flows.get(key)
            for subflow, own in _divide(part, flow.spread) if flow else [(None, part)]:
                parts.append(relabel(own, subflow.id, True) if subflow and subflow.route else own)
        return parts[0] if len(parts) == 1 else join(parts)

    def on_reroute(self, now: float) -> None:
        self._paths.on_reroute(now)
        for spread in {flow.spread for flow in self.flows.values()}:
            spread.on_reroute(self._paths.to(spread.probe.envelope.destination, False, now))

    def envelope_of(self, probe: Probe) -> Envelope:
        """As its source wrote it."""
        return flow.spread.probe.envelope if (flow := self.flows.get(probe.key)) else probe.envelope

    def paths_of(self, probe: Probe, rate_pps: float) -> list[PathStatus]:
        """For people, if the probe is of the first path of an own flow that has a choice."""
        destination, _, source, _ = probe.envelope
        if source != self._tables.node.id or not self._paths.has_choice(destination):
            return []
        spread = flow.spread if (flow := self.flows.get(probe.key)) else None
        if spread is None:
            price = sum(hop.price for hop in probe.hops)
            return [PathStatus(self._paths.nodes_of((), destination), rate_pps, price)]
        return [
            PathStatus(self._paths.nodes_of(e.route, destination), e.share * rate_pps, e.price)
            for e in spread.subflows.values()
            if e.hops and probe.flow == spread.lead.id
        ]

    def expire(self, now: float) -> None:
        for key in [key for key, flow in self.flows.items() if flow.expires < now]:
            del self.flows[key]


def _divide(data: Batch, spread: Spread) -> list[tuple[Subflow, Batch]]:
    first, *others = spread.carriers
    if not others:
        return [(first, data)]
    light = list[Batch]()
    if has_light(data):
        data, light = extract(data, data[CARE_AT::SIZE].translate(_IS_LIGHT))
    parts, at = [(first, join(light))], 0
    for subflow, packets in spread.deal(count(data), len(light)):
        parts.append((subflow, data[at : (at := at + packets * SIZE)]))
    return [(subflow, part) for subflow, part in parts if part]
