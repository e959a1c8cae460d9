"""A scenario on a virtual clock, with the daemon's `PricedLink` and the client's `Controller`.

Probes and echoes are events, which take each link's delay and may be lost. Data is a rate: a link
adds up the rates that reach it, queues what exceeds its ceiling, and thins what it passes on.

When synchronous, every link updates at the same instant and every source then hears its price at
once. That is Low and Lapsley's algorithm A1.
"""

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from ofc.lab.results import FlowRow, LinkRow, Trace
from ofc.lab.scenario import Flow, Phase, Scenario
from protocol.errors import OfcError
from protocol.network.file import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.schemes.controller import Controller
from protocol.schemes.feedback import STAMPED_ECHOES
from protocol.wire.packet import Envelope
from protocol.wire.probe import Probe, Refused


class _Link:
    def __init__(self, link: Link, network: Network, began: float) -> None:
        self.priced = PricedLink(link, network, began)
        self.load_pps = self.queue = self.longest_queue = self.dropped = self.reported = 0.0
        self.passing = 1 - link.loss  # the share of what arrives that reaches the next node
        self.users: dict[_Source, int] = {}  # and which hop of theirs this is
        self._time = 0.0

    def catch_up(self, now: float) -> None:
        elapsed, self._time = now - self._time, now
        self.priced.arrived += self.load_pps * elapsed
        link = self.priced.link
        if elapsed and (self.queue or self.load_pps > link.ceiling_pps):
            queue = max(self.queue + (self.load_pps - link.ceiling_pps) * elapsed, 0)
            self.queue = min(queue, link.buffer_packets)
            self.dropped += queue - self.queue
            self.longest_queue = max(self.longest_queue, self.queue)


class _Total:
    """The integral of a rate that changes in steps."""

    def __init__(self) -> None:
        self.rate = self._sum = self._time = 0.0

    def at(self, now: float) -> float:
        return self._sum + self.rate * (now - self._time)

    def set(self, rate: float, now: float) -> None:
        self._sum, self._time, self.rate = self.at(now), now, rate


class _Source:
    def __init__(self, flow: Flow, controller: Controller, path: list[_Link]) -> None:
        self.flow, self.controller, self.path = flow, controller, path
        self.offered = [0.0] * len(path)
        self.sent, self.received, self.lost = _Total(), _Total(), _Total()
        self.reported = 0.0, 0.0, 0
        self.echoed = self.marked = 0
        self.running, self.alarm = True, math.inf


