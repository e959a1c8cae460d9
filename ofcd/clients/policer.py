"""Holding a client to what it has bid for.

The daemon sees a flow's demand curve in its probes and the path price in its echoes, so it knows
the rate that the flow is allowed. It writes that rate into the echo, which keeps an honest client
within it, and drops what goes beyond. A client that never probes is allowed nothing.

A client's flows to one node share a token bucket, so a batch is policed in one step.
"""

import math
from dataclasses import dataclass

from protocol.bucket import Bucket
from protocol.schemes.controller import SAVED_PROBES
from protocol.schemes.groups import Account, Member
from protocol.wire.curve import Curve
from protocol.wire.probe import PROMPT_INTERVAL, UNLIMITED, Probe, Quote, Refused

MAX_FLOWS = 4096  # for one client
SLACK = 1.03  # for the error of a curve between its points
BURST_SECONDS, BURST_PACKETS = 0.2, 32
REFILL = 1.01
BASE_REPLIES_PPS = 25
WAKING = 200.0, 256.0  # packets a second, and at once, for all the dormant flows of `ofc up`
TRICKLE_PPS = 0.02  # a curve that ends above this holds a minimum rate
HOLD = 8  # intervals: how slowly the allowance falls where a source may lag the price


@dataclass(slots=True)
class _Flow:
    destination: int
    probes: Bucket
    curve: Curve | None = None
    capped: bool = False
    is_modest: bool = False  # its latest probe claimed nothing that had to be cut
    member: Member | None = None
    free_probes: int = SAVED_PROBES  # those that open a flow come before it has an allowance
    price: float = 0.0
    allowed_pps: float = 0.0
    idle_timeout: float = 0.0
    probed: float = 0.0
    echoed: float = 0.0


