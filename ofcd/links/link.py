"""An outgoing link: a price, and a short queue in front of its line."""

import math
from collections.abc import Callable

from ofcd.links.queue import Queue
from protocol.network.file import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.network.shaper import Shaper
from protocol.parsing.choices import name_in
from protocol.schemes.laws import LAWS
from protocol.units import Address, format_address
from protocol.wire.batch import Batch, mark
from protocol.wire.messages import LinkStatus
from protocol.wire.packet import SIZE

OVERDRAFT_PACKETS = 32


class OutLink:
    def __init__(
        self, link: Link, network: Network, shaper: Shaper, now: float, draw: Callable[[], float]
    ) -> None:
        self.priced, self.shaper = PricedLink(link, network, now), shaper
        self.queue = Queue(self.priced.share_pps)
        self.packets = self.dropped = 0
        self._reported_wait = 0.0
        self._draw = draw
        self.configure(link, network, now)

    def configure(self, link: Link, network: Network, now: float) -> None:
        self.shaper.configure(link, now)
        self.priced.configure(link, network, now, self.shaper.capacity_pps)
        self.queue.fair = link.measured

    def offer(self, batch: Batch, now: float) -> tuple[Batch | None, int]:
        """Take data. Returns the batch if it may leave at once, and how many were dropped."""
        priced, shaper, packets = self.priced, self.shaper, len(batch) // SIZE
        priced.arrived += packets
        if priced.marking_base > 1:
            mark(batch, 1 - priced.marking_base**-priced.price, self._draw)
        if not self.queue.packets and shaper.take_all(packets, now):
            self.packets += packets
            return batch, 0
        limit = math.ceil(shaper.buffer_packets) + max(int(shaper.bucket.fill(now)), 0)
        dropped = self.queue.push(batch, limit, now)
        self.dropped += dropped
        return None, dropped

    def admit_control(self, now: float) -> bool:
        """May a control packet skip the queue? Data waits for the token that it takes."""
        bucket = self.shaper.bucket
        self.priced.arrived += 1
        if bucket.fill(now) < -max(self.shaper.buffer_packets, OVERDRAFT_PACKETS):
            self.dropped += 1
            return False
        bucket.tokens -= 1
        self.packets += 1
        return True

    def release(self, now: float) -> list[Batch]:
        """The queued data that the line may now take."""
        due = self.shaper.take(self.queue.packets, now)
        self.packets += due
        return self.queue.pop(due, now)

    def end_interval(self) -> None:
        self._reported_wait, self.queue.longest_wait = self.queue.longest_wait, 0.0
        self.queue.forget_idle_flows()

    def status(self, up: bool, address: Address | None) -> LinkStatus:
        priced, shaper, link = self.priced, self.shaper, self.priced.link
        return LinkStatus(
            link=link.name,
            up=up,
            law=name_in(LAWS, link.law),
            price=priced.price,
            rate_pps=priced.rate_pps,
            capacity_pps=priced.capacity_pps,
            queue_delay_seconds=self._reported_wait,
            flows=len(priced.flows),
            packets=self.packets,
            dropped=self.dropped,
            stated_capacity_pps=link.capacity_pps if link.capacity_pps < math.inf else None,
            measuring="off" if not link.measured else "on" if shaper.reporting else "no reports",
            line_delay_seconds=shaper.delay,
            round_trip_seconds=shaper.round_trip,
            loss=shaper.loss,
            encrypted=link.encrypted,
            address=address and format_address(address),
        )
