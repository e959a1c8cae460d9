"""An outgoing link: a price, and a short queue that holds the link to its ceiling."""

import math
from collections import deque
from collections.abc import Callable

from protocol.bucket import Bucket
from protocol.network.file import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.parsing.choices import name_in
from protocol.schemes.laws import LAWS
from protocol.wire.batch import Batch, mark
from protocol.wire.messages import LinkStatus
from protocol.wire.packet import SIZE

BURST_SECONDS, BURST_PACKETS = 0.01, 4  # what may pass at once after a lull
OVERDRAFT_PACKETS = 32


class OutLink:
    def __init__(self, link: Link, network: Network, now: float, draw: Callable[[], float]) -> None:
        self.priced = PricedLink(link, network, now)
        self.queued = self.packets = self.dropped = 0
        self._queue = deque[tuple[float, Batch]]()
        self._bucket = Bucket(0, 0, now)
        self._longest_wait = self._reported_wait = 0.0
        self._draw = draw
        self.configure(link, network, now)

    def configure(self, link: Link, network: Network, now: float) -> None:
        self.priced.configure(link, network, now)
        ceiling = min(link.ceiling_pps, 1e12)
        self._bucket.adjust(ceiling, max(BURST_SECONDS * ceiling, BURST_PACKETS), now)
        self._bucket.tokens = self._bucket.depth
        self._buffer = math.ceil(link.buffer_packets)

    def offer(self, batch: Batch, now: float) -> tuple[Batch | None, int]:
        """Take data. Returns the batch if it may leave at once, and how many were dropped."""
        priced, bucket, packets = self.priced, self._bucket, len(batch) // SIZE
        priced.arrived += packets
        if priced.marking_base > 1:
            mark(batch, 1 - priced.marking_base**-priced.price, self._draw)
        tokens = bucket.fill(now)
        if tokens >= packets and not self.queued:
            bucket.tokens -= packets
            self.packets += packets
            return batch, 0
        kept = max(0, min(packets, self._buffer + max(int(tokens), 0) - self.queued))
        if kept:
            self._queue.append((now, batch[: kept * SIZE]))
            self.queued += kept
        self.dropped += packets - kept
        return None, packets - kept

    def admit_control(self, now: float) -> bool:
        """May a control packet skip the queue? Data waits for the token that it takes."""
        self.priced.arrived += 1
        if self._bucket.fill(now) < -max(self._buffer, OVERDRAFT_PACKETS):
            self.dropped += 1
            return False
        self._bucket.tokens -= 1
        self.packets += 1
        return True

    def release(self, now: float) -> list[Batch]:
        """The queued data that the ceiling now lets through."""
        due, queue, released = self._bucket.take(self.queued, now), self._queue, []
        if due:
            self._longest_wait = max(self._longest_wait, now - queue[0][0])
            self.queued -= due
            self.packets += due
        while due:
            arrived, batch = queue.popleft()
            if len(batch) > due * SIZE:
                queue.appendleft((arrived, batch[due * SIZE :]))
                del batch[due * SIZE :]
            released.append(batch)
            due -= len(batch) // SIZE
        return released

    @property
    def next_release(self) -> float:
        return self._bucket.ready()

    def end_interval(self) -> None:
        self._reported_wait, self._longest_wait = self._longest_wait, 0.0

    def status(self, up: bool) -> LinkStatus:
        priced = self.priced
        return LinkStatus(
            link=priced.link.name,
            up=up,
            law=name_in(LAWS, priced.link.law),
            price=priced.price,
            rate_pps=priced.rate_pps,
            capacity_pps=priced.link.capacity_pps,
            queue_delay_seconds=self._reported_wait,
            flows=len(priced.flows),
            packets=self.packets,
            dropped=self.dropped,
        )
