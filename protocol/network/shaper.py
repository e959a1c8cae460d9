"""The sending end of a line: how much may leave, and when. The daemon and the simulator use it.

A token bucket holds the link to its ceiling. If the link follows its line, three things are added:

- The ceiling follows the estimate, and so does the capacity that the price aims at.
- A window bounds what is in the line. When the line stalls, packets wait here, where they can be
  put in order.
- Now and then comes a pulse. The link sends at half its rate until the line's queue has emptied,
  which shows the base delay. What it held back then leaves as a train, which shows the whole rate.
"""

import math

from protocol.bucket import Bucket
from protocol.network.estimator import Estimator
from protocol.network.measurement import (
    BASE_MEMORY,
    REPORT_GAP,
    Arrival,
    Extreme,
    Gauge,
    Meter,
    Observation,
)
from protocol.network.model import DEFAULT_CEILING, Link
from protocol.wire.report import Report

SET_POINT_PACKETS = 0.6  # the queue to keep on a slow line
BURST_SECONDS, BURST_PACKETS = 0.01, 4  # what may pass at once after a lull
PACED_BURST = 0.003, 2  # the same on a line that is full, whose buffer may be short
BONDED_CEILING = 1.01  # what is beyond a bonded line's estimate is for the next line
WINDOW_SLACK, IDLE_WINDOW_SLACK, MIN_WINDOW = 0.05, 0.25, 16  # seconds, seconds and packets
MIN_BUFFER = 32  # packets
DRAIN_TIME = 0.25  # seconds in which the link's own queue is to be worked off
SOURCE_LAG = 0.04  # seconds, beyond a round trip, until sources have taken up a new price
PULSE_GAP, CONTENDED_PULSE_GAP, MAX_DIP = 2.0, 0.5, 0.12
EMPTY_TIME = 0.008  # seconds of queue that a dip would drain beyond what there is
MIN_TRAIN, TRAIN = 4, 8  # packets: the fewest that can be timed, and those that support a claim
DEADBAND = 0.002  # a change of capacity that is not worth a new price
STATUS_MEMORY = 1.0  # seconds


