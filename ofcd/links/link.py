"""An outgoing link: a price, and a short queue in front of its lines."""

import math
from collections.abc import Callable

from ofcd.links.line import Line
from ofcd.links.queue import Queue
from ofcd.links.striper import Striper
from protocol.line.bond import Bond
from protocol.network.model import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.parsing.choices import name_in
from protocol.schemes.laws import LAWS
from protocol.wire.batch import Batch, join, mark
from protocol.wire.messages import LinkStatus
from protocol.wire.packet import SIZE, STALE
from protocol.wire.probe import PROMPT_INTERVAL, Slowdown

OVERDRAFT_PACKETS = 32


class OutLink:
    def __init__(
        self, link: Link, network: Network, lines: list[Line], draw: Callable[[], float], now: float
    ) -> None:
        self.priced, self.bond = PricedLink(link, network, now), Bond(link, lines, now)
        self.queue, self._striper = Queue(self.priced.share_pps), Striper()
        self.packets = self.dropped = 0
        self.wait = 0.0  # the longest in its queue, in the last interval
        self._draw = draw

    def configure(self, link: Link, network: Network, lines: list[Line], now: float) -> None:
        self.bond.configure(link, lines, now)
        self.priced.configure(link, network, now, self._capacity_pps(now))
        self.queue.fair, self._is_striped = link.measured, link.bonded

    def review(self, now: float) -> list[Slowdown]:
        """Follow the lines. Returns what to tell sources, if the capacity has fallen."""
        return self.priced.resize(self._capacity_pps(now), now)

    def _capacity_pps(self, now: float) -> float:
        return self.bond.review(self.queue.packets, self.priced.spending, now)

    def offer(self, batch: Batch, now: float) -> tuple[Batch, int]:
        """Take data. Returns what may leave at once on the first line, and how many it drops."""
        priced, bond, packets = self.priced, self.bond, len(batch) // SIZE
        priced.arrived += packets
        if priced.marking_base > 1:
            self.mark(batch, priced)
        if bond.first.pacer.parent and (uplink := bond.first.crossing.paid_uplink):
            uplink.arrived += packets
            self.mark(batch, uplink)
        if self._is_striped:
            ready, batch = self._striper.split(batch, bond.first.rate_pps, now)
        elif not self.queue.packets and bond.has_room(packets, now):
            ready, batch = batch, Batch()
        else:
            ready = Batch()
        if ready:
            bond.charge(packets := len(ready) // SIZE, now)
            self.packets += packets
        if not batch:
            return ready, 0
        room = bond.buffer_packets + max(int(bond.tokens(now)), 0)
        self.dropped += (dropped := self.queue.push(batch, math.ceil(room), now))
        return ready, dropped

    def mark(self, batch: Batch, priced: PricedLink) -> None:
        if priced.marking_base > 1:
            mark(batch, 1 - priced.marking_base**-priced.price, self._draw)

    def admit_control(self, now: float) -> bool:
        """May a control packet skip the queue? Data waits for the token that it takes."""
        self.priced.arrived += 1
        if (owed := -self.bond.tokens(now)) > OVERDRAFT_PACKETS and owed > self.bond.buffer_packets:
            self.dropped += 1
            return False
        self.bond.charge(1, now)
        self.packets += 1
        return True

    def release(self, now: float, most: float) -> list[tuple[Line, Batch]]:
        """The queued data that the lines may now take."""
        released = []
        for line, packets in self.bond.take(self.queue.packets, now, most):
            released.append((line, batch := join(self.queue.pop(packets, now))))
            self.packets += packets
            if self._is_striped:
                self._striper.number(batch)
        return released

    def expire(self, now: float) -> int:
        """Let go of what an outage leaves behind. Returns how many packets were too old to send."""
        link = self.priced.link
        if link.feedback_interval > PROMPT_INTERVAL:
            self.priced.expire(now)
        # On a very slow link, even a queue that moves holds packets for that long.
        return self.queue.drop_older(now - STALE - link.buffer_packets / link.ceiling_pps)

    def end_interval(self, now: float) -> None:
        self.wait, self.queue.longest_wait = self.queue.longest_wait, 0.0
        self.queue.forget_idle_flows()
        self._striper.forget_idle_flows(now)
        for line in self.bond.lines:
            line.end_interval(now)

    def status(self) -> LinkStatus:
        """The figures for its line are those of the quickest."""
        priced, link, lines = self.priced, self.priced.link, self.bond.lines
        first, reporting = self.bond.first.status(), self.bond.first.reporting
        return LinkStatus(
            link=link.name,
            up=any(line.health.is_heard for line in lines),
            law=name_in(LAWS, link.law),
            price=priced.price,
            rate_pps=priced.rate_pps,
            capacity_pps=priced.capacity_pps,
            queue_delay_seconds=self.wait,
            flows=len(priced.flows),
            packets=self.packets,
            dropped=self.dropped,
            stated_capacity_pps=link.capacity_pps if link.capacity_pps < math.inf else None,
            measuring="off" if not link.measured else "on" if reporting else "no reports",
            line_delay_seconds=first.line_delay_seconds,
            round_trip_seconds=first.round_trip_seconds,
            loss=first.loss,
            encrypted=link.encrypted,
            address=first.address,
            lines=[line.status() for line in lines if link.bonded],
            mode=first.mode,
        )
