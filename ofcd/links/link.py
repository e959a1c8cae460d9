"""An outgoing link: a price, and a short queue in front of its lines."""

import math
from collections.abc import Callable, Iterator

from ofcd.links.counts import Counts
from ofcd.links.line import Line
from ofcd.links.queue import Queue
from ofcd.links.repair import Repairer
from ofcd.links.sorter import LIGHT, Sorter
from protocol.line.bond import Bond
from protocol.line.estimator import FIRST_PPS
from protocol.network.model import Link, Network
from protocol.network.priced_link import PricedLink
from protocol.parsing.choices import name_in
from protocol.schemes.laws import LAWS
from protocol.wire.batch import Batch, join, mark
from protocol.wire.messages import LinkStatus, UseStatus
from protocol.wire.order import LIGHT_PPS, has_light
from protocol.wire.packet import SIZE, STALE
from protocol.wire.probe import HOLD_STEP, PROMPT_INTERVAL, UNLIMITED, FlowKey, Slowdown

OVERDRAFT_PACKETS = 32


class OutLink:
    def __init__(
        self, link: Link, network: Network, lines: list[Line], draw: Callable[[], float], now: float
    ) -> None:
        self.priced, self.bond = PricedLink(link, network, now), Bond(link, lines, now)
        self.queue, self._sorter = Queue(self.priced.share_pps), Sorter()
        self.repair = Repairer(self.bond, 1 + int(0xFFFF * draw()), now)
        self.packets = self.dropped = 0
        self.counts = Counts(now)
        self.wait = 0.0  # the longest in its queue, in the last interval
        self._draw = draw

    def configure(self, link: Link, network: Network, lines: list[Line], now: float) -> None:
        self.bond.configure(link, lines, now)
        self.priced.configure(link, network, now, self._capacity_pps(now))
        self.queue.fair, self._is_bonded = link.measured, link.bonded

    def review(self, now: float) -> list[Slowdown]:
        """Follow the lines. Returns what to tell sources, if the capacity has fallen."""
        return self.priced.resize(self._capacity_pps(now), now)

    def _capacity_pps(self, now: float) -> float:
        repair_pps = self.repair.spent_pps
        capacity = self.bond.review(self.waiting, self.priced.spending, now, repair_pps)
        self.repair.review(bool(self.priced.price), now)
        return capacity

    @property
    def waiting(self) -> int:
        """Packets, for the pacer."""
        return self.queue.packets + len(self.repair.wanted)

    def hold(self, now: float) -> float:
        """For how long the far end is likely to hold a packet of bulk, to keep it in order.

        On a bond that is never zero. When a line fails, the rest are flooded with its repairs, and
        it would be too late by then to ask sources which of their packets are light.
        """
        repair = self.repair.delay if self.repair.is_lossy else 0.0
        return repair + max(self.bond.spread(now), HOLD_STEP) if self._is_bonded else repair

    def offer(self, batch: Batch, now: float) -> tuple[Batch, int]:
        """Take data. Returns what may leave at once on the first line, and how many it drops."""
        priced, bond, packets = self.priced, self.bond, len(batch) // SIZE
        priced.arrived += packets
        if priced.marking_base > 1:
            self.mark(batch, priced)
        if bond.first.pacer.parent and (uplink := bond.first.crossing.paid_uplink):
            uplink.arrived += packets
            self.mark(batch, uplink)
        # Light packets go straight to the quickest line, and pass the bulk of their own flow.
        if self._is_bonded or (self.queue.fair and self.queue.packets and has_light(batch)):
            ready, batch = self._sort(batch, now)
        else:
            batch = join(self._sort(batch, now)) if self.repair.is_keeping else batch
            may_leave = not self.queue.packets and bond.has_room(packets, now)
            ready, batch = (batch, Batch()) if may_leave else (Batch(), batch)
        if ready:
            bond.charge(packets := len(ready) // SIZE, now)
            self.packets += packets
        if not batch:
            return ready, 0
        room = bond.buffer_packets + max(int(bond.tokens(now)), 0)
        self.dropped += (dropped := self.queue.push(batch, math.ceil(room), now))
        return ready, dropped

    def _sort(self, batch: Batch, now: float) -> tuple[Batch, Batch]:
        """The estimate of a line that carries only a call may be little more than that call."""
        line = self.bond.first
        line_pps = max(line.rate_pps, 0 if self._is_bonded else min(FIRST_PPS, line.stated_pps))
        return self._sorter.sort(batch, self._light_pps, line_pps, now)

    def _light_pps(self, key: FlowKey) -> float:
        """The most that a light flow sends. Copies would be wasted on one that takes all it can."""
        if not self.repair.is_lossy:
            return LIGHT * self.bond.first.rate_pps if self._is_bonded else LIGHT_PPS
        probe = flow.probe if (flow := self.priced.flows.get(key)) else None
        is_greedy = probe and probe.offered_pps == UNLIMITED and probe.max_rate_pps > LIGHT_PPS
        return 0.0 if is_greedy else LIGHT_PPS

    def number(self, batch: Batch, line: Line, now: float) -> Batch:
        """New data that is about to leave on that line."""
        self.counts.data.packets += len(batch) // SIZE
        if self._is_bonded or self.repair.is_keeping:
            self.repair.on_leaving(batch, line, now)
        return batch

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

    def within_shares(self, most: int, now: float) -> int:
        """How many packets, up to `most`, are repairs or of flows that keep within their shares."""
        return min(len(self.repair.wanted) + self.queue.within_shares(most, now), most)

    def take(self, now: float, most: float) -> list[tuple[Line, int]]:
        """How many of the packets that wait each line may now take. Then call `pop`."""
        self.repair.advance(now)
        shares = self.bond.take(self.waiting, now, most)
        self.packets += sum(packets for _, packets in shares)
        return shares

    def pop(self, packets: int, line: Line, now: float) -> Iterator[Batch]:
        """Repairs go first. Have the line count each batch before asking for the next."""
        if self.repair.wanted:
            yield (repairs := self.repair.take(packets, line, now))
            packets -= len(repairs) // SIZE
        if packets:
            yield self.number(join(self.queue.pop(packets, now)), line, now)

    def ready(self, now: float) -> float:
        """When `take` will next give something. Infinity may mean that it awaits a report."""
        waiting = self.waiting
        return min(self.bond.ready(waiting, now) if waiting else math.inf, self.repair.next_copy)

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
        self._sorter.forget_idle_flows(now)
        for line in self.bond.lines:
            line.end_interval(now)

    @property
    def told_pps(self) -> float:
        """What its flows say that they send."""
        return sum(flow.rate_on_path_pps for flow in self.priced.flows.values())

    def use(self) -> UseStatus:
        priced, lines = self.priced, self.bond.ranked
        capacity = min(sum(line.rate_pps for line in lines), priced.link.capacity_pps)
        bounds = ((line.lower_bound_pps, line.rate_pps) for line in lines)
        least = sum(rate if bound is None else bound for bound, rate in bounds)
        return UseStatus(
            *(priced.link.name, capacity, least if least < capacity else None, priced.price),
            *(len(priced.flows), self.counts.scale * self.told_pps),
            *(self.counts.protocol.rate_pps, self.repair.sent.rate_pps),
        )

    def status(self, is_direct: bool) -> LinkStatus:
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
            loss_after_repair=self.repair.loss_left if self.repair.is_keeping else first.loss,
            repair_pps=self.repair.sent.rate_pps,
            repair_packets=self.repair.sent.packets,
            unrepaired_packets=self.repair.given_up.packets,
            direct=is_direct,
            transport="tcp" if self.bond.first.stream else "udp",
        )
