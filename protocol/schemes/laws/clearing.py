"""The clearing law: set the price at which the flows' demand just fills the link.

Every probe carries its flow's demand curve x(.) and the prices of its other links, which add up to
`rest`. The link solves

    sum over flows of x(rest + p) = capacity - traffic that no curve accounts for

for p, and moves towards it. That is coordinate descent on the dual problem, so it ends at the
gradient law's optimum, and there is no step to choose. Three things make it hold on a real network:

- Links that share flows all correct the same excess at once. So a link waits for its last price to
  go round before it moves again, and shortens its stride whenever it has to turn back.
  When two links only hand a price from one to the other, in small steps, those gather momentum.
- Flows hear of a new price at different times. So the link books the rate of each, and lets one
  speed up only into room that the others have left.
- What arrives beyond the bookings is measured every interval, and taken off the capacity. An access
  line takes off only the daemons' own packets. If a neighbour ignores its price, the queue shows
  that to the estimator, which does not give way without end.

When the capacity falls, or an idle flow has a backlog, the link clears at once and names the flows
that must slow down.

Forwarding waits while a link clears. So with many flows it solves on a sample of them, and then
asks the others what they want at the new price, a few with each probe.
"""

import heapq
import math
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import accumulate, compress, islice
from operator import attrgetter

from protocol.schemes.laws.base import Law, LinkState
from protocol.schemes.roots import falling_root
from protocol.wire.curve import MIN_PRICE, Curve
from protocol.wire.probe import PROMPT_INTERVAL, FlowKey, Probe, crowd_gap, probe_gap

AIM = 0.9995  # of capacity, so that a flow whose maximum rate is the capacity still sets a price
HEADROOM = 1.03  # bookings may reach this; the default ceiling is 1.05
OUT_OF_BALANCE = 0.003  # an excess or a shortfall that does not wait for the interval's end
SETTLED, SETTLED_CROWD = 0.0002, 0.002  # one that is not worth a new price
FIRST_STRIDE, SHORTEST_STRIDE, LONGEST_STRIDE = 0.7, 0.1, 1.0
CRAWL, MOMENTUM = 0.02, 0.85
ARREARS_KEPT = 0.8  # from one update to the next
FALL = 0.08  # by which demand must exceed a new capacity for sources to be told at once
OVERHEAD_GAIN, MOST_OVERHEAD = 0.5, 0.5  # for each update; and of an access line's capacity
REST = 50e-6  # seconds for each flow between clearings, which bounds the CPU that they take
MAX_SLOWDOWNS = 64  # for one fall; the other flows hear of it from their echoes
MANY, SAMPLE, QUOTES_PER_PROBE = 512, 256, 24  # flows


class _Bid:
    """What a flow's latest probe said."""

    __slots__ = ("booked", "curve", "floor", "held", "maximum", "offered", "rest", "trip", "wanted")

    def __init__(self, probe: Probe, curve: Curve, rest: float, floor: float) -> None:
        self.curve, self.rest, self.maximum = curve, rest, probe.maximum
        self.floor, self.offered = floor, probe.offered_pps
        self.held = 0.0  # the rate that it may keep, whatever room there is
        self.trip = 0.0  # how long the flow takes to carry a price round its path
        self.wanted = self.booked = 0.0  # at the current price; and what there is room for

    def entitled(self, price: float) -> float:
        """What it would take if it had enough to send."""
        return self.curve.at(max(self.rest, price) if self.maximum else self.rest + price)

    def demand(self, price: float) -> float:
        rate = self.entitled(price)
        if rate > self.offered:
            rate = self.offered
        return rate if rate > self.floor else self.floor


