"""An outgoing link: a price, and a short queue in front of its line."""

import math
from collections.abc import Callable

from ofcd.links.line import Line
from ofcd.links.queue import Queue
from ofcd.links.striper import Striper
from protocol.network.model import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.parsing.choices import name_in
from protocol.schemes.laws import LAWS
from protocol.wire.batch import Batch, mark
from protocol.wire.messages import LinkStatus
from protocol.wire.packet import SIZE, STALE
from protocol.wire.probe import PROMPT_INTERVAL, Slowdown

OVERDRAFT_PACKETS = 32


class OutLink:
    def __init__(self, link: Link, network: Network, now: float, draw: Callable[[], float]) -> None:
        self.priced = PricedLink(link, network, now)
        self.queue = Queue(self.priced.share_pps)
        self.striper: Striper | None = None  # if it has several lines
        self.packets = self.dropped = 0
        self._reported_wait = 0.0
        self._draw = draw

    def configure(self, link: Link, network: Network, lines: list[Line], now: float) -> None:
        self.lines, self.line = lines, lines[0]  # the second is the quickest
        self.striper = Striper(link, lines, self.striper) if link.lines else None
        self.priced.configure(link, network, now, self._capacity_pps(now))
        self.queue.fair = link.measured

    def _capacity_pps(self, now: float) -> float:
        if self.striper is None:
            return self.line.shaper.capacity_pps
        self.line = self.striper.review(self.queue.packets, now)
        return self.striper.bond.capacity_pps

    def follow_lines(self, now: float) -> list[Slowdown]:
        """Returns what to tell sources, if the capacity has fallen."""
        return self.priced.resize(self._capacity_pps(now), now)

    def offer(self, batch: Batch, now: float) -> tuple[Batch | None, int]:
        """Take data. Returns what may leave at once on `line`, and how many were dropped."""
        priced, shaper, packets = self.priced, self.line.shaper, len(batch) // SIZE
        priced.arrived += packets
        if priced.marking_base > 1:
            mark(batch, 1 - priced.marking_base**-priced.price, self._draw)
        light = None
        if self.striper:
            light, batch = self.striper.take_light(batch, self.line, now)
            self.packets += len(light) // SIZE
            room = self.striper.bond.buffer_packets + packets
        elif not self.queue.packets and shaper.take_all(packets, now):
            self.packets += packets
            return batch, 0
        else:
            room = shaper.buffer_packets + max(int(shaper.bucket.fill(now)), 0)
        dropped = self.queue.push(batch, math.ceil(room), now) if batch else 0
        self.dropped += dropped
        return light, dropped

    def admit_control(self, now: float) -> bool:
        """May a control packet skip the queue? Data waits for the token that it takes."""
        shaper = self.line.shaper
        self.priced.arrived += 1
        if (owed := -shaper.bucket.fill(now)) > OVERDRAFT_PACKETS and owed > shaper.buffer_packets:
            self.dropped += 1
            return False
        shaper.bucket.tokens -= 1
        self.packets += 1
        return True

    def release(self, now: float) -> list[tuple[Line, Batch]]:
        """The queued data that the lines may now take."""
        before = self.queue.packets
        if self.striper:
            released = self.striper.release(self.queue, now)
        else:
            due = self.queue.pop(self.line.shaper.take(before, now), now)
            released = [(self.line, batch) for batch in due]
        self.packets += before - self.queue.packets
        return released

    def ready(self, now: float) -> float:
        """When `release` will have more."""
        if self.striper:
            return self.striper.ready(self.queue.packets, now)
        return self.line.shaper.ready()

    def expire(self, now: float) -> int:
        """Let go of what an outage leaves behind. Returns how many packets were too old to send."""
        link = self.priced.link
        if link.feedback_interval > PROMPT_INTERVAL:
            self.priced.expire(now)
        # On a very slow link, even a queue that moves holds packets for that long.
        return self.queue.drop_older(now - STALE - link.buffer_packets / link.ceiling_pps)

    def end_interval(self, now: float) -> None:
        self._reported_wait, self.queue.longest_wait = self.queue.longest_wait, 0.0
        self.queue.forget_idle_flows()
        for line in self.lines if self.striper else ():
            line.end_interval(now)
        if self.striper:
            self.striper.forget_idle_flows(now)

    def status(self, now: float) -> LinkStatus:
        """Of a bond, the figures for its line are those of the quickest."""
        priced, link, line = self.priced, self.priced.link, self.line.status(now)
        reporting = self.line.shaper.reporting
        return LinkStatus(
            link=link.name,
            up=any(each.is_up(now) for each in self.lines),
            law=name_in(LAWS, link.law),
            price=priced.price,
            rate_pps=priced.rate_pps,
            capacity_pps=priced.capacity_pps,
            queue_delay_seconds=self._reported_wait,
            flows=len(priced.flows),
            packets=self.packets,
            dropped=self.dropped,
            stated_capacity_pps=link.capacity_pps if link.capacity_pps < math.inf else None,
            measuring="off" if not link.measured else "on" if reporting else "no reports",
            line_delay_seconds=line.line_delay_seconds,
            round_trip_seconds=line.round_trip_seconds,
            loss=line.loss,
            encrypted=link.encrypted,
            address=line.address,
            lines=[each.status(now) for each in self.lines] if self.striper else [],
        )
