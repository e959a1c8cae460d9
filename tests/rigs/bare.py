"""Links with no bytes, daemons or clients. They try a line several times sooner than `Net`."""

import math
from heapq import heappop, heappush
from random import Random

from protocol.line.bond import Bond
from protocol.line.line import MeasuredLine
from protocol.schemes.controller import FAST_PROBES, SIGNIFICANT_CHANGE
from protocol.schemes.laws.clearing import FALL
from tests.rigs.fakenet import network_text, parse

INTERVAL = 0.5  # seconds, as in a file that names none


class End(MeasuredLine):
    """One end of a line, which sends on `wire`."""

    def __init__(self, link, wire, random):
        super().__init__(link, link.lines[0], random, 0.0)
        self.bond, self.wire, self.flying = Bond(link, [self], 0.0), wire, []
        self.queued, self.capacity_pps = 0, self.bond.review(0, 0.0, 0.0)

    def send_data(self, packets, now):
        self.on_data_sent(packets, now)
        for _ in range(packets):
            if arrives := self.wire(now):
                heappush(self.flying, (arrives, 0, None))

    def send_control(self, content, now, size=500):
        marker = self.sends.mark(now)
        if arrives := self.wire(now, None, size):
            heappush(self.flying, (arrives, marker, content))

    def receive(self, far, now):
        """Takes what has come from the far end, and gives the probes and echoes among it."""
        while far.flying and far.flying[0][0] <= now:
            arrived, marker, content = heappop(far.flying)
            self.arrivals.on_packets(1, arrived)
            if not marker:
                self.arrivals.data_arrived = True
                continue
            self.arrivals.on_marker(marker, 0, arrived)
            self.health.on_heard(now)
            if isinstance(content, float):
                yield content
            else:
                self.on_report(content, self.queued, arrived, now)
                self.capacity_pps = self.bond.review(self.queued, 0.0, now)


class BareLink:
    """A link with one bulk source, which learns what the link sells from its probes' echoes."""

    def __init__(self, clock, forward, back, seed=0, encrypted=False, capacity="auto"):
        links, random = parse(network_text("ab", capacity)).links, Random(seed)
        self.near, self.far = (
            End(links["a", "b"], forward, random),
            End(links["b", "a"], back, random),
        )
        self.demand_pps = math.inf
        self._clock, self._random, self._hello_size = clock, random, 200 if encrypted else 500
        self._rate_pps = self._due = self._probed = self._fast_until = self._reviewed = 0.0
        clock.at(random.random() / 100, self._step, 0.0)

    def _step(self, elapsed):
        now, near, far = self._clock.now, self.near, self.far
        for sold_pps in far.receive(near, now):
            far.send_control(sold_pps, now, self._hello_size)
        for sold_pps in near.receive(far, now):
            self._follow(min(sold_pps, (1 + FALL) * near.capacity_pps), now)
        if self._rate_pps > (1 + FALL) * near.capacity_pps:
            self._follow(near.capacity_pps, now)
        self._send(elapsed, now)
        if now >= self._reviewed + 0.01:  # as often as a daemon looks
            self._reviewed = now
            for end in near, far:
                end.health.need(now)
                if now >= end.next_hello:
                    self._due -= end is near and end.is_full
                    end.send_control(end.report(now), now, self._hello_size)
        shortest = 0.001 if near.queued and near.estimator.loss.limit_pps else 0.002
        gap = min(max(0.7 / near.rate_pps, shortest), 0.01) * self._random.uniform(0.8, 1.2)
        self._clock.at(now + gap, self._step, gap)

    def _follow(self, rate_pps, now):
        if abs(rate_pps - self._rate_pps) > SIGNIFICANT_CHANGE * rate_pps:
            self._fast_until = now + INTERVAL + self.near.round_trip
        self._rate_pps = rate_pps

    def _send(self, elapsed, now):
        near, bond = self.near, self.near.bond
        self._due += min(self._rate_pps, self.demand_pps) * elapsed
        gap = INTERVAL / (FAST_PROBES if now < self._fast_until else 3)
        if now >= self._probed + max(gap, 1 / (1 / INTERVAL + self._rate_pps / 10)):
            self._probed, self._due = now, self._due - 1
            bond.charge(1, now)
            near.send_control(float(near.capacity_pps), now, self._hello_size)
        if (packets := int(self._due)) > 0:
            self._due -= packets
            near.queued += packets
        for _, taken in bond.take(near.queued, now) if near.queued else ():
            near.queued -= taken
            near.send_data(taken, now)
        near.queued = min(near.queued, int(bond.buffer_packets))
