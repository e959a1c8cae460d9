"""The simulator's measured links and access lines. They run the daemon's `Bond` and `AccessLine`.

Those work on packets, so each tick turns a link's load into packets. They wait for a pacer, cross
the wires and are logged at the far end, whose reports come back over the other direction.
The packets belong to no flow: all flows lose the same share, and the queue is not the fair one.
"""

from collections import deque
from random import Random

from ofc.lab.fluid import FluidLink
from ofc.lab.imposed import mean_pps
from ofc.lab.results import LineRow
from ofc.lab.wire import Pipe, Wire
from protocol.line.access import AccessLine
from protocol.line.bond import Bond
from protocol.network.model import EVERYONE, Link, Network
from protocol.network.priced_link import PricedLink
from protocol.wire.probe import Slowdown

TICK = 0.001  # seconds; shorter than the pacer's shortest burst, or it could not keep its rate
LEAST_KEPT = 1e-6  # above zero, as a flow's loss is worked out from what it delivers


class LineLink(FluidLink):
    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        super().__init__(link, network, began, random)
        self.loss = 0.0  # its wires lose the packets themselves
        self.wires = [Wire(link, line, random) for line in link.lines]
        self._bond = Bond(link, self.wires, 0.0)
        self._due = 0.0  # of the load, not yet made into packets
        self._queued = deque[float]()  # when each packet came
        self._offered = self._refused = 0
        self._longest_wait = 0.0
        self.configure(link, network, 0.0)

    def face(self, back: "LineLink") -> None:
        """That is the other direction."""
        self._back = back
        for wire, other in zip(self.wires, back.wires, strict=True):
            wire.face(other)

    def configure(self, link: Link, network: Network, now: float) -> None:
        for wire in self.wires:
            wire.configure(link, wire.settings, now)
        self._bond.configure(link, self.wires, now)
        self.priced.configure(link, network, now, self._review(now))

    def _review(self, now: float) -> float:
        return self._bond.review(self.queue, self.priced.spending, now)

    def paid(self, access: "AccessLink") -> PricedLink | None:
        """The price of an access line at one of its ends, if its flows pay that."""
        if access.priced.link.sender == EVERYONE:
            return self._back._bond.first.crossing.paid_downlink
        return self._bond.first.crossing.paid_uplink

    def _fill(self, elapsed: float) -> None:
        self._due += self.load_pps * elapsed

    def poll(self, now: float) -> list[Slowdown]:
        """Call every `TICK`. Returns what to tell sources, if the capacity has fallen."""
        self.catch_up(now)
        self._send_data(now)
        has_news = False
        for wire in self.wires:
            wire.health.need(now)
            if now >= wire.next_hello:
                wire.greet(now)
                self.priced.arrived += wire.is_full
            while wire.hellos:
                arrived, (report, advice) = wire.hellos.popleft()
                wire.health.on_heard(now)
                wire.crossing.on_advice(advice, now)
                wire.on_report(report, self.queue, arrived, now)
                has_news = True
            has_news |= now >= wire.next_review
        return self.priced.resize(self._review(now), now) if has_news else []

    def _send_data(self, now: float) -> None:
        queued, packets = self._queued, max(int(self._due), 0)
        self._due -= packets
        self._offered += packets
        if uplink := self._bond.first.crossing.paid_uplink:
            uplink.arrived += packets
        queued.extend([now] * packets)
        if not queued:
            return
        self._longest_wait = max(self._longest_wait, now - queued[0])
        for wire, taken in self._bond.take(len(queued), now):
            for _ in range(taken):
                queued.popleft()
                wire.transmit(now, control=False)
        for _ in range(min(len(queued) - int(self._bond.buffer_packets), packets)):
            queued.pop()
            self.dropped += 1
            self._refused += 1
        self.queue = len(queued)

    # Control packets skip the link's queue, but not the line's.

    def _send_control(self, now: float) -> float | None:
        if self._bond.tokens(now) > -self._bond.buffer_packets:
            self._bond.charge(1, now)
        return self._bond.first.transmit(now, control=True)

    def carry(self, now: float) -> float | None:
        self._due = max(self._due, -1) - 1  # a flow's rate includes its probes
        return self._send_control(now)

    def carry_back(self, now: float) -> float | None:
        self._back.priced.arrived += 1
        return self._back._send_control(now)

    # Each of these covers the time since it was last called.

    def kept(self) -> float:
        offered, refused, self._offered, self._refused = self._offered, self._refused, 0, 0
        for wire in self.wires:
            refused, wire.data_lost = refused + wire.data_lost, 0
        return max(1 - refused / (offered or 1), LEAST_KEPT)

    def pop_longest_wait(self) -> float:
        longest, self._longest_wait = self._longest_wait, 0.0
        return longest

    def pop_rows(self, start: float, now: float) -> list[LineRow]:
        """A line that is alone is shown with what its link sells."""
        return [
            LineRow(
                *(now, wire.settings.name, mean_pps(carries, start, now)),
                wire.rate_pps if wire.settings.place else self.priced.capacity_pps,
                *wire.pipe.pop_figures(now),
            )
            for wire in self.wires
            if (carries := wire.settings.imposed.carries)
        ]


class AccessLink(FluidLink):
    """An access line that is measured. The wires of its node's links take their packets through it.

    So to flows it is only a price. `priced` here keeps count of their load, and nothing more.
    """

    def __init__(self, link: Link, network: Network, began: float, random: Random) -> None:
        super().__init__(link, network, began, random)
        self.pipe = Pipe(link.lines[0].imposed)
        self.access: AccessLine | None = None  # if the daemon would have one

    @property
    def price(self) -> float:
        return self.access.priced.price if self.access else 0.0

    def _fill(self, elapsed: float) -> None:
        """What waits for an uplink is in the queues of its links."""

    def pop_rows(self, start: float, now: float) -> list[LineRow]:
        """Its capacity is zero while it has no price."""
        link, access = self.priced.link, self.access
        carries = link.lines[0].imposed.carries
        assert carries
        capacity_pps = access.priced.capacity_pps if access and access.is_priced else 0.0
        figures = self.pipe.pop_figures(now)
        return [LineRow(now, link.name, mean_pps(carries, start, now), capacity_pps, *figures)]
