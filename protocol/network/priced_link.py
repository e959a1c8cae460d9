"""A priced link: it measures its rate, runs its law, admits flows and stamps their probes.

The daemon and the simulator both use it. Its owner adds to `arrived` and keeps the queue.
"""

from dataclasses import dataclass, replace
from statistics import fmean

from protocol.bucket import next_tick
from protocol.network.model import EVERYONE, Link, Network
from protocol.schemes.feedback import feedback_of
from protocol.schemes.laws import LinkState
from protocol.units import MAX_RATE_PPS, format_rate
from protocol.wire.curve import MAX_PRICE, MIN_PRICE
from protocol.wire.packet import MAX_HOPS, WRAP
from protocol.wire.probe import CROWD, FlowKey, Gist, Hop, Probe, Refused, Service, Slowdown

MAX_FLOWS = 20_000
RATE_SPAN = 0.45  # seconds
GUARANTEED = 0.95  # of a line that has fallen below its minimum rates; the rest is for probes
NEWS = 0.02  # a change of price that a crowd is told of
DEADBAND = 0.002  # a change of capacity that is not worth a new price
CROWDED_LINKS = 8
MAX_ANNOUNCED = 8  # the crowd beyond which flows could not ask much sooner if they were told


@dataclass(slots=True)
class PricedFlow:
    declared_pps: tuple[float, ...]  # its latest rates
    probe: Probe  # its latest
    counted: tuple[float, int]  # the time and the count from which its rate is being measured
    rate_pps: float = 0.0  # of data, by the counts in its probes
    min_rate_pps: float = 0.0
    expires: float = 0.0
    timeout: float = 0.0
    hop: Hop | None = None  # what the link wrote on that probe
    gists: tuple[Gist, Gist] | None = None  # of that probe, as it came and as it left

    @property
    def rate_on_path_pps(self) -> float:
        """The probes of a flow that has several paths count the packets on all of them."""
        return min(self.rate_pps, self.probe.rate_pps) if self.probe.hold else self.rate_pps

    def renew(self, time: float, sent: int, now: float) -> None:
        self.probe.time, self.expires = time, now + self.timeout
        since, before = self.counted
        if time - since >= RATE_SPAN:
            self.rate_pps, self.counted = (sent - before) % WRAP / (time - since), (time, sent)


