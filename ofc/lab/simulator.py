"""A scenario on a virtual clock, with the daemon's `PricedLink` and the client's `Controller`.

Probes and echoes are events, which take each link's delay and may be lost. Data is a rate: a link
adds up the rates that reach it, queues what exceeds its ceiling, and thins what it passes on.
A link that crosses a `line`, its own or an access line, sends packets instead: see `line.py`.

When synchronous, every link updates at the same instant and every source then hears its price at
once. That is Low and Lapsley's algorithm A1.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from random import Random
from typing import Any

import numpy as np

from ofc.lab.flows import Leg, Source
from ofc.lab.fluid import FluidLink
from ofc.lab.line import TICK, AccessLink, LineLink
from ofc.lab.results import FlowRow, LinkRow, Trace
from ofc.lab.scenario import Phase, Scenario
from ofc.lab.wire import deliver
from protocol.errors import BadInput, OfcError
from protocol.line.site import Site
from protocol.network.model import EVERYONE, Ends, Link
from protocol.schemes.controller import Controller
from protocol.schemes.feedback import STAMPED_ECHOES
from protocol.schemes.groups import open_accounts
from protocol.wire.packet import Envelope
from protocol.wire.probe import Probe, Refused, Slowdown

THINNING_TICKS = 20  # how often a line's drops are charged to its flows
REVIEW_TICKS = 10  # how often a daemon looks at its access lines
MAX_LINE_WORK = 1e8  # packets and ticks


def _check_lines(scenario: Scenario, synchronous: bool) -> None:
    if synchronous and scenario.lines:
        raise BadInput("--synchronous: a `line` is measured by its delays, and A1 has none")
    whole = Phase(0, scenario.duration, scenario.network, ())
    work = sum(whole.link(ends).capacity_pps for ends in scenario.lines)
    work += len(scenario.measured_links) / TICK
    if work * scenario.duration > MAX_LINE_WORK:
        raise BadInput(
            "a `line` is simulated packet by packet;"
            f" at these rates the scenario may last {MAX_LINE_WORK / work:.3g}s at most"
        )


class Simulation:
    def __init__(
        self, scenario: Scenario, seed: int = 0, synchronous: bool = False, in_step: bool = False
    ) -> None:
        self.price_updates: list[tuple[float, str]] = []  # when each link's price changed
        self._scenario, self._synchronous = scenario, synchronous
        self._random, self._marks = Random(seed), np.random.default_rng(seed)
        self._events: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._order, self._now = itertools.count(), 0.0
        self._sources: dict[str, Source] = {}
        self._trace = Trace([], [], [])
        _check_lines(scenario, synchronous)
        network, lined = scenario.network, {*scenario.measured_links}
        self._accounts = cache(lambda node: open_accounts(network.groups, network.rate_unit_pps))
        self._links: dict[Ends, FluidLink] = {}
        for ends, link in network.every_link.items():
            began = 0 if synchronous or in_step else -self._random.random() * link.feedback_interval
            is_access = EVERYONE in ends and link.lines[0].imposed.carries
            kind = LineLink if ends in lined else AccessLink if is_access else FluidLink
            self._links[ends] = kind(self._as_modelled(link), network, began, self._random)
        self._lines = {e: link for e, link in self._links.items() if isinstance(link, LineLink)}
        for (one, other), line in self._lines.items():
            line.face(self._lines[other, one])
        self._access = {e: a for e, a in self._links.items() if isinstance(a, AccessLink)}
        self._wires = [wire for line in self._lines.values() for wire in line.wires]
        nodes = dict.fromkeys(wire.link.sender for wire in self._wires if self._access)
        self._sites = [self._site(node) for node in nodes]
        # The flows on each link, and which hop of theirs it is.
        self._users = {link: dict[Leg, int]() for link in self._links.values()}

    def _site(self, node: str) -> Site:
        """Take a node's wires through its access line."""
        site, network = Site(node), self._scenario.network
        wires = [wire for wire in self._wires if wire.link.sender == node]
        access = {ends: network.access[ends] for ends in self._access}
        site.configure(replace(network, access=access), wires, 0.0)
        uplink, downlink = self._access.get((node, EVERYONE)), self._access.get((EVERYONE, node))
        for wire in wires:
            wire.uplink = uplink.pipe if uplink else None
            wire.back.downlink = downlink.pipe if downlink else None
        for each in site.access:
            self._access[each.link.sender, each.link.receiver].access = each
        return site

    def _as_modelled(self, link: Link) -> Link:
        if not self._synchronous:
            return link
        interval = self._scenario.network.interval
        [line] = link.lines
        return replace(
            link,
            lines=(replace(line, imposed=replace(line.imposed, delay=0, loss=0)),),
            declared=False,
            feedback_interval=interval,
            measurement_interval=interval,
        )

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
            for link in (self._links[e] for e in scenario.used_links if e not in self._access):
                self._at(max(link.priced.deadline, 0), self._update, link)
        if self._lines:
            self._at(0.0, self._poll_lines, 0)
        while events and events[0][0] <= ticks[-1]:
            self._now, _, action, arguments = heapq.heappop(events)
            action(*arguments)
        return self._trace

    def _enter(self, phase: Phase) -> None:
        network, now = phase.network, self._now
        for ends, link in self._links.items():
            if link.priced.link.capacity_pps != network.every_link[ends].capacity_pps:
                link.catch_up(now)
                link.configure(self._as_modelled(network.links[ends]), network, now)
        for source in self._sources.values():
            if source.running and source.flow.stop <= now:
                source.running = False
                source.join(None)
                self._send(source, 0.0)
                self._launch(source, source.controller.probe(now, last=True))
        for flow in phase.flows:
            if (known := self._sources.get(flow.name)) is None:
                number = next(self._order)
                controller = Controller(
                    flow.preferences, Envelope(port=1), number, network.interval,
                    network.rate_unit_pps, now,
                )  # fmt: skip
                paths = ([self._links[ends] for ends in path] for path in flow.paths)
                known = self._sources[flow.name] = Source(flow, number, controller, paths)
                for leg in known.legs.values():
                    for hop, link in enumerate(leg.path):
                        self._users[link][leg] = hop
            elif known.flow is not flow:
                known.flow = flow
                known.controller.prefer(flow.preferences, now)
            group = flow.preferences.group
            known.join(self._accounts(flow.sender)[group] if group else None)
            self._set_alarm(known)

    def _step_together(self) -> None:
        for link in self._links.values() if self._now else ():
            link.catch_up(self._now)
            link.priced.update(self._now, link.queue)
        for source in self._sources.values():
            if source.running:
                self._launch(source, source.controller.probe(self._now))

    # Links

    def _update(self, link: FluidLink) -> None:
        priced, price = link.priced, link.priced.price
        link.catch_up(self._now)
        priced.advance(self._now, link.queue)
        if priced.price != price:
            self.price_updates.append((self._now, priced.link.name))
        if not isinstance(link, LineLink):
            self._thin(link)
        self._at(priced.deadline, self._update, link)

    def _thin(self, link: FluidLink) -> None:
        if link.passing != (passing := link.kept() * (1 - link.loss)):
            link.passing = passing
            for leg, hop in self._users[link].items():
                self._offer(leg, hop, leg.offered[hop])

    def _poll_lines(self, tick: int) -> None:
        now, lines = self._now, [*self._lines.values()]
        for link in self._access.values():
            link.pipe.advance(now)
            if link.access and now >= link.access.priced.deadline:
                link.access.advance(now)
        deliver(self._wires, now)
        if self._access:  # links that share an uplink take turns to be first
            self._random.shuffle(lines)
        for line in lines:
            self._tell(line.poll(now), [line])
            if tick % THINNING_TICKS == 0:
                self._thin(line)
        for site in self._sites if tick % REVIEW_TICKS == 0 else ():
            own = (link for link in self._access.values() if link.access in site.access)
            self._tell(site.review(now), own)
        self._at((tick + 1) * TICK, self._poll_lines, tick + 1)

    def _tell(self, slowdowns: list[Slowdown], links: Iterable[FluidLink]) -> None:
        """They are from one of these links."""
        if words := {each.flow: each for each in slowdowns}:
            for leg, hop in (user for link in links for user in self._users[link].items()):
                if leg.number in words:
                    self._return(leg, hop, words.pop(leg.number))

    def _send(self, source: Source, rate_pps: float) -> None:
        for leg, share in source.shares():
            if share * rate_pps != leg.sent.rate:
                leg.sent.set(share * rate_pps, self._now)
                self._offer(leg, 0, leg.sent.rate)

    def _offer(self, leg: Leg, hop: int, rate_pps: float) -> None:
        """A flow's new rate reaches a hop."""
        now, path, offered = self._now, leg.path, leg.offered
        while hop < len(path):
            link = path[hop]
            link.catch_up(now)
            link.load_pps += rate_pps - offered[hop]
            offered[hop] = rate_pps
            rate_pps, hop = rate_pps * link.passing, hop + 1
            if delay := link.delay:
                self._at(now + delay, self._offer, leg, hop, rate_pps)
                return
        leg.received.set(rate_pps, now)
        kept = math.prod([link.passing for link in path])
        leg.lost.set(rate_pps * (1 / kept - 1), now)

    # Probes

    def _set_alarm(self, source: Source) -> None:
        due = max(source.controller.next_probe, self._now)
        if due < source.alarm and not self._synchronous:
            source.alarm = due
            self._at(due, self._probe, source)

    def _probe(self, source: Source) -> None:
        if source.running and source.alarm == self._now:
            source.alarm = math.inf
            probe = source.controller.probe(self._now)
            self._send(source, probe.rate_pps)
            self._launch(source, probe)
            self._set_alarm(source)

    def _launch(self, source: Source, probe: Probe) -> None:
        for leg, own in source.probes(probe, self._now):
            self._cross(leg, own)

    def _cross(self, leg: Leg, probe: Probe, first: int = 0) -> None:
        now = self._now
        for hop, link in enumerate(leg.path[first:], first):
            if (priced := leg.priced(hop)) is None:
                continue
            price = priced.price
            try:
                priced.stamp(probe, now)
            except Refused as refusal:
                if probe.established:
                    raise OfcError(f"flow {leg.source.flow.name}: {refusal}") from None
                return  # a flow that has just stopped may hold its place a moment longer
            if priced.price != price:
                self.price_updates.append((now, priced.link.name))
            if (delay := link.carry(now)) is None:
                return
            if delay:
                self._at(now + delay, self._cross, leg, probe, hop + 1)
                return
        if leg.source.running or not probe.last:
            self._echo(leg, probe)

    def _echo(self, leg: Leg, echo: Probe) -> None:
        source = leg.source
        if len(source.legs) > 1:
            echo.turn_around()
            echo.flow = source.number if echo.envelope.source_port else echo.flow
        if echo.phi:
            packets = int(leg.received.at(self._now)) - source.echoed
            source.echoed += packets
            source.marked += int(self._marks.binomial(packets, 1 - echo.phi**-echo.price))
            echo.received, echo.marked = source.echoed, source.marked
        self._return(leg, len(leg.path), echo)

    def _return(self, leg: Leg, hops: int, word: Probe | Slowdown) -> None:
        """Carry an echo or a slowdown back over the first `hops` links of a path."""
        now, delay = self._now, 0.0
        for hop in reversed(range(hops)):
            link = leg.path[hop]
            if delay and isinstance(link, LineLink):  # which takes its packets in order of time
                self._at(now + delay, self._return, leg, hop + 1, word)
                return
            if (crossing := link.carry_back(now)) is None:
                return
            delay += crossing
            echo = word if isinstance(word, Probe) and word.feedback in STAMPED_ECHOES else None
            if echo and (priced := leg.priced(hop)):
                priced.stamp_echo(echo)
        if delay:
            self._at(now + delay, self._on_return, leg.source, word)
        else:
            self._on_return(leg.source, word)

    def _on_return(self, source: Source, word: Probe | Slowdown) -> None:
        if source.running:
            source.hear(word, self._now)
            self._send(source, source.controller.rate_pps(self._now))
            self._set_alarm(source)

    # Results

    def _record(self) -> None:
        now, interval = self._now, self._scenario.network.interval
        for name, source in list(self._sources.items()):
            sent, received, lost = source.reported
            source.reported = totals = source.totals(now)
            if now - interval < source.flow.stop - 1e-9:
                rates = (totals[0] - sent) / interval, (totals[1] - received) / interval
                row = FlowRow(now, name, *rates, source.controller.price, totals[2] - lost)
                self._trace.flows.append(row)
            elif not any(any(leg.offered) for leg in source.legs.values()):
                del self._sources[name]
                for leg in source.legs.values():
                    for link in leg.path:
                        del self._users[link][leg]
        for link in self._links.values():
            link.catch_up(now)
            priced = link.priced
            rate, link.reported = (priced.arrived - link.reported) / interval, priced.arrived
            delay, dropped = link.pop_longest_wait(), int(link.dropped)
            self._trace.links.append(
                LinkRow(now, priced.link.name, max(rate, 0), link.price, delay, dropped)
            )
            link.dropped -= dropped
        for ends in self._scenario.lines:
            lined = self._access.get(ends) or self._lines[ends]
            self._trace.lines.extend(lined.pop_rows(now - interval, now))