@dataclass
class Clearing(Law):
    """All rates here are in packets per second."""

    follows_line = knows_shares = True

    def __post_init__(self) -> None:
        self._bids: dict[FlowKey, _Bid] = {}
        self._unquoted: list[FlowKey] = []  # those whose `wanted` is that at an old price
        self._quoted = self._wanted = self._booked = 0.0
        self._unaccounted = self._last_surplus = self._arrears = 0.0
        self._booked_packets = 0.0  # since the last update, up to `_tallied`
        self._tallied, self._ready = 0.0, -math.inf
        self._stride, self._last_move, self._cleared = FIRST_STRIDE, 0.0, -math.inf

    def on_probe(self, link: LinkState, flow: FlowKey, probe: Probe, now: float) -> None:
        # This runs for every probe at every hop, where `min` and `max` cost more than an `if`.
        self.forget(flow, now)
        if probe.curve is None:  # it bids for nothing yet
            probe.granted_pps = min(probe.granted_pps, probe.min_rate_pps)
            return
        # A flow sends at least its probes.
        gap = link.interval
        if probe.spacing:
            gap = max(gap, crowd_gap(probe.spacing, gap))
        bid = self._bids[flow] = _Bid(probe, probe.curve, probe.rest(), 1 / gap)
        bid.wanted = bid.demand(link.price)
        trip = probe.round_trip if probe.round_trip < 4 * link.interval else 4 * link.interval
        interval = probe.probe_interval(link.interval)
        bid.trip = trip + probe_gap(probe.rate_pps, interval) / 3
        if probe.spacing:
            bid.trip = max(bid.trip, trip + min(probe.spacing * interval / 12, gap / 2))
        self._wanted += bid.wanted
        if self._unquoted:
            self._quote_some(QUOTES_PER_PROBE)
        elif now >= self._ready and self._imbalance(link) > OUT_OF_BALANCE:
            link.price = self._clear(link, now)

        capacity, rate = link.capacity * link.unit_pps, probe.rate_pps
        rate = rate if rate < 2 * capacity else 2 * capacity
        bid.held = rate if rate > probe.min_rate_pps else probe.min_rate_pps
        granted = max(HEADROOM * capacity - self._unaccounted - self._booked, bid.held)
        if link.guarantee < 1 and probe.min_rate_pps:
            granted = link.guarantee * probe.min_rate_pps
        granted = probe.granted_pps = granted if granted < probe.granted_pps else probe.granted_pps
        bid.booked = max(rate, granted if granted < bid.wanted else bid.wanted, bid.floor)
        self._booked += bid.booked

    def on_repeat(
        self, link: LinkState, flow: FlowKey, granted_pps: float, now: float
    ) -> float | None:
        bid = self._bids.get(flow)
        if bid is None or bid.booked < bid.wanted or self._unquoted or link.guarantee < 1:
            return None
        if now >= self._ready and self._imbalance(link) > OUT_OF_BALANCE:
            return None
        room = HEADROOM * link.capacity * link.unit_pps - self._unaccounted - self._booked
        room = room + bid.booked if room + bid.booked > bid.held else bid.held
        return room if room < granted_pps else granted_pps

    def forget(self, flow: FlowKey, now: float) -> None:
        self._booked_packets += self._booked * (now - self._tallied)
        self._tallied = now
        if bid := self._bids.pop(flow, None):
            self._wanted -= bid.wanted
            self._booked -= bid.booked

    def share_pps(self, flow: FlowKey) -> float:
        bid = self._bids.get(flow)
        return bid.entitled(self._quoted) if bid else 0.0

    def demand_pps(self, link: LinkState) -> float:
        return max(self._wanted, 0)

    def light_pps(self, most_pps: float) -> float:
        demands = (bid.demand(0) for bid in islice(self._bids.values(), MANY))
        return sum(rate for rate in demands if rate < most_pps)

    def on_resize(self, link: LinkState, now: float) -> dict[FlowKey, float]:
        supply, rested = self._supply(link), self._cleared + REST * len(self._bids)
        self._ready = min(self._ready, rested)
        if link.is_access:  # its capacity always moves, and to follow that is not to turn back
            self._stride, self._last_move = FIRST_STRIDE, 0.0
        if self._wanted < (1 + FALL) * supply or not self._bids or now < rested or self._unquoted:
            return {}
        link.price = self._clear(link, now)
        return self._overbooked(link)

    def make_room(self, link: LinkState, flow: FlowKey, now: float) -> dict[FlowKey, float]:
        bid, supply = self._bids.get(flow), self._supply(link)
        if bid is None or link.guarantee < 1:
            return {}
        is_rested = now >= self._cleared + REST * len(self._bids) and not self._unquoted
        if self._wanted > (1 + FALL) * supply and is_rested:
            link.price = self._clear(link, now)
        share = bid.demand(link.price) * self._scale(link)
        self._booked += max(share - bid.booked, 0)
        bid.booked = max(share, bid.booked)
        crowded = self._booked > HEADROOM * supply
        return (self._overbooked(link) if crowded else {}) | {flow: share}

    def _scale(self, link: LinkState) -> float:
        """The price may have gone only part of the way."""
        return 1.0 if self._unquoted else min(self._supply(link) / self._wanted, 1)

    def _overbooked(self, link: LinkState) -> dict[FlowKey, float]:
        scale, bids, is_many = self._scale(link), self._bids, len(self._bids) > MANY
        excess = [bid.booked if is_many else bid.booked - bid.wanted for bid in bids.values()]
        least = heapq.nlargest(MAX_SLOWDOWNS, excess)[-1]
        worst = list(islice(compress(bids.items(), map(least.__le__, excess)), MAX_SLOWDOWNS))
        shares = ((flow, bid, scale * bid.entitled(link.price)) for flow, bid in worst)
        return {flow: share for flow, bid, share in shares if share < bid.booked}

    def update(self, link: LinkState, now: float) -> float:
        self._measure(link, now)
        self._quote_some(MANY)
        if len(self._bids) <= MANY:
            # Summing afresh sheds the rounding of the running totals.
            wanted = booked = 0.0
            for bid in self._bids.values():
                wanted, booked = wanted + bid.wanted, booked + bid.booked
            self._wanted, self._booked = wanted, booked
        if not self._bids:
            return 0.0
        if self._unquoted:
            return link.price
        if self._imbalance(link) <= (SETTLED_CROWD if link.crowd else SETTLED):
            self._stride, self._last_move = FIRST_STRIDE, 0.0
            return link.price
        return self._clear(link, now) if now >= self._ready else link.price

    def _measure(self, link: LinkState, now: float) -> None:
        if link.is_access:
            self._unaccounted += OVERHEAD_GAIN * (link.overhead_pps - self._unaccounted)
            return
        packets = self._booked_packets + self._booked * (now - self._tallied)
        surplus = link.rate * link.unit_pps - packets / link.elapsed
        self._tallied, self._booked_packets = now, 0.0
        # Sources that have been held up send less than they booked, and then make it up.
        surplus -= self._arrears
        self._arrears = ARREARS_KEPT * max(-surplus, 0)
        # A flow that has just sped up shows as surplus once. Real cross traffic shows twice.
        lasting = min(surplus, self._last_surplus)
        self._last_surplus = surplus
        change = lasting - self._unaccounted
        noise = 0.02 * link.capacity * link.unit_pps + 2 / link.interval
        self._unaccounted = max(self._unaccounted + change * (1 if abs(change) > noise else 0.4), 0)

    def _supply(self, link: LinkState) -> float:
        capacity = link.capacity * link.unit_pps
        supply = AIM * capacity - self._unaccounted
        least = (1 - MOST_OVERHEAD if link.is_access else 0.01) * capacity
        return supply if supply > least else least

    def _imbalance(self, link: LinkState) -> float:
        excess = self._wanted / self._supply(link) - 1
        return abs(excess) if link.price else excess

    def _clear(self, link: LinkState, now: float) -> float:
        bids: Collection[_Bid] = self._bids.values()
        if is_many := len(bids) > MANY:
            parts, self._wanted = _sample(bids)
            bids = parts
            price = self._solve(
                link, bids, lambda p: sum([part * bid.demand(p) for bid, part in parts.items()])
            )
        else:
            price = self._solve(link, bids, self._quote)
        move = price - link.price
        if move * self._last_move < 0:
            self._stride = max(self._stride / 2, SHORTEST_STRIDE)
        elif self._last_move:
            self._stride = min(self._stride * 1.3, LONGEST_STRIDE)
        if any(bid.rest for bid in bids):
            crawling = self._stride == LONGEST_STRIDE and abs(move) < CRAWL * link.price
            move = self._stride * move + crawling * MOMENTUM * self._last_move
            price = max(link.price + move, 0)
        self._last_move, self._cleared = move, now
        if is_many:
            self._quoted, self._unquoted = price, list(self._bids)
            lag = sum([part * bid.wanted * bid.trip for bid, part in parts.items()])
        else:
            if price != self._quoted:
                self._quote(price)
            lag = sum([bid.wanted * bid.trip for bid in bids])
        link.lag = lag / self._wanted
        self._ready = now + max(min(link.interval, PROMPT_INTERVAL) / 12, link.lag)
        return price

    def _quote(self, price: float) -> float:
        """Ask every flow what it wants at a price, and return the total."""
        total = 0.0
        for bid in self._bids.values():
            bid.wanted = bid.demand(price)
            total += bid.wanted
        self._quoted, self._wanted = price, total
        return total

    def _quote_some(self, flows: int) -> None:
        for bid in filter(None, map(self._bids.get, self._unquoted[-flows:])):
            wanted, bid.wanted = bid.wanted, bid.demand(self._quoted)
            self._wanted += bid.wanted - wanted
        del self._unquoted[-flows:]

    def _solve(
        self, link: LinkState, bids: Collection[_Bid], demand: Callable[[float], float]
    ) -> float:
        """The price that clears the link."""
        supply = self._supply(link)

        def excess(price: float) -> float:
            return math.log(demand(price) / supply)

        # Outside these prices no flow answers, so a link that cannot clear stops at one of them.
        lowest = max(min([bid.curve.prices[0] for bid in bids]) * 1e-4, MIN_PRICE)
        highest = max([bid.curve.prices[-1] for bid in bids])
        start = min(max(link.price, lowest), highest)
        price = falling_root(excess, start, math.log(self._wanted / supply), lowest, highest)
        return price if price > lowest else 0.0


def _sample(bids: Collection[_Bid]) -> tuple[dict[_Bid, float], float]:
    """Bids drawn in proportion to what they want, with how many each stands for; and the total."""
    listed, totals = list(bids), list(accumulate(map(attrgetter("wanted"), bids)))
    step = totals[-1] / SAMPLE
    drawn = Counter(listed[bisect_left(totals, (n + 0.5) * step)] for n in range(SAMPLE))
    return {bid: times * step / bid.wanted for bid, times in drawn.items()}, totals[-1]
