"""The link from a neighbour, as far as this end can see it. It is for people, not for control.

Probes tell all that is needed: which flows cross the link, how much each has sent, and the link's
price and capacity. Reading one is dear, so it is kept as it came, and read when somebody looks.
"""

from contextlib import suppress
from dataclasses import dataclass

from ofcd.links.counts import Counts
from protocol.line.gauge import Gauge
from protocol.line.windowed import Tally
from protocol.network.priced_link import MAX_FLOWS, RATE_SPAN
from protocol.wire.messages import UseStatus
from protocol.wire.packet import WRAP, Malformed, decode_rate
from protocol.wire.probe import COUNTS, MISSED_PROBES, Hop, Probe

MISSED_SPANS = 2.5  # after which a flow that probes often is taken to have gone
NEARLY_STATED = 0.9  # this end only guesses what repair takes of a stated capacity


@dataclass(slots=True)
class InboundFlow:
    probe: bytes  # from which its rate is being measured
    time: float
    sent: int
    expires: float
    rate_pps: float = 0.0

    def read(self) -> Probe | None:
        with suppress(Malformed):
            return Probe.read(bytearray(self.probe))
        return None


class InLink:
    def __init__(self, now: float) -> None:
        self.flows: dict[bytes, InboundFlow] = {}
        self.counts, self.repairs = Counts(now), Tally(now)
        self._latest: InboundFlow | None = None
        self._gauge = Gauge()

    def configure(self, name: str, stated_pps: float, interval: float) -> None:
        self.name, self._stated_pps = name, stated_pps
        self._timeout = max(MISSED_PROBES * interval, MISSED_SPANS * RATE_SPAN)

    def on_probe(self, probe: bytearray, now: float) -> None:
        rate, key, sent, is_last, time, hold = COUNTS.unpack_from(probe)
        if is_last:
            self.flows.pop(key, None)
        elif (flow := self.flows.get(key)) is None:
            if len(self.flows) < MAX_FLOWS:
                self._latest = InboundFlow(bytes(probe), time, sent, now + self._timeout)
                self.flows[key] = self._latest
        elif (span := time - flow.time) >= RATE_SPAN:
            flow.rate_pps = (sent - flow.sent) % WRAP / span
            if hold:  # it may have several paths, and then counts the packets on all of them
                flow.rate_pps = min(flow.rate_pps, decode_rate(rate))
            flow.probe, flow.time, flow.sent, self._latest = bytes(probe), time, sent, flow
            flow.expires = now + min(MISSED_SPANS * span, self._timeout)

    def tally(self, now: float) -> None:
        for key in [key for key, flow in self.flows.items() if flow.expires < now]:
            del self.flows[key]
        self.counts.tally(self._told_pps(), now)
        self.repairs.smooth(now)
        if self.flows and (use := self.use()).capacity_pps:
            self._gauge.add(use.total_pps, use.capacity_pps, now)

    def _told_pps(self) -> float:
        return sum(flow.rate_pps for flow in self.flows.values())

    def _hop(self) -> Hop | None:
        probe = self._latest.read() if self._latest and self.flows else None
        return probe.hops[probe.hop_count - 1] if probe and probe.hop_count else None

    def use(self) -> UseStatus:
        repair_pps, capacity, bound = self.repairs.rate_pps, None, None
        data_pps, protocol_pps = self.counts.scale * self._told_pps(), self.counts.protocol.rate_pps
        if hop := self._hop():
            capacity = min(hop.capacity_pps + repair_pps, self._stated_pps)
            if capacity < NEARLY_STATED * self._stated_pps:
                bound = self._gauge.lower_bound(data_pps + protocol_pps + repair_pps, capacity)
        return UseStatus(
            *(self.name, capacity, bound, hop.price if hop else 0.0, len(self.flows)),
            *(data_pps, protocol_pps, repair_pps),
        )
