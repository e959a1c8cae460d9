"""A source's half of algorithm A2: send probes, take echoes, choose a rate.

The client and the simulator both use it. It sends no data: its owner paces at `rate_pps`.

A flow whose echoes have stopped slows down for an interval, and then withdraws: it sends only
probes, with no demand curve and no minimum rate, so that the links sell its share to others.

Where a daemon has a crowd of flows, a steady one probes seldom. Its links say when to ask again.

A `prompt` flow goes by a shorter interval where the network's is long, so that it recovers from any
fault as soon as it would by default. Its rule still steps by the network's.

A flow with nothing to send may doze: it probes so seldom that the links forget it. When it wakes it
may trickle at once, while its first probe asks for a price.
"""

import math
from dataclasses import replace

from protocol.bucket import Bucket, next_tick
from protocol.schemes.preferences import LOCAL_RATE_PPS, Demand, Preferences
from protocol.wire.curve import Curve
from protocol.wire.label import Label, tag
from protocol.wire.packet import Envelope
from protocol.wire.probe import (
    PROMPT_INTERVAL,
    UNLIMITED,
    Hop,
    Probe,
    Service,
    Slowdown,
    crowd_gap,
    flow_timeout,
    probe_gap,
)

FAST_PROBES = 12  # an interval, while the price moves
SAVED_PROBES = 10  # how many unused probes a flow may save; it starts with that many
OPENING_PROBES = 2  # the second has the first bid
SPREAD = 0.15  # of their gaps, so that flows that have joined a crowd together drift apart
SIGNIFICANT_CHANGE = 0.005  # of a price or a rate
# An access line's price always moves a little, and the echoes of all its flows share its way back.
RIPPLE = 0.05
DORMANT_GAP, WAKING_PPS = 30.0, 50.0  # seconds between a dozing flow's probes; the trickle
PROMPT_PACKETS = 20  # of its share in a shortened interval, so that probes stay a tenth of that
RTT_GAIN, MAX_RTT = 0.25, 60.0