class Simulation:
    def __init__(
        self, scenario: Scenario, seed: int = 0, synchronous: bool = False, in_step: bool = False
    ) -> None:
        self.price_updates: list[tuple[float, str]] = []  # when each link's price changed
        self._scenario, self._synchronous = scenario, synchronous
        self._random, self._marks = Random(seed), np.random.default_rng(seed)
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order, self._now = itertools.count(), 0.0
        self._sources: dict[str, _Source] = {}
        self._trace = Trace([], [])
        network = scenario.network
        self._links = {}
        for ends, link in network.links.items():
            began = 0 if synchronous or in_step else -self._random.random() * link.feedback_interval
            self._links[ends] = _Link(self._as_modelled(link), network, began)

    def _as_modelled(self, link: Link) -> Link:
        if not self._synchronous:
            return link
        interval = self._scenario.network.interval
        periods = {"feedback_interval": interval, "measurement_interval": interval}
        return replace(link, delay=0, loss=0, declared=False, **periods)  # type: ignore[arg-type]

    def _at(self, time: float, action: Callable[..., None], *arguments: Any) -> None:
        heapq.heappush(self._events, (time, next(self._order), action, arguments))

    def run(self) -> Trace:
        scenario, events = self._scenario, self._events
        interval = scenario.network.interval
        ticks = [
            round(n * interval, 9) for n in range(int(scenario.duration / interval + 1e-6) + 1)
        ]
        # At equal times, events run in the order in which they were added.
        for tick in ticks[1:]:
            self._at(tick, self._record)
        for phase in scenario.phases:
            self._at(phase.start, self._enter, phase)
        if self._synchronous:
            for tick in ticks:
                self._at(tick, self._step_together)
        else:
            for ends in scenario.used_links:
                self._at(max(self._links[ends].priced.deadline, 0), self._update, self._links[ends])
        while events and events[0][0] <= ticks[-1]:
            self._now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        return self._trace

    def _enter(self, phase: Phase) -> None:
        network, now = phase.network, self._now
        for ends, link in self._links.items():
            if link.priced.link.capacity_pps != network.links[ends].capacity_pps:
                link.catch_up(now)
                link.priced.configure(
                    self._as_modelled(network.links[ends]),
                    network,
                    now,
                    network.links[ends].capacity_pps,
                )
        for source in self._sources.values():
            if source.running and source.flow.stop <= now:
                source.running = False
                self._send(source, 0.0)
                self._cross(source, source.controller.probe(now, last=True))
        for flow in phase.flows:
            if (known := self._sources.get(flow.name)) is None:
                controller = Controller(
                    flow.preferences, Envelope(), next(self._order), network.interval,
                    network.rate_unit_pps, now,
                )  # fmt: skip
                path = [self._links[ends] for ends in flow.path]
                known = self._sources[flow.name] = _Source(flow, controller, path)
                for hop, link in enumerate(path):
                    link.users[known] = hop
            elif known.flow is not flow:
                known.flow = flow
                known.controller.prefer(flow.preferences, now)
            self._set_alarm(known)

    def _step_together(self) -> None:
        for link in self._links.values() if self._now else ():
            link.catch_up(self._now)
            link.priced.update(self._now, link.queue)
        for source in self._sources.values():
            if source.running:
                self._cross(source, source.controller.probe(self._now))

    # Links

    def _update(self, link: _Link) -> None:
        priced, price = link.priced, link.priced.price
        link.catch_up(self._now)
        priced.advance(self._now, link.queue)
        if priced.price != price:
            self.price_updates.append((self._now, priced.link.name))
        overflowing = link.queue >= priced.link.buffer_packets and link.load_pps > 0
        passing = min(priced.link.ceiling_pps / link.load_pps, 1) if overflowing else 1
        if link.passing != (passing := passing * (1 - priced.link.loss)):
            link.passing = passing
            for source, hop in link.users.items():
                self._offer(source, hop, source.offered[hop])
        self._at(priced.deadline, self._update, link)

    def _send(self, source: _Source, rate_pps: float) -> None:
        if rate_pps != source.sent.rate:
            source.sent.set(rate_pps, self._now)
            self._offer(source, 0, rate_pps)

    def _offer(self, source: _Source, hop: int, rate_pps: float) -> None:
        """A flow's new rate reaches a hop."""
        now, path, offered = self._now, source.path, source.offered
        while hop < len(path):
            link = path[hop]
            link.catch_up(now)
            link.load_pps += rate_pps - offered[hop]
            offered[hop] = rate_pps
            rate_pps, hop = rate_pps * link.passing, hop + 1
            if delay := link.priced.link.delay:
                self._at(now + delay, self._offer, source, hop, rate_pps)
                return
        source.received.set(rate_pps, now)
        kept = math.prod([link.passing for link in path])
        source.lost.set(rate_pps * (1 / kept - 1), now)

    # Probes

    def _set_alarm(self, source: _Source) -> None:
        due = max(source.controller.next_probe, self._now)
        if due < source.alarm and not self._synchronous:
            source.alarm = due
            self._at(due, self._probe, source)

    def _probe(self, source: _Source) -> None:
        if source.running and source.alarm == self._now:
            source.alarm = math.inf
            probe = source.controller.probe(self._now)
            self._send(source, probe.rate_pps)
            self._cross(source, probe)
            self._set_alarm(source)

    def _cross(self, source: _Source, probe: Probe) -> None:
        now, path = self._now, source.path
        while probe.hop_count < len(path):
            priced = path[probe.hop_count].priced
            price, link = priced.price, priced.link
            try:
                priced.stamp(probe, now)
            except Refused as refusal:
                if probe.established:
                    raise OfcError(f"flow {source.flow.name}: {refusal}") from None
                return  # a flow that has just stopped may hold its place a moment longer
            if priced.price != price:
                self.price_updates.append((now, link.name))
            if link.loss and self._random.random() < link.loss:
                return
            if link.delay:
                self._at(now + link.delay, self._cross, source, probe)
                return
        if not probe.last:
            self._echo(source, probe)

    def _echo(self, source: _Source, echo: Probe) -> None:
        delay = 0.0
        if echo.phi:
            packets = int(source.received.at(self._now)) - source.echoed
            source.echoed += packets
            source.marked += int(self._marks.binomial(packets, 1 - echo.phi**-echo.price))
            echo.received, echo.marked = source.echoed, source.marked
        for priced in [link.priced for link in reversed(source.path)]:
            if priced.link.loss and self._random.random() < priced.link.loss:
                return
            delay += priced.link.delay
            if echo.feedback in STAMPED_ECHOES:
                priced.stamp_echo(echo)
        if delay:
            self._at(self._now + delay, self._on_echo, source, echo)
        else:
            self._on_echo(source, echo)

    def _on_echo(self, source: _Source, echo: Probe) -> None:
        if source.running:
            source.controller.on_echo(echo, self._now)
            self._send(source, source.controller.rate_pps(self._now))
            self._set_alarm(source)

    # Results

    def _record(self) -> None:
        now, interval = self._now, self._scenario.network.interval
        for name, source in list(self._sources.items()):
            sent, received, lost = source.reported
            totals = source.sent.at(now), source.received.at(now), round(source.lost.at(now))
            source.reported = totals
            if now - interval < source.flow.stop - 1e-9:
                rates = (totals[0] - sent) / interval, (totals[1] - received) / interval
                row = FlowRow(now, name, *rates, source.controller.price, totals[2] - lost)
                self._trace.flows.append(row)
            elif not any(source.offered):
                del self._sources[name]
                for link in source.path:
                    del link.users[source]
        for link in self._links.values():
            link.catch_up(now)
            priced = link.priced
            rate, link.reported = (priced.arrived - link.reported) / interval, priced.arrived
            delay, dropped = link.longest_queue / priced.link.ceiling_pps, int(link.dropped)
            self._trace.links.append(
                LinkRow(now, priced.link.name, max(rate, 0), priced.price, delay, dropped)
            )
            link.longest_queue, link.dropped = link.queue, link.dropped - dropped
