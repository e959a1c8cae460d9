"""The simulator's plain link. It adds up the rates that reach it, and queues above its ceiling."""

from random import Random

from ofc.lab.imposed import delay_of
from protocol.network.model import Link, Network
from protocol.network.priced_link import PricedLink


class FluidLink:
    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        self.priced = PricedLink(link, network, began)
        self.load_pps = self.queue = self.dropped = self.reported = 0.0
        self.delay, self.loss = delay_of(link), link.lines[0].imposed.loss
        self.passing = 1 - self.loss  # the share of what arrives that reaches the next node
        self._random, self._time, self._longest_queue = random, 0.0, 0.0

    @property
    def price(self) -> float:
        return self.priced.price

    def configure(self, link: Link, network: Network, now: float) -> None:
        self.priced.configure(link, network, now, link.capacity_pps)

    def catch_up(self, now: float) -> None:
        elapsed, self._time = now - self._time, now
        self.priced.arrived += self.load_pps * elapsed
        if elapsed:
            self._fill(elapsed)

    def _fill(self, elapsed: float) -> None:
        link = self.priced.link
        if self.queue or self.load_pps > link.ceiling_pps:
            queue = max(self.queue + (self.load_pps - link.ceiling_pps) * elapsed, 0)
            self.queue = min(queue, link.buffer_packets)
            self.dropped += queue - self.queue
            self._longest_queue = max(self._longest_queue, self.queue)

    def kept(self) -> float:
        """The share of what arrives that finds room."""
        link = self.priced.link
        overflowing = self.queue >= link.buffer_packets and self.load_pps > 0
        return min(link.ceiling_pps / self.load_pps, 1) if overflowing else 1

    def pop_longest_wait(self) -> float:
        """Since the last call."""
        longest, self._longest_queue = self._longest_queue, self.queue
        return longest / self.priced.link.ceiling_pps

    def carry(self, now: float) -> float | None:
        """How long a probe takes to cross. None if it is lost."""
        return None if self.loss and self._random.random() < self.loss else self.delay

    def carry_back(self, now: float) -> float | None:
        """The same for an echo, which goes the other way."""
        return self.carry(now)
