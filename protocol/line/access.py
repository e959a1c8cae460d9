"""One direction of an access line: an estimator and a price, for what several lines share.

It has no reports of its own. `sharing` picks out its queue from those of the lines that cross it,
and it counts their packets. Together those give what a report would: when each of its packets
entered it, and when it left. The estimator takes that as it would a line's.

Until it is first found full it has no capacity, and no probe pays it, unless the file gives a rate.

A downlink can hold packets back only by its price. So an access line shows its base delay by
selling less for a moment, and has one of its lines send the trains that it needs beside TCP.
"""

import math
from operator import attrgetter

from protocol.line.estimator import FIRST_PPS, LEAST_PPS, SET_POINT, Estimator, Mode
from protocol.line.gauge import Gauge
from protocol.line.health import HELLO_GAP
from protocol.line.logs import REPORT_GAP, Arrival, Feedback, SendLog
from protocol.line.loss import Loss
from protocol.line.pacer import BURST, UNLIMITED_PPS, Pacer, burst_of, work_off
from protocol.line.sharing import MEMORY, TALLY, Member, Sample, Sharing
from protocol.line.windowed import STATUS_MEMORY, WindowedMax, weight
from protocol.network.model import Link, Network
from protocol.network.priced_link import DEADBAND, PricedLink
from protocol.wire.advice import NO_VERDICT, Verdict
from protocol.wire.probe import Slowdown

DIP, EMPTY_FOR = 0.15, 0.1  # of the rate, and seconds: in so long every busy line has a sample
LAGS = 1.5  # times the flows' own: a price that shares them with others takes more than one turn
# A witness is told of more queue than there is, as it hears of that later than it meets it.
MARGIN, HOLD = 1.25, 0.3  # times the longest of so many seconds
MEAN = 0.2  # seconds: a line with a queue of its own is told the mean, or that queue would be long
TOLERANCE = 0.3  # of the set point, and a packet's time more: lines that differ by less agree
LIGHT = 0.6  # of the most that it has carried, which may have been a burst
FALLEN_QUEUE = 1.0  # seconds: so long a queue shows that it no longer carries that
WINDOW_LASTS = 1.0  # seconds without a report; the lines that still send may be of those with none
# Its samples come from several lines, whose bases differ a little. If that passed for a radio's
# jitter, the line would be paced in bursts, which would keep up the jitter and a long queue.
JITTER_TRUST = 0.4