class Controller:
    def __init__(
        self,
        preferences: Preferences,
        envelope: Envelope,
        flow: int,
        interval: float,
        unit_pps: float,
        now: float,
        service: Service = Service.TEST,
        prompt: bool = False,
    ) -> None:
        self.price = 0.0
        self.share_pps = 0.0  # what the price entitles the flow to, room for it or not
        self.round_trip = self.hold = 0.0
        self.hops, self.downlinks = list[Hop](), 0  # as in the latest echo
        self.established = False
        self.heard = now  # the last echo
        self.offered_pps = UNLIMITED  # the owner lowers this when it has less to send
        self.next_probe = now
        self.probes = 0
        self.label = Label()
        self.is_dormant, self.woken = False, now
        self._urgent = False
        self._crowd, self._spread = 0, 1 - SPREAD * (flow % 1009) / 1009
        # A flow that answers another takes its demand from the curves in that flow's echoes.
        self.uses_peer_curve = False
        self.peer_min_rate_pps = 0.0
        self._interval, self._unit_pps, self._prompt = interval, unit_pps, prompt
        self._choose_probe_interval(0.0)
        self._envelope, self._flow, self._service = envelope, flow, service
        self._rate_pps = 0.0
        self._capacity_pps = LOCAL_RATE_PPS
        self._demand: Demand | None = None
        self._lent: tuple[object, Demand] | None = None
        self._curve: Curve | None = None
        self._slowdown: Slowdown | None = None
        self._budget = Bucket(1 / self.probe_interval, SAVED_PROBES, now, SAVED_PROBES)
        self._probed = self._fast_until = -math.inf
        self._unheard_after = now + flow_timeout(math.inf, self.probe_interval)
        self._withdrawn = False
        self._path: tuple[float, float] | None = None  # the capacity and rate unit of `_demand`
        self._newest = self._sampled_at = -1.0
        self.preferences = preferences
        self._feedback = replace(preferences.feedback)  # a copy, as it keeps state

    def prefer(self, preferences: Preferences, now: float) -> None:
        """Change utility, weight or any other choice while running."""
        if self.established:
            self._demand = Demand(preferences, self._capacity_pps, self._unit_pps)
            self._curve = self._demand.curve(self.price)
        if preferences.feedback != self.preferences.feedback:
            self._feedback = replace(preferences.feedback)
        self.preferences, self.uses_peer_curve = preferences, False
        self.probe_faster(now)

    def reconfigure(self, interval: float, unit_pps: float, now: float) -> None:
        """Follow the network file."""
        if (interval, unit_pps) != (self._interval, self._unit_pps):
            self._interval, self._unit_pps, self.next_probe = interval, unit_pps, now
            self._choose_probe_interval(self.share_pps)
            self.wake(now)
            self._unheard_after = min(
                self._unheard_after, now + flow_timeout(0, self.probe_interval)
            )

    def _choose_probe_interval(self, share_pps: float) -> None:
        shortest = max(PROMPT_INTERVAL, PROMPT_PACKETS / share_pps if share_pps else 0)
        self.probe_interval = min(self._interval, shortest) if self._prompt else self._interval

    @property
    def min_rate_pps(self) -> float:
        return self.peer_min_rate_pps if self.uses_peer_curve else self.preferences.min_rate_pps

    def rate_pps(self, now: float) -> float:
        """The allowed rate. When echoes stop, it halves every interval."""
        if now <= self._unheard_after or not self._rate_pps:
            return self._rate_pps
        return float(self._rate_pps * 0.5 ** ((now - self._unheard_after) / self.probe_interval))

    def is_unheard(self, now: float) -> bool:
        """Whether echoes have stopped."""
        return now > self._unheard_after or not self.established

    def curve_for(self, probe: Probe, price: float) -> Curve | None:
        """This flow's demand on the way back, which the peer's probe has just crossed."""
        spread_pps = probe.max_rate_pps * (probe.max_rate_pps < UNLIMITED)  # on several paths
        path = self.preferences, max(probe.limit_pps(LOCAL_RATE_PPS), spread_pps), self._unit_pps
        if self._lent is None or self._lent[0] != path:
            self._lent = path, Demand(*path)
        return self._lent[1].curve(price)

    def doze(self, now: float) -> None:
        self.is_dormant, self.next_probe, self._unheard_after = True, now + DORMANT_GAP, math.inf
        self._rate_pps = min(self.preferences.max_rate_pps or WAKING_PPS, WAKING_PPS)

    def wake(self, now: float) -> None:
        if self.is_dormant:
            self.is_dormant, self.woken, self.next_probe = False, now, now
            self._unheard_after = (
                now + self.round_trip + flow_timeout(math.inf, self.probe_interval)
            )

    def claim_share(self, now: float) -> None:
        """It was short of data, and has a backlog. Have the links make room."""
        self.offered_pps, self._urgent = UNLIMITED, True
        self.probe_faster(now)
        self.next_probe = min(self.next_probe, max(self._budget.ready(), now))

    def probe(self, now: float, last: bool = False) -> Probe:
        self.wake(now)
        urgent, self._urgent = self._urgent, False
        if now > self._unheard_after + self.probe_interval and (
            self.established or self.min_rate_pps
        ):
            self._withdrawn, self._rate_pps = True, 0.0
            self._choose_probe_interval(0.0)
        rate = min(self.rate_pps(now), self.offered_pps)
        # The budget is one probe an interval and a tenth of the flow's packets.
        self._budget.adjust(1 / self.probe_interval + rate / 10, SAVED_PROBES, now)
        self._budget.tokens = max(self._budget.tokens - 1, 0)
        self.probes += 1
        self._probed = now
        # From when it was due, or flows that were once late together would probe together for ever.
        gap = probe_gap(rate, self.probe_interval)
        if self._crowd:  # the echo puts it off further
            longest = self._spread * crowd_gap(self._crowd, self.probe_interval)
            gap = max(gap, min(longest / 2 + 2 * self.round_trip, longest))
        self.next_probe = next_tick(min(self.next_probe, now), gap, now)
        if now < self._fast_until:
            self._probe_soon(now)
        most_pps = self._demand.high_pps if self._demand else self.preferences.max_rate_pps
        return Probe(
            self._envelope,
            self._flow,
            rate_pps=rate,
            maximum=self._feedback.maximum,
            service=self._service,
            feedback=self._feedback.code,
            established=self.established,
            last=last,
            time=now,
            round_trip=self.round_trip,
            min_rate_pps=0.0 if self._withdrawn else self.min_rate_pps,
            max_rate_pps=most_pps or UNLIMITED,
            offered_pps=self.offered_pps,
            curve=None if self._withdrawn else self._curve,
            hops=self.hops.copy(),
            downlinks=self.downlinks,
            urgent=urgent,
            label=self.label if self.uses_peer_curve else self._own_label(),
            spacing=self._crowd,
            interval=self.probe_interval if self.probe_interval < self._interval else 0.0,
        )

    def _own_label(self) -> Label:
        preferences = self.preferences
        return Label(self.label.name, self.label.entry, tag(preferences.group), preferences.weight)

    def probe_faster(self, now: float) -> None:
        """Something has changed: probe faster for a while."""
        self.wake(now)
        self._fast_until = now + self.probe_interval + self.round_trip
        self._probe_soon(now)

    def _probe_soon(self, now: float) -> None:
        gap = self.probe_interval / FAST_PROBES
        if self._crowd and self.probes >= OPENING_PROBES:
            gap = min(
                2 * gap * self._crowd, self._spread * crowd_gap(self._crowd, self.probe_interval)
            )
        soon = max(self._probed + gap, self._budget.ready(), now)
        self.next_probe = min(self.next_probe, soon)

    def on_slowdown(self, slowdown: Slowdown, now: float) -> None:
        if self._newest <= slowdown.probe_time <= now and slowdown.rate_pps < self._rate_pps:
            self._slowdown, self._rate_pps = slowdown, slowdown.rate_pps
            self.probe_faster(now)
        elif self._crowd and not self.is_dormant:
            self.probe_faster(now)

    def on_echo(self, echo: Probe, now: float) -> None:
        """Take an echo. Raises `BadInput` if the preferences cannot work on its path."""
        if self.is_dormant or echo.time > now or (self.established and echo.time <= self._newest):
            return  # overtaken by a newer one
        intervals = (now - self.heard) / self._interval
        sample = min(now - echo.time, MAX_RTT)
        self.round_trip += (sample - self.round_trip) * (RTT_GAIN if self.established else 1)
        self._newest, self.heard, self.hops = echo.time, now, echo.hops
        self.downlinks, self.hold = echo.downlinks, echo.hold
        if self._withdrawn:  # the way is open again, so bid
            self._withdrawn, self.next_probe = False, now
            self._unheard_after = now + self.round_trip + flow_timeout(0, self.probe_interval)
            return
        price, rate = self._feedback.learn(echo, intervals), self._rate_pps

        if self.uses_peer_curve:
            self._curve = echo.curve
            if echo.curve:
                self.peer_min_rate_pps = echo.min_rate_pps
            wanted = echo.curve.at(price) if echo.curve else 0.0
        else:
            wanted = self._decide(echo, price, min(intervals, 1.0))
        self.share_pps, self._rate_pps = wanted, min(wanted, echo.granted_pps)
        if echo.elastic:
            self.share_pps = min([wanted, *(hop.capacity_pps for hop in echo.hops)])
        self._choose_probe_interval(self.share_pps)
        if self._slowdown and echo.time <= self._slowdown.probe_time:  # it has the old price
            self._rate_pps = min(self._rate_pps, self._slowdown.rate_pps)
        self._unheard_after = now + self.round_trip + flow_timeout(rate, self.probe_interval)
        self._crowd = echo.crowd if echo.crowd_hops == echo.hop_count else 0
        if self._crowd and echo.spacing and not self._urgent:
            self._space_probes(min(self._crowd, echo.spacing), now)
        least = RIPPLE if echo.has_access_line else SIGNIFICANT_CHANGE
        moved = abs(price - self.price) > least * price or abs(self._rate_pps - rate) > least * rate
        if moved or not self.established:
            self.probe_faster(now)
        self.price, self.established = price, True

    def _space_probes(self, crowd: int, now: float) -> None:
        gap = self._spread * crowd_gap(crowd, self.probe_interval)
        self.next_probe = max(self.next_probe, self._probed + gap)
        self._unheard_after += gap
        if now < self._fast_until:
            self._probe_soon(now)

    def _decide(self, echo: Probe, price: float, intervals: float) -> float:
        capacity = echo.limit_pps(LOCAL_RATE_PPS)
        if self._demand is None or (capacity, self._unit_pps) != self._path:
            self._demand = Demand(self.preferences, capacity, self._unit_pps)
            self._capacity_pps, self._curve, self._path = capacity, None, (capacity, self._unit_pps)
        if self._curve is None or abs(price - self._sampled_at) > SIGNIFICANT_CHANGE * price:
            self._curve, self._sampled_at = self._demand.curve(price), price
        by_rule = self._demand.step(self._rate_pps, price, intervals)
        return min(self._feedback.rate_pps(echo, by_rule), self._demand.high_pps)