class Policer:
    def __init__(self, now: float) -> None:
        self.flows: dict[int, _Flow] = {}
        self._buckets: dict[int, Bucket] = {}
        self._unpriced = Bucket(0, 0, now)
        # Echoes, acks and notices are not priced. What the client receives pays for them.
        self.replies = Bucket(BASE_REPLIES_PPS, MAX_FLOWS, now, BASE_REPLIES_PPS)

    @property
    def allowed_pps(self) -> float:
        return sum(flow.allowed_pps for flow in self.flows.values())

    def allow_waking(self, now: float) -> None:
        """Let flows that have dozed send a little before they have a price."""
        self._unpriced = Bucket(*WAKING, now, WAKING[1])

    def admit(self, destination: int, packets: int, now: float) -> int:
        """How many of these data packets may pass."""
        bucket = self._buckets.get(destination)
        passed = bucket.take(packets, now) if bucket else 0
        return passed if passed == packets else passed + self._unpriced.take(packets - passed, now)

    def check_probe(
        self,
        probe: Probe,
        interval: float,
        budget: float | None,
        now: float,
        account: Account | None = None,
    ) -> bool:
        """Cut a probe's claims down to what is allowed. Returns False if it is one too many.

        `budget` is the most that a flow may spend, as packets a second times the path price.
        """
        destination, flow = probe.envelope.destination, self.flows.get(probe.flow)
        if flow is None:
            if len(self.flows) >= MAX_FLOWS:
                raise Refused(f"a client may have at most {MAX_FLOWS} flows")
            saved = 2 * SAVED_PROBES
            flow = self.flows[probe.flow] = _Flow(destination, Bucket(0, saved, now, saved))
        flow.probes.rate = 2 / min(interval, PROMPT_INTERVAL) + flow.allowed_pps / 8
        if destination != flow.destination or not self._charge(flow, now):
            return False
        probe.price, probe.hop_count, probe.granted_pps = 0.0, 0, UNLIMITED
        probe.received = probe.marked = probe.lost = 0  # only a daemon may put a route there
        flow.is_modest = probe.rate_pps <= flow.allowed_pps and not (budget or account)
        if probe.rate_pps > flow.allowed_pps:
            probe.rate_pps = flow.allowed_pps
        if account is not (flow.member and flow.member.account):
            if flow.member:
                flow.member.leave()
            flow.member = Member(account, flow.price) if account else None
        if flow.member:
            flow.member.on_probe(probe, now)
        flow.capped = budget is not None and _cap(probe, budget, flow.price)
        flow.curve = probe.curve
        flow.idle_timeout = probe.lifetime(interval)
        if probe.last:
            flow.idle_timeout = 0
            self._leave_group(flow, now)
        return True

    def check_repeat(self, last: Probe, now: float) -> bool:
        """Whether a probe that says what the `last` did may pass as that one did."""
        flow = self.flows.get(last.flow)
        if flow is None or not flow.is_modest or flow.curve is not last.curve:
            return False
        return last.rate_pps <= flow.allowed_pps and self._charge(flow, now)

    def _charge(self, flow: _Flow, now: float) -> bool:
        if not flow.probes.take(1, now):
            return False
        if flow.free_probes:
            flow.free_probes -= 1
        elif bucket := self._buckets.get(flow.destination):
            bucket.tokens -= bucket.tokens > -BURST_PACKETS
        flow.probed = now
        return True

    def grant(self, echo: Quote, interval: float, now: float) -> None:
        """Set a flow's allowance from its echo, and tell it so."""
        flow = self.flows.get(echo.flow)
        if flow is None or echo.source != flow.destination:
            return
        allowed = flow.curve.at(echo.price) * (1 if flow.capped else SLACK) if flow.curve else 0.0
        if echo.granted_pps == UNLIMITED and not (flow.capped or flow.member):
            # No link on the path books rates.
            held = flow.allowed_pps * math.exp((flow.echoed - now) / (HOLD * interval))
            allowed = max(allowed, held)
        echo.granted_pps = min(allowed, echo.granted_pps)
        flow.price, flow.echoed = echo.price, now
        if flow.member:
            flow.member.on_echo(echo, now)
        self._allow(flow, echo.granted_pps, now)

    def _leave_group(self, flow: _Flow, now: float) -> None:
        if flow.member:
            self._allow(flow, 0.0, now)
            flow.member.leave()
            flow.member = flow.curve = None

    def close(self) -> None:
        for flow in self.flows.values():
            if flow.member:
                flow.member.leave()

    def _allow(self, flow: _Flow, allowed_pps: float, now: float) -> None:
        bucket = self._buckets.get(flow.destination)
        if bucket is None:
            burst = 0 if flow.member else BURST_PACKETS  # or a group would gain by opening flows
            bucket = self._buckets[flow.destination] = Bucket(0, BURST_PACKETS, now, burst)
        # Refill above the allowed rate, so that an empty bucket recovers at the client's full rate.
        rate = max(bucket.rate + REFILL * (allowed_pps - flow.allowed_pps), 0)
        bucket.adjust(rate, max(BURST_SECONDS * rate, BURST_PACKETS), now)
        flow.allowed_pps = allowed_pps

    def expire(self, now: float) -> None:
        # Forwarding waits for this, so the pass over all flows does as little as it can.
        overdue = [
            (flow_id, flow)
            for flow_id, flow in self.flows.items()
            if now - flow.echoed > flow.idle_timeout or now - flow.probed > flow.idle_timeout
        ]
        for flow_id, flow in overdue:
            self._allow(flow, 0.0, now)
            if now - flow.probed > flow.idle_timeout:
                self._leave_group(flow, now)
                del self.flows[flow_id]
        if overdue:
            for destination in self._buckets.keys() - {f.destination for f in self.flows.values()}:
                del self._buckets[destination]


def _cap(probe: Probe, budget: float, price: float) -> bool:
    """Hold a bid under that of a `log` flow with this budget. Returns whether it was above."""
    if price:
        probe.min_rate_pps = min(probe.min_rate_pps, budget / price)
    curve = probe.curve
    if curve is None:
        return False
    spending = max(map(float.__mul__, curve.prices, curve.rates_pps))
    if spending <= 1.001 * budget and curve.rates_pps[-1] <= TRICKLE_PPS:
        return False
    probe.curve = Curve.sample(
        lambda q: min(curve.at(q), budget / q) if q else curve.rates_pps[0],
        price,
        min(curve.prices[0], budget / curve.rates_pps[0]),
        budget / TRICKLE_PPS,
    )
    return True