class AccessLine:
    def __init__(self, link: Link, network: Network, end: str, now: float) -> None:
        """`end` is the device or the address at which the node's lines share it."""
        self.end, self.priced, self.sharing = end, PricedLink(link, network, now), Sharing()
        self.estimator, self.is_found = Estimator(FIRST_PPS, link.target_delay, JITTER_TRUST), False
        self.delay = self.rate_pps = 0.0  # smoothed, for people
        self._gauge = Gauge()
        self.reports_pps = math.inf  # that the way back has room for, of all its lines
        self._most_queue = self._mean_queue = 0.0
        self._carried_pps = FIRST_PPS  # the most that it has delivered, or is taken to carry
        self._queues, self._busiest = WindowedMax(), Member()  # the second is the busiest witness
        self._position, self._lost, self._counted = 0, 0, (now, 0)
        self._learnt_at = self._dip_end = self._full_at = -math.inf
        self.configure(link, network, now)

    def configure(self, link: Link, network: Network, now: float) -> None:
        self.link, most = link, link.capacity_pps
        self.is_found &= link.measured
        self.is_priced = self.is_found or most < math.inf
        self.estimator.bound(0 if link.measured else most, most)
        self.estimator.target_delay = link.target_delay
        self.priced.configure(link, network, now, min(self._sell(now), UNLIMITED_PPS))

    @property
    def packets(self) -> int:
        """All that have entered it."""
        raise NotImplementedError

    @property
    def backlog(self) -> float:
        """The packets that wait for it, for a law that prices them."""
        raise NotImplementedError

    # Its lines

    def verdict(self, member: Member) -> Verdict:
        estimator, price = self.estimator, self.priced.price
        is_full = self.is_found and (price or estimator.mode is Mode.DRAINING)
        if member.is_outside or not is_full:
            return NO_VERDICT
        is_wary, shares_loss = estimator.rivals.is_wary, member.shares_loss(self._learnt_at)
        is_dropping = bool(price) and shares_loss and (is_wary or not member.loses_much())
        return Verdict(
            self._most_queue if member.is_witness else self._mean_queue,
            is_holding=is_dropping and member.is_witness,
            is_dropping=is_dropping,
            is_competing=bool(estimator.rivals.claim_pps),
            wants_trains=is_wary and member is self._busiest,
        )

    def report_gap(self, member: Member) -> float:
        """The busiest witness keeps reporting often, so that the estimator is not left waiting."""
        parts = min(self.sharing.busy, 2) if member is self._busiest else self.sharing.busy
        return min(parts / self.reports_pps, HELLO_GAP)

    def on_train(self, member: Member, rate_pps: float) -> None:
        if self.estimator.rivals.is_wary and member.is_witness:
            self.estimator.rivals.trains.add(rate_pps)

    def on_losses(self, member: Member, lost: int, now: float) -> int:
        """Returns how many are its own. If nothing holds a line back, it loses by chance."""
        if lost <= 0 or not (member.is_full or self.priced.price):
            return 0
        self._lost += (lost := lost * self.sharing.add_losses(member, lost, now))
        return lost

    def _is_watching(self, member: Member, now: float) -> bool:
        """While none of its lines is full it cannot be, and comparing them would waste the CPU."""
        self._full_at = now if member.is_full else self._full_at
        return self.is_found or (now < self._full_at + MEMORY and self.link.measured)

    def _shared(self, member: Member, samples: list[Sample], far: float) -> list[Sample]:
        tolerance = TOLERANCE * self.estimator.set_point + 1 / max(self.rate_pps, LEAST_PPS)
        self.sharing.is_priced = bool(self.priced.price)
        shared = self.sharing.add(member, samples, far, tolerance)
        if self.sharing.witnesses:
            return shared
        return [(time, self.estimator.delay.base) for time, _ in shared if self.is_found]

    def _learn(self, arrivals: list[Arrival], trip: float, was_blocked: bool, now: float) -> None:
        estimator, elapsed = self.estimator, max(now - self._learnt_at, 0)
        packets = arrivals[-1].position - self._position
        # Losses come in batches that reach further back than these packets, so some have to wait.
        lost = min(self._lost, packets // 2)
        self._position, self._learnt_at = arrivals[-1].position, now
        self._lost = min(self._lost - lost, packets)
        # While its lines hold the flows back, the estimate is only what has not been ruled out.
        is_pressed = now < self._full_at + TALLY
        if not self.is_found or (
            estimator.mode is Mode.DRAINING and is_pressed and not self.priced.price
        ):
            estimator.settle(estimator.delivery.delivered_pps or FIRST_PPS)
        estimator.source_lag = LAGS * self.priced.lag
        estimator.update(Feedback(arrivals, arrivals, packets, lost, trip), was_blocked, now)
        if not self.is_found and is_pressed:
            self._find()
        queue = estimator.delay.queue
        shared = [each.delay for each in arrivals] if self.sharing.witnesses else [0.0]
        self._most_queue = MARGIN * self._queues.add(max(shared), now, HOLD)
        self._mean_queue += weight(elapsed, MEAN) * (shared[-1] - self._mean_queue)
        self.delay += weight(elapsed, STATUS_MEMORY) * (queue - self.delay)
        if estimator.pulse(0, now) and not estimator.rivals.is_wary:
            self._dip_end = now + min(queue, 2 * estimator.set_point) / DIP + EMPTY_FOR

    def _find(self) -> None:
        """The lines keep a shared queue near their own set points, so any such queue shows it."""
        estimator, least = self.estimator, SET_POINT * self.link.target_delay
        is_full = estimator.delay.queue > least + 1 / estimator.rate_pps or estimator.loss.limit_pps
        if is_full and (delivered_pps := estimator.delivery.delivered_pps):
            self.is_found = self.is_priced = True
            # Its lines may just have cut back, which makes a limit or one measurement too low.
            estimator.loss = Loss()
            estimator.settle(max(delivered_pps, self.rate_pps / 2))

    # Its price

    @property
    def carries_pps(self) -> float:
        return self.estimator.estimate_pps if self.is_found else self.link.capacity_pps

    @property
    def lower_bound_pps(self) -> float | None:
        bound = self._gauge.lower_bound(self.rate_pps, self.priced.capacity_pps)
        return bound if self._is_full else None

    @property
    def _is_full(self) -> bool:
        """The line sets its rate, and not the file."""
        return self.is_found and self.estimator.rate_pps < self.link.capacity_pps

    def _sell(self, now: float) -> float:
        if not self._is_full:
            return self.link.capacity_pps
        return self.estimator.rate_pps * (1 - DIP * (now < self._dip_end))

    def review(self, now: float) -> list[Slowdown]:
        """Call often. Returns what to tell sources, if the capacity has fallen."""
        if now >= self._counted[0] + TALLY:
            self._tally(now)
        if not self.is_found:
            return []
        rate = self._sell(now)
        is_news = abs(rate / self.priced.capacity_pps - 1) > DEADBAND or not self._is_full
        return self.priced.resize(rate, now) if is_news else []

    def advance(self, now: float) -> None:
        """Call at the deadline of `priced`."""
        self.priced.advance(now, self.backlog)

    def _tally(self, now: float) -> None:
        (then, before), self._counted = self._counted, (now, self.packets)
        self.rate_pps = (self.packets - before) / (now - then)
        if self.is_found:
            self._gauge.add(self.rate_pps, self.priced.capacity_pps, now)
            self._keep_room_for_light_flows()
        is_overflowing = self.estimator.rivals.is_wary
        self.sharing.end_tally(now - then, is_overflowing, now)
        self._busiest = max(
            self.sharing.witnesses, key=attrgetter("rate_pps"), default=self._busiest
        )

    def _keep_room_for_light_flows(self) -> None:
        """Calls that take a small part of what the line has carried did not make its queue.

        TCP did, and they are too few to send the trains that a claim against it needs.
        """
        estimator = self.estimator
        is_fallen = estimator.delay.queue > FALLEN_QUEUE
        self._carried_pps = max(
            estimator.delivery.delivered_pps, self._carried_pps * (not is_fallen)
        )
        light_pps = self.priced.light_pps(FIRST_PPS) / (1 - DIP)
        estimator.bound(min(light_pps, LIGHT * self._carried_pps), self.link.capacity_pps)


class Uplink(AccessLine):
    """Its pacer is the parent of its lines' pacers, and its log of their logs."""

    def __init__(self, link: Link, network: Network, end: str, now: float) -> None:
        self.sends = SendLog(0)
        self.pacer = Pacer(self.sends, now)
        super().__init__(link, network, end, now)

    def configure(self, link: Link, network: Network, now: float) -> None:
        super().configure(link, network, now)
        self.pacer.waiting.clear()
        self._pace(now)

    @property
    def packets(self) -> int:
        return self.sends.sent

    @property
    def backlog(self) -> float:
        return sum(self.pacer.waiting.values())

    def on_feedback(
        self, member: Member, news: Feedback, empty: float, far: float, now: float
    ) -> None:
        """A line's report. It serves in order, so all that was sent before has passed it too.

        `empty` is that line's delay with no queue.
        """
        sends, arrivals, newest = self.sends, [], self._position
        member.packets += news.packets
        self.on_losses(member, news.lost, now)
        if not self._is_watching(member, now):
            return
        if not member.is_outside:
            sends.reported = max(sends.reported, sends.position_at(news.arrivals[-1].sent))
        samples = [(each.sent, max(each.delay - empty, 0)) for each in news.timed]
        for sent, queue in self._shared(member, samples, far) if samples else ():
            if (position := sends.position_at(sent)) > newest:
                arrivals.append(Arrival(newest := position, sent, sent + queue))
        if arrivals:
            was_blocked, self.pacer.was_blocked = self.pacer.was_blocked, False
            self._learn(arrivals, news.round_trip, was_blocked, now)
        self._pace(now)

    def _pace(self, now: float) -> None:
        rate, burst, window = min(self.link.ceiling_pps, UNLIMITED_PPS), BURST, math.inf
        if self._is_full:
            rate, burst = self.estimator.pacing_pps, self.estimator.burst
            window = self.estimator.window if now < self._learnt_at + WINDOW_LASTS else window
        self.pacer.adjust(rate, burst_of(rate, burst), window, now)
        self.pacer.may_catch_up = self._is_full and not self.estimator.loss.limit_pps

    def _sell(self, now: float) -> float:
        excess = max(self.backlog - self.pacer.bucket.depth, 0) - self.estimator.backlog
        rate = super()._sell(now)
        return min(work_off(rate, excess), self.link.capacity_pps) if self._is_full else rate

    def review(self, now: float) -> list[Slowdown]:
        if self.pacer.window_end < math.inf and now >= self._learnt_at + WINDOW_LASTS:
            self._pace(now)
        return super().review(now)


class Downlink(AccessLine):
    def __init__(self, link: Link, network: Network, end: str, now: float) -> None:
        self._packets, self._backlog, self._arrivals = 0, 0.0, list[Arrival]()
        self._advanced = now, 0
        super().__init__(link, network, end, now)

    @property
    def packets(self) -> int:
        return self._packets

    @property
    def backlog(self) -> float:
        """Nothing waits here, so it is what would at the ceiling."""
        return self._backlog

    def advance(self, now: float) -> None:
        (then, before), self._advanced = self._advanced, (now, self._packets)
        drained = min(self.link.ceiling_pps, UNLIMITED_PPS) * (now - then)
        backlog = self._backlog + self._packets - before - drained
        self._backlog = min(max(backlog, 0), self.link.buffer_packets)
        super().advance(now)

    def on_packets(self, member: Member, packets: int, control: int) -> None:
        """So many of them are control packets."""
        member.packets += packets
        if not member.is_outside:
            self._packets += packets
            self.priced.arrived += packets
            self.priced.control += control

    def on_losses(self, member: Member, lost: int, now: float) -> int:
        self._packets += (lost := super().on_losses(member, lost, now))
        return lost

    def on_due(self, member: Member, due: float, behind: int, far: float, arrived: float) -> None:
        """A control packet is among those just counted, before `behind` of them."""
        if not self._is_watching(member, arrived):
            return
        arrivals, position = self._arrivals, self._packets - behind
        for _, queue in self._shared(member, [(arrived, max(arrived - due, 0))], far):
            if position > (arrivals[-1].position if arrivals else self._position):
                arrivals.append(Arrival(position, arrived - queue, arrived))
        if arrivals and arrived >= self._learnt_at + REPORT_GAP:
            self._arrivals = []
            self._learn(arrivals, 0.0, False, arrived)