class Shaper:
    def __init__(self, link: Link, first: int, now: float) -> None:
        """`first` is a random position at which to start counting packets."""
        self.gauge, self.bucket = Gauge(first), Bucket(0, 0, now)
        self.reporting: bool | None = None  # whether the neighbour reports, once that is known
        self.window_end = math.inf
        self.delay = self.round_trip = self.loss = 0.0  # smoothed, for people
        self._link, self._estimator = link, self._new_estimator(link)
        self._horizon, self._horizon_spread = 0.1, 0.05  # how old the news of the line gets
        self._reported_at = -math.inf
        self._lateness, self.lateness = Extreme(BASE_MEMORY, -1), math.inf
        self._blocked = False
        self._dip_end, self._held, self._pulsed = math.inf, 0, now
        self._train, self._train_arrivals = range(0), list[Arrival]()
        self.configure(link, now)

    @staticmethod
    def _bounds(link: Link) -> tuple[float, float, float, float]:
        most = min(link.capacity_pps, link.ceiling_pps)
        # Encrypted hellos are short, so beside them a whole packet seems to have queued.
        packets = SET_POINT_PACKETS + 0.8 * link.encrypted
        return link.min_capacity_pps, most, link.target_delay, packets

    def _new_estimator(self, link: Link) -> Estimator:
        return Estimator(*self._bounds(link))

    def configure(self, link: Link, now: float) -> None:
        """An estimate that the line has set stays. One that the old file had set does not."""
        if self._estimator.estimate_pps >= self._link.capacity_pps or not link.measured:
            self._estimator = self._new_estimator(link)
        self._estimator.configure(*self._bounds(link))
        self._link = link
        self.capacity_pps = self._estimator.rate_pps
        self._pace(now)
        self.bucket.tokens = self.bucket.depth

    def on_new_route(self, part: float = 1.0) -> None:
        """Measure afresh. The old estimate, or a `part` of it, is only the first guess."""
        old, self._estimator = self._estimator, self._new_estimator(self._link)
        self._estimator.estimate_pps = self._estimator.rate_pps = part * old.estimate_pps
        self._estimator.configure(*self._bounds(self._link))
        self.gauge.forget_delays()
        self._lateness = Extreme(BASE_MEMORY, -1)

    @property
    def measuring(self) -> bool:
        return self._link.measured and bool(self.reporting)

    @property
    def limited(self) -> bool:
        """Whether the line sets the capacity, and not the file."""
        return self._estimator.rate_pps < self._link.capacity_pps

    @property
    def patience(self) -> float:
        """How long news of a packet may take, if the line is well."""
        return self._horizon + 2 * self._horizon_spread + self.delay + WINDOW_SLACK

    @property
    def known_pps(self) -> float:
        """The most that the line is known to carry."""
        seen_full = self._estimator.congested > -math.inf
        return self._estimator.estimate_pps if seen_full else self._link.capacity_pps

    @property
    def buffer_packets(self) -> float:
        """On a line that varies, the queue must hold what is sent before a new price is heard."""
        if not self.limited:
            return self._link.buffer_packets
        packets = max(2 * self._link.buffer * self._estimator.estimate_pps, MIN_BUFFER)
        return packets * (1 + self._estimator.erratic)

    def _pace(self, now: float) -> None:
        rate, burst = min(self._link.ceiling_pps, 1e12), (BURST_SECONDS, BURST_PACKETS)
        if self.limited:
            ceiling = BONDED_CEILING if self._link.place else DEFAULT_CEILING
            rate, burst = min(rate, ceiling * self._estimator.rate_pps), PACED_BURST
        if self._dip_end < math.inf:
            rate = self._estimator.rate_pps / 2
        self.bucket.adjust(rate, max(burst[0] * rate, burst[1]), now)
        self.window_end = math.inf
        if self.measuring:
            estimate, steady = self._estimator.estimate_pps, 1 - self._estimator.erratic
            slack = WINDOW_SLACK * steady if self.limited else IDLE_WINDOW_SLACK
            seconds = self._horizon + (1 + steady) * self._horizon_spread + slack
            self.window_end = (
                self.gauge.reported + estimate * seconds + MIN_WINDOW * (1 + steady) / 2
            )

    # Sending

    def take_all(self, packets: int, now: float) -> bool:
        if self.bucket.fill(now) < packets or self.gauge.sent + packets > self.window_end:
            return False
        self.bucket.tokens -= packets
        return True

    def take(self, packets: int, now: float) -> int:
        """How many of these may leave now."""
        if now >= self._dip_end:
            self._dip_end = math.inf
            self._pace(now)
            if (train := min(packets, self._held)) >= MIN_TRAIN:
                self._train = range(self.gauge.sent + 1, self.gauge.sent + 1 + train)
                self._train_arrivals.clear()
                return train
        if packets > (room := self.window_end - self.gauge.sent):
            packets = max(int(room), 0)
            self._blocked |= not packets
        return self.bucket.take(packets, now)

    def ready(self) -> float:
        """When `take` will next give something. Only a report opens a closed window."""
        if self.window_end - self.gauge.sent < 1:
            self._blocked = True
            return self._dip_end
        return min(self.bucket.ready(), self._dip_end)

    # Reports

    def next_hello(self, meter: Meter) -> float:
        """When one is due for the sake of measuring. `meter` is that of the other direction."""
        if not self.reporting:
            return math.inf
        return min(meter.next_report(self.known_pps), self.gauge.next_marker())

    def on_report(self, report: Report | None, queued: float, arrived: float, now: float) -> None:
        """A hello has come. `queued` packets wait for the line."""
        was_reporting, self.reporting = self.reporting, report is not None
        if report is None:
            if was_reporting:
                self._estimator = self._new_estimator(self._link)
                self.configure(self._link, now)
            return
        if self.gauge.epoch not in (0, report.epoch):
            self.on_new_route()
        if (seen := self.gauge.on_report(report, arrived)) is None:
            return
        self._track(seen, arrived)
        if not self._link.measured:
            return
        estimator = self._estimator
        self._time_train(seen, now)
        loop = self._horizon + max(self._horizon - REPORT_GAP, 0) / 2 + SOURCE_LAG
        estimator.update(seen, self.gauge.sent, loop, self._blocked, now)
        self._blocked = False
        if now > self._dip_end and not queued:  # there was nothing to hold back
            self._dip_end = math.inf
        self._consider_pulse(seen, queued, now)
        self._pace(now)
        self._sell(queued - self._held if self._dip_end < math.inf else queued)

    def _track(self, seen: Observation, arrived: float) -> None:
        # Its worst one-way delay of late, plus the offset that all lines between two clocks share.
        last = seen.arrivals[-1]
        self.lateness = self._lateness.add(last.arrived - last.sent, arrived)
        weight = -math.expm1(min(self._reported_at - arrived, 0) / STATUS_MEMORY)
        self.delay += weight * (seen.queue - self.delay)
        self.round_trip += weight * (self.gauge.round_trip - self.round_trip)
        self.loss += weight * (seen.lost / seen.packets - self.loss)
        # The window must cover the way back and the gap between reports, but no queue of its own.
        foreign = self._estimator.is_contended(arrived) and self._estimator.share < 0.6
        gap = min(arrived - self._reported_at, self._horizon + WINDOW_SLACK, 0.25)
        horizon = max(self.gauge.round_trip - (0 if foreign else seen.queue), 0) + max(gap, 0)
        gain = 1 if self._reported_at == -math.inf else 0.125
        self._horizon_spread += 0.125 * (abs(horizon - self._horizon) - self._horizon_spread)
        self._horizon += gain * (horizon - self._horizon)
        self._reported_at = arrived

    def _sell(self, queued: float) -> None:
        rate = self._estimator.rate_pps
        if self.limited:
            rate = max(rate - max(queued - self.bucket.depth, 0) / DRAIN_TIME, rate / 2)
            rate = max(rate, self._link.min_capacity_pps)
        if abs(rate / self.capacity_pps - 1) > DEADBAND or not self.limited:
            self.capacity_pps = rate

    def _consider_pulse(self, seen: Observation, queued: float, now: float) -> None:
        estimator = self._estimator
        contended = estimator.contended == now
        gap = CONTENDED_PULSE_GAP if contended else PULSE_GAP
        if self.limited and (contended or estimator.congested == now) and now > self._pulsed + gap:
            queue = estimator.set_point / max(estimator.share, 0.25)
            if not estimator.is_contended(now):
                queue = max(queue, seen.queue + seen.doubt)
            dip = min(2 * (queue + EMPTY_TIME), MAX_DIP)
            held = estimator.rate_pps * dip / 2
            if contended and held < TRAIN:
                held, dip = TRAIN, max(TRAIN - queued, 0) * 2 / estimator.rate_pps
            self._pulsed, self._dip_end, self._held = now, now + dip, math.ceil(held)
            self.bucket.tokens = min(self.bucket.fill(now), 0)

    def _time_train(self, seen: Observation, now: float) -> None:
        train, arrivals = self._train, self._train_arrivals
        if len(train) < MIN_TRAIN:
            return
        arrivals += [arrival for arrival in seen.arrivals if arrival.position in train]
        if seen.arrivals[-1].position >= train[-1]:
            self._train = range(0)
            packets = arrivals[-1].position - arrivals[0].position if arrivals else 0
            # Lost packets have positions too, and would make the line look faster.
            if packets >= len(train) / 3 and seen.lost < packets / 4:
                seconds = max(arrivals[-1].arrived - arrivals[0].arrived, 1e-6)
                self._estimator.on_train((packets - seen.lost) / seconds, now)