class PricedLink:
    def __init__(self, link: Link, network: Network, now: float) -> None:
        self.arrived = 0.0  # packets, before any drop
        self.control = self._probes = 0  # since the last update; only an access line counts both
        self.rate_pps = 0.0
        self.flows: dict[FlowKey, PricedFlow] = {}
        self._bids: dict[FlowKey, float] = {}  # of lines, and when each expires
        self.link = link
        self._law = replace(link.law)  # a copy, as a law may keep state
        self._state = LinkState(0, 0, 0)
        self._reserved_pps = self._announced = 0.0
        self._untold: list[FlowKey] = []
        self._window = now, 0.0  # the time and the count at which measuring began
        self._updated = now
        self._next_update = self.deadline = now + link.feedback_interval
        self.configure(link, network, now, min(link.capacity_pps, MAX_RATE_PPS))
        self._schedule()

    @property
    def price(self) -> float:
        return self._state.price

    @property
    def spending(self) -> float:
        return self.price * self._law.demand_pps(self._state)

    @property
    def lag(self) -> float:
        return self._state.lag

    def light_pps(self, most_pps: float) -> float:
        """The room that flows of less than that rate need, with the daemons' own packets."""
        return self._law.light_pps(most_pps) + self._state.overhead_pps

    def configure(self, link: Link, network: Network, now: float, capacity_pps: float) -> None:
        """Take new settings, and the capacity to aim at. The price and the flows stay."""
        if link.law != self.link.law:
            self._law = replace(link.law)
        self.link = link
        self.marking_base = self._law.marking_base
        self._name, self._state.is_access = link.name, EVERYONE in (link.sender, link.receiver)
        self._hop = Hop(network.nodes[link.node].id, self.price, capacity_pps)
        self._state.unit_pps, self._state.interval = network.rate_unit_pps, network.interval
        self._aim(capacity_pps)
        self._next_update = min(self._next_update, now + link.feedback_interval)
        self.deadline = min(self.deadline, self._next_update)

    @property
    def capacity_pps(self) -> float:
        return self._hop.capacity_pps

    def _aim(self, capacity_pps: float) -> None:
        self._hop = self._hop._replace(capacity_pps=min(capacity_pps, MAX_RATE_PPS))
        self._state.capacity = capacity_pps / self._state.unit_pps
        self._limited = capacity_pps < self.link.capacity_pps
        self._share_minimums()

    def _share_minimums(self) -> None:
        room = GUARANTEED * self.capacity_pps
        short = self._limited and self._reserved_pps > room
        self._state.guarantee = room / self._reserved_pps if short else 1.0

    def resize(self, capacity_pps: float, now: float) -> list[Slowdown]:
        """Follow the line. Returns what to tell sources at once."""
        if capacity_pps == self.capacity_pps:
            return []
        self._aim(capacity_pps)
        return self._slowdowns(self._law.on_resize(self._state, now))

    def _slowdowns(self, rates: dict[FlowKey, float]) -> list[Slowdown]:
        return [
            Slowdown(flow.probe.envelope.reversed(), key[2], rate, flow.probe.time)
            for key, rate in rates.items()
            if (flow := self.flows.get(key))
        ]

    def set_crowd(self, flows: int) -> None:
        """So many flows cross the daemon. A link that has few of them stays quick."""
        flows = min(flows, CROWDED_LINKS * len(self.flows))
        if (crowd := min(flows // CROWD, 255)) != self._state.crowd:
            self._state.crowd, self._hop = crowd, Hop(*self._hop)  # so no probe is a repeat

    def announce(self, most: int) -> list[Slowdown]:
        """Tell a few more of the flows that probe seldom, if the price has moved."""
        price = self._state.price
        if not self._untold:
            if self._state.crowd > MAX_ANNOUNCED or not _is_news(price, self._announced):
                return []
            self._announced = price
            self._untold = [key for key, flow in self.flows.items() if flow.probe.spacing]
        keys, self._untold[-most:] = self._untold[-most:], []
        hops = ((key, flow.hop) for key in keys if (flow := self.flows.get(key)))
        behind = (key for key, hop in hops if hop and _is_news(price, hop.price))
        return self._slowdowns({key: share for key in behind if (share := self.share_pps(key))})

    def share_pps(self, flow: FlowKey) -> float:
        return self._law.share_pps(flow)

    def advance(self, now: float, queue: float) -> None:
        """Call at `deadline`. The measurement interval opens, or the feedback interval ends."""
        if now < self._next_update:
            self._window, self.deadline = (now, self.arrived), self._next_update
        else:
            self.update(now, queue)

    def expire(self, now: float) -> None:
        """Forget the flows that have stopped probing. Each update does."""
        for key in [key for key, flow in self.flows.items() if flow.expires < now]:
            self._forget(key, now)
        for key in [key for key, expires in self._bids.items() if expires < now]:
            del self._bids[key]
            self._law.forget(key, now)

    def update(self, now: float, queue: float) -> None:
        began, count = self._window
        if now > began:
            self.rate_pps = (self.arrived - count) / (now - began)
        self._window = now, self.arrived
        self.expire(now)
        if self._reserved_pps and len(self.flows) < CROWD:  # summing afresh sheds the rounding
            self._reserved_pps = sum(flow.min_rate_pps for flow in self.flows.values())
        self._share_minimums()

        state = self._state
        state.rate = (self._declared() if self.link.declared else self.rate_pps) / state.unit_pps
        state.queue, state.elapsed, self._updated = queue, max(now - self._updated, 1e-6), now
        state.overhead_pps = max(self.control - self._probes, 0) / state.elapsed
        self.control = self._probes = 0
        price = self._law.update(state, now)
        state.price = min(price, MAX_PRICE) if price > MIN_PRICE else 0.0
        self._next_update = next_tick(self._next_update, self.link.feedback_interval, now)
        self._schedule()

    def _schedule(self) -> None:
        self.deadline = self._next_update
        if self.link.measurement_interval < self.link.feedback_interval:
            self.deadline -= self.link.measurement_interval

    def _declared(self) -> float:
        """Low and Lapsley's (16) and (17), with equal weights on the latest rates."""
        return sum(fmean(flow.declared_pps) for flow in self.flows.values() if flow.declared_pps)

    def stamp(self, probe: Probe, now: float) -> list[Slowdown]:
        """Add this link to a probe, or raise `Refused`. Returns what to tell other sources."""
        granted_pps, rates = probe.granted_pps, {}
        feedback, key, state = feedback_of(probe), probe.key, self._state
        if probe.hop_count >= MAX_HOPS:
            raise Refused(f"the path is longer than {MAX_HOPS} hops")
        flow, self._probes = None, self._probes + 1
        if probe.last:
            self._forget(key, now)
        else:
            feedback.check_link(probe, self._name, self.marking_base)
            flow = self._register(key, probe, now)
            self._law.on_probe(state, key, probe, now)
            if probe.urgent and self.link.measured:  # its queue is fair, so an overlap is harmless
                rates = self._law.make_room(state, key, now)
                probe.granted_pps = max(probe.granted_pps, min(rates.pop(key, 0.0), granted_pps))
        if self._hop.price != state.price:
            self._hop = self._hop._replace(price=state.price)
        is_elastic = self._limited and self._law.follows_line
        probe.add_hop(self._hop, is_elastic, self.link.sender == EVERYONE)
        feedback.on_way_out(probe, state.price)
        if flow:
            flow.hop, flow.gists = self._hop, None
        if self._law.knows_shares:
            probe.crowd_hops = (probe.crowd_hops + 1) % 256
            probe.crowd = state.crowd if state.crowd > probe.crowd else probe.crowd
        return self._slowdowns(rates) if rates else []

    def stamp_bid(self, bid: Probe, now: float) -> None:
        """A line bids as a flow would, but it is never refused, and has no source to tell."""
        self._law.on_probe(self._state, bid.key, bid, now)
        self._bids[bid.key] = now + bid.timeout(self._state.interval)

    def repeat(
        self, key: FlowKey, flow: PricedFlow, granted_pps: float, now: float
    ) -> float | None:
        """A probe says what the last did. Returns its grant, if the rest of the stamp holds too."""
        if flow.hop is not self._hop or self._hop.price != self._state.price:
            return None
        return self._law.on_repeat(self._state, key, granted_pps, now)

    def stamp_echo(self, echo: Probe) -> None:
        """The echo of a probe that crossed this link is on its way back."""
        feedback_of(echo).on_way_back(echo, self._state.price, self._state.unit_pps)

    def _register(self, key: FlowKey, probe: Probe, now: float) -> PricedFlow:
        flow = self.flows.get(key)
        if flow is None or probe.min_rate_pps != flow.min_rate_pps:
            flow = self.flows[key] = self._admit(probe, flow)
            self._share_minimums()
        if self.link.declared:
            # Bounded, or one absurd claim would wind up a price that takes hours to fall.
            rate = min(probe.rate_pps, 10 * self.capacity_pps)
            flow.declared_pps = (*flow.declared_pps, rate)[-self.link.average :]
        flow.probe, flow.timeout = probe, probe.timeout(self._state.interval)
        flow.renew(probe.time, probe.sent, now)
        return flow

    def _admit(self, probe: Probe, known: PricedFlow | None) -> PricedFlow:
        flow = known or PricedFlow((), probe, (probe.time, probe.sent))
        left = max(self.link.capacity_pps - self._reserved_pps + flow.min_rate_pps, 0)
        # A running flow is not turned away when it is rerouted, or when this daemon restarts.
        # Nor is a tunnel of the file, whose check has admitted it: hosts reload one by one.
        is_declared = probe.label.entry and probe.service is not Service.IP
        is_lower = probe.min_rate_pps < flow.min_rate_pps
        is_rerouted = known is None or not known.probe.envelope.port  # it was not the flow's lead
        running = probe.established and (is_rerouted or is_lower or is_declared)
        if probe.min_rate_pps > left * 1.000001 and not running:
            raise Refused(
                f"a minimum rate of {format_rate(probe.min_rate_pps)} does not fit on"
                f" {self.link.title}, which has {format_rate(left)} left; ask for less"
            )
        if known is None and len(self.flows) >= MAX_FLOWS:
            raise Refused(f"{self.link.title} is at its limit of {MAX_FLOWS} flows")
        self._reserved_pps += probe.min_rate_pps - flow.min_rate_pps
        flow.min_rate_pps = probe.min_rate_pps
        return flow

    def _forget(self, key: FlowKey, now: float) -> None:
        if flow := self.flows.pop(key, None):
            self._reserved_pps -= flow.min_rate_pps
            self._law.forget(key, now)
            self._share_minimums()


def _is_news(price: float, known: float) -> bool:
    return abs(price - known) > NEWS * price
