"""A flow on several paths: one ordinary flow on each, and its demand divided among them.

The source knows nothing of this. Its probes and echoes pass through here, as a group's do, and the
links see only flows of one path. With x(q) the flow's demand at a path price q, the subflow on path
i bids for a part of it, and after each round of prices that part becomes its part of the rate:

    x_i = part_i x(q_i),    and then    part_i = x_i / (x_1 + x_2 + ...)

That is proportional response (Wu and Zhang, 2007), and it has no step to choose. It rests only
where the paths in use have one price q, and the flow then sends x(q). That is the multi-path
optimum, in which the flow's weight, minimum and maximum hold for its sum.

Two things are added. Where the rates show no difference, as when no path is full, the parts are
**pulled** to the cheapest path, or else the best. And a path whose part has become too small is
only **polled** for its price, since packets on a slow path hold back all that follow them.

The **lead** is the best path that works. The sink gets its probes, and it carries light traffic.
The other paths' probes go to port 0, so the far daemon echoes them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from protocol.network.model import name_hops
from protocol.schemes.feedback import Max, Sum, feedback_of
from protocol.units import MAX_RATE_PPS
from protocol.wire.curve import Curve
from protocol.wire.order import LIGHT_PPS
from protocol.wire.probe import HOLD_STEP, UNLIMITED, Hop, Probe, Service, Slowdown
from protocol.wire.steering import Route, id_on

FIRST_PART, LEAST_PART, LEAD_PART = 0.05, 0.02, 0.01  # to begin with, to stay, and for the lead
CHEAPER = 0.02  # of the price, by which a polled path must be to be used
# Of the flow, in each round. It starts gently, as the path may be nearly full, and stays small, as
# a measured line takes a round or two to show that it is.
FIRST_PULL, PULL_GROWTH, MOST_PULL = 0.003, 3.0, 0.08
SETTLE = 0.1  # seconds for which links have had the new parts before their prices are believed
IP_SPREAD = 0.04  # seconds behind the lead: with more, TCP loses more by the wait than it gains
TRIP_RISE = 0.02  # seconds a second, so that a longer route soon shows, and a brief queue does not
SAME_HOP = 0.25  # of its price; two uplinks of one node have one name, but seldom one price
ROOM = 2.0  # times its paths' capacities is a flow's default maximum, so that each can be filled
PROBE_PACKETS = 10  # of a path's for each of its probes, as a source has it
POLL_GAP, LONGEST_POLL_GAP, POLL_PACKETS = 0.4, 5.0, 40  # seconds; and of the flow's packets more
LOST_AFTER, LOST_PROBES = 1.0, 3  # seconds and probes with no echo
MOST_OWED = 8  # packets, by which probes and light packets may put a path ahead of its share
MAX_AWAITED = 256  # echoes
STEERED_FEEDBACKS = Sum, Max  # the others count on the way back being the way there


def may_spread(probe: Probe, capacity_pps: float) -> bool:
    """Not a call, nor datagrams, which cannot be put in order. A default maximum is no sign."""
    most_pps = min(probe.offered_pps, probe.curve.at(0) if probe.curve else probe.max_rate_pps)
    is_light = most_pps <= LIGHT_PPS and most_pps < 0.99 * capacity_pps
    return not is_light and probe.service is not Service.UDP and feedback_of(probe) is Sum


class Subflow:
    def __init__(self, route: Route, flow: int) -> None:
        self.route, self.id = route, id_on(route, flow)
        self.part = 0.0  # of the flow's demand; zero while it is only polled
        self.share = 0.0  # of the data, as of the source's latest echo
        self.owed = 0.0  # packets of that, which it has yet to be given
        self.price = self.round_trip = self.allowed_pps = 0.0
        self.hops, self.downlinks, self.prices = list[Hop](), 0, dict[str, float]()
        self.capacity_pps = self.least_trip = math.inf
        self.is_open = False  # its links have it as a flow
        self.probed = self.heard = -math.inf
        self.priced = -math.inf  # when the latest echo's probe left
        self._unanswered, self._unanswered_since = 0, math.inf

    def on_probe(self, now: float) -> None:
        self.probed, self._unanswered = now, self._unanswered + 1
        self._unanswered_since = min(self._unanswered_since, now)

    def on_echo(self, echo: Probe, curve: Curve | None, probed: float, now: float) -> None:
        self.price, self.hops, self.downlinks = echo.price, echo.hops.copy(), echo.downlinks
        names = name_hops(self.hops, self.downlinks, echo.envelope.source, str)
        self.prices = {name: hop.price for name, hop in zip(names, self.hops, strict=True)}
        self.capacity_pps = min((hop.capacity_pps for hop in self.hops), default=math.inf)
        self.allowed_pps = min(curve.at(echo.price), echo.granted_pps) if curve else 0.0
        self.least_trip = min(self.least_trip + TRIP_RISE * (now - self.heard), now - probed)
        self.priced, self.heard, self.round_trip = probed, now, now - probed
        self._unanswered, self._unanswered_since = 0, math.inf

    def is_lost(self, now: float) -> bool:
        is_late = now > self._unanswered_since + LOST_AFTER + 2 * self.round_trip
        return is_late and self._unanswered >= LOST_PROBES

    def own_price(self, other: "Subflow") -> float:
        """Of the hops that the other lacks. Those that both have differ only in their age."""
        return sum(
            price
            for name, price in self.prices.items()
            if abs(price - other.prices.get(name, 0.0)) > SAME_HOP * price
        )


class Spread:
    def __init__(self, probe: Probe) -> None:
        """Until this probe, the flow has taken the route by cost."""
        self.probe = probe  # the source's latest
        self.lead = lead = Subflow((), probe.flow)
        lead.part, lead.share, lead.is_open = 1.0, 1.0, probe.established
        lead.hops, lead.downlinks = probe.hops, probe.downlinks
        self.subflows: dict[Route, Subflow] = {(): lead}
        self.carriers = [lead]  # those with a share of the data
        # By what an echo will have for its time, its id and its port.
        self._awaited: dict[tuple[float, int, int], tuple[Subflow, Curve | None, float]] = {}
        self._pulled: Subflow | None = None  # in the last round
        self._divided, self._pull = -math.inf, 0.0

    @property
    def _used(self) -> list[Subflow]:
        return [each for each in self.subflows.values() if each.part]

    @property
    def _is_asking(self) -> bool:
        """A flow to port 0 carries nothing. It only asks what its paths are."""
        return not self.probe.envelope.port

    def on_probe(
        self, probe: Probe, routes: Sequence[Route], now: float
    ) -> list[tuple[Subflow, Probe]]:
        """`routes` are the candidates, the best first. Returns the probes to send instead."""
        self.probe, before = probe, self.subflows
        self._choose(routes, now)
        if len(self.subflows) > 1 and not self._is_asking:
            self._divide(now)
        left = [each for route, each in before.items() if route not in self.subflows]
        for each in left:
            each.part = 0.0
        due = (e for e in (*left, *self.subflows.values()) if self._is_due(e, e in left, now))
        probes = [(each, self._probe_for(each, now)) for each in due]
        for each, _ in probes:
            self._charge(each, 1)
        return probes

    def _choose(self, routes: Sequence[Route], now: float) -> None:
        """The lead, and the other paths that are worth a probe."""
        probe, known, self.subflows, lead = self.probe, self.subflows, {}, None
        is_held = any(each.price or each is not self.lead for each in known.values() if each.part)
        spreads = self._is_asking or (is_held and may_spread(probe, self.lead.capacity_pps))
        for route in routes:
            each = self.subflows[route] = known.get(route) or Subflow(route, probe.flow)
            each.part *= not each.is_lost(now)
            if not (lead or each.is_lost(now)):
                lead = each
                if not spreads:
                    break
        self.lead = lead or self.subflows.setdefault((), known.get(()) or Subflow((), probe.flow))
        self._set_parts({each: each.part for each in self.subflows.values()})

    def _set_parts(self, weights: dict[Subflow, float]) -> None:
        least = LEAST_PART * (total := sum(weights.values()))
        kept = {each: weight * (weight >= least) for each, weight in weights.items()}
        kept[self.lead] = max(weights[self.lead], LEAD_PART * total) or 1.0
        for each, weight in kept.items():
            each.part = weight / sum(kept.values())

    def _divide(self, now: float) -> None:
        """One round of proportional response, once every path in use has a price for its part."""
        probe, lead, used = self.probe, self.lead, self._used
        if not probe.curve or any(each.priced <= self._divided + SETTLE for each in used):
            return
        heard = [each for each in self.subflows.values() if each.heard > self._divided]
        prices = {e: max(lead.price + e.own_price(lead) - lead.own_price(e), 0) for e in heard}
        wanted = {each: min(probe.curve.at(prices[each]), probe.offered_pps) for each in used}
        rates = {each: min(each.part * wanted[each], each.capacity_pps) for each in used}

        cheapest, dearest = min(used, key=prices.__getitem__), max(used, key=prices.__getitem__)
        is_cheaper = prices[cheapest] < (1 - CHEAPER) * prices[dearest]
        is_flat = is_cheaper and wanted[cheapest] == wanted[dearest]
        is_pulled = is_flat or (len(used) > 1 and not any(map(cheapest.own_price, used)))
        if is_pulled:
            self._pull_to(cheapest, rates)
        self._pulled = cheapest if is_pulled else None

        first_pps = FIRST_PART * sum(rates.values())
        for each in heard:
            if not each.part and prices[each] < (1 - CHEAPER) * prices[cheapest]:
                rates[each] = first_pps
            behind = each.least_trip - lead.least_trip
            if probe.service is Service.IP and behind > IP_SPREAD * (2 if each.part else 1):
                rates[each] = 0.0
        self._set_parts(rates)
        self._divided = now

    def _pull_to(self, subflow: Subflow, rates: dict[Subflow, float]) -> None:
        rest = (total := sum(rates.values())) - rates[subflow]
        self._pull = (
            min(PULL_GROWTH * self._pull, MOST_PULL) if subflow is self._pulled else FIRST_PULL
        )
        moved = min(self._pull * total, rest)
        for each, rate in rates.items() if moved else ():
            rates[each] = rate + moved if each is subflow else rate * (1 - moved / rest)

    def _is_due(self, subflow: Subflow, has_left: bool, now: float) -> bool:
        """Another path than the lead's has probes for its packets, as a flow does."""
        probe, waited = self.probe, now - subflow.probed
        if subflow is self.lead:
            return True
        if subflow.is_open != bool(subflow.part and not probe.last):
            return True
        if has_left or probe.last:
            return False
        if subflow.part:
            return waited * (1 / POLL_GAP + subflow.share * probe.rate_pps / PROBE_PACKETS) >= 1
        gap = min(POLL_GAP + POLL_PACKETS / max(probe.rate_pps, 1), LONGEST_POLL_GAP)
        return waited >= gap or self._is_asking

    def _probe_for(self, subflow: Subflow, now: float) -> Probe:
        """A closing probe is given a price and leaves nothing behind, so that is what polls."""
        probe, part, is_lead = self.probe, subflow.part, subflow is self.lead
        curve = probe.curve if part else None
        if curve and part < 1:
            curve = Curve(curve.prices, tuple(part * rate for rate in curve.rates_pps))
        own = replace(
            probe,
            envelope=probe.envelope if is_lead else probe.envelope._replace(port=0),
            flow=subflow.id,
            rate_pps=subflow.share * probe.rate_pps,
            last=probe.last or not part,
            min_rate_pps=probe.min_rate_pps * is_lead,
            offered_pps=probe.offered_pps * (part if probe.offered_pps < UNLIMITED else 1),
            curve=curve,
            hops=subflow.hops.copy(),
            downlinks=subflow.downlinks,
            hold=self._hold(),
        )
        if probe.max_rate_pps == UNLIMITED:  # it bids with its peer's curve, so tell the peer
            own.max_rate_pps = self._most_pps() or UNLIMITED
        subflow.is_open = not own.last
        subflow.on_probe(now)
        port = own.envelope.port  # the sink has the flow by its own id
        self._awaited[probe.time, probe.flow if port else own.flow, port] = subflow, curve, now
        if len(self._awaited) > MAX_AWAITED:
            del self._awaited[next(iter(self._awaited))]
        return own

    def _hold(self) -> float:
        """For how long the far daemon will hold packets. All echoes come back by one route."""
        trips = [each.round_trip for each in self._used]
        return max(max(trips) - self.lead.round_trip, HOLD_STEP) if len(trips) > 1 else 0.0

    def on_echo(self, echo: Probe, now: float) -> bool:
        """Returns whether the source is to have it. It then tells of all the paths together."""
        probe, port = self.probe, echo.envelope.source_port
        if (awaited := self._awaited.pop((echo.time, echo.flow, port), None)) is None:
            return port == probe.envelope.port and echo.flow == probe.flow
        subflow, curve, probed = awaited
        if probed > subflow.priced:
            subflow.on_echo(echo, curve, probed, now)
        if port != probe.envelope.port or (not port and subflow is not self.lead):
            return False
        echo.flow, allowed_pps = probe.flow, self._share_out()
        if self.carriers != [subflow]:
            echo.price = sum(each.share * each.price for each in self.carriers)
            echo.granted_pps = allowed_pps
        if port and (least := self._most_pps()):
            echo.hops = [Hop(node, price, max(most, least)) for node, price, most in echo.hops]
        return True

    def _most_pps(self) -> float:
        """The default maximum, or zero if the flow knows only one path."""
        capacities = [each.capacity_pps for each in self.subflows.values() if each.hops]
        return min(ROOM * sum(capacities), MAX_RATE_PPS) if len(capacities) > 1 else 0.0

    def _share_out(self) -> float:
        """Divide the data. Returns the most that the flow may then send."""
        offered_pps = self.probe.offered_pps
        rates = {each: min(each.allowed_pps, each.part * offered_pps) for each in self._used}
        self._set_shares({each: rate for each, rate in rates.items() if rate} or {self.lead: 1.0})
        return min(each.allowed_pps / each.share for each in self.carriers)

    def on_reroute(self, routes: Sequence[Route]) -> None:
        """Data leaves a path that has died at once, for the others or for the route by cost."""
        alive = [each for each in self.carriers if not each.route or each.route in routes]
        self._set_shares({e: e.share for e in alive} or {Subflow((), self.probe.flow): 1.0})

    def _set_shares(self, rates: dict[Subflow, float]) -> None:
        for each in {*self.carriers, *rates}:
            each.share = rates.get(each, 0.0) / sum(rates.values())
        self.carriers = [*rates]

    def _charge(self, subflow: Subflow, packets: int) -> None:
        """So many have had to take that path, and the data makes up for it."""
        for each in self.carriers if subflow.share else ():
            owed = each.owed + (each.share - (each is subflow)) * packets
            each.owed = min(max(owed, -MOST_OWED), MOST_OWED)

    def deal(self, packets: int, light: int) -> list[tuple[Subflow, int]]:
        """How many of these each path takes, beside the `light` ones, which keep to the first."""
        self._charge(self.carriers[0], light)
        dealt, left = [], packets
        for each in self.carriers:
            each.owed += each.share * packets
        *most, least = sorted(self.carriers, key=lambda each: -each.owed)
        for each in *most, least:
            taken = left if each is least else min(max(round(each.owed), 0), left)
            dealt.append((each, taken))
            each.owed, left = each.owed - taken, left - taken
        return dealt

    def on_slowdown(self, word: Slowdown) -> Slowdown | None:
        """A link's word to one subflow. Returns what that means for the source."""
        subflow = next((each for each in self.carriers if each.id == word.flow), None)
        if subflow is None:
            return None
        subflow.allowed_pps, probe = min(subflow.allowed_pps, word.rate_pps), self.probe
        rate_pps = word.rate_pps if len(self.carriers) == 1 else self._share_out()
        return Slowdown(probe.envelope.reversed(), probe.flow, rate_pps, word.probe_time)
