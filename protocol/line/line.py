"""One line as its near end knows it: its logs, its estimator, its pacer and its health."""

import math
from random import Random

from protocol.line.access import Downlink, Uplink
from protocol.line.crossing import Crossing
from protocol.line.estimator import FIRST_PPS, LEAST_PPS, Estimator
from protocol.line.health import Health, State
from protocol.line.logs import REPORT_SHARE, SLOW_REPORT_GAP, ArrivalLog, Feedback, SendLog
from protocol.line.pacer import BURST, UNLIMITED_PPS, Pacer, burst_of
from protocol.line.quality import Quality
from protocol.line.sharing import SLOT
from protocol.line.windowed import STATUS_MEMORY, weight
from protocol.network.model import DEFAULT_CEILING, LineSettings, Link
from protocol.wire.advice import Advice
from protocol.wire.report import MAX_SAMPLES, Report

MIN_FULL_BUFFER = 32  # packets; with fewer, flows on a slow line would collide
WITNESS_GAP, WITNESS_FOR = 0.8 * SLOT, 2.0  # seconds: a sample in each slot; over a poll's gap
LULL, LULL_PACKETS = 0.015, 4  # seconds, and packets' time: longer than the gaps within a burst


class MeasuredLine:
    def __init__(self, link: Link, settings: LineSettings, random: Random, now: float) -> None:
        self.sends = SendLog(random.getrandbits(32))
        self.arrivals = ArrivalLog(random.getrandbits(32) | 1)  # of the other direction
        self.pacer, self.health = Pacer(self.sends, now), Health(now)
        self._start_estimator(math.inf, link.target_delay)
        self.crossing, self._bought_pps = Crossing(self.sends.sent), math.inf
        self.quality, self._draw = Quality(), Random(self.sends.sent).random
        self.reporting: bool | None = None  # whether the neighbour reports, once that is known
        self.delay = self.round_trip = self.loss = 0.0  # smoothed, for people
        self.stated_pps = self._floor_pps = 0.0
        self._greeted = self._reported_at = self._awaited_since = self._witness_until = -math.inf
        self.lull_at, self._lulled_at = math.inf, -math.inf  # the next, and the last
        self._last_data = self.sends.sent
        self.configure(link, settings, now)

    def _start_estimator(self, first_pps: float, target_delay: float) -> None:
        self.estimator = Estimator(first_pps, target_delay)
        self.pacer.on_train = self.estimator.rivals.trains.on_sent

    def configure(self, link: Link, settings: LineSettings, now: float) -> None:
        """An estimate that the line has set stays. One that the old file had set does not."""
        keeps = self.estimator.estimate_pps < self.stated_pps and link.measures(settings)
        self.link, self.settings = link, settings
        self.stated_pps = min(settings.capacity_pps, link.capacity_pps)
        if not keeps:
            self.estimator.assume(self._first_pps)
        self.estimator.target_delay = link.target_delay
        self._bound(now)
        self.pacer.bucket.tokens = self.pacer.bucket.depth

    def attach(
        self, uplink: Uplink | None, downlink: Downlink | None, is_buying: bool, now: float
    ) -> None:
        """These are the access lines at its near end."""
        self.crossing.attach(uplink, downlink, is_buying)
        self._pace(now)

    def buy(self, spending: float, now: float) -> None:
        """Its link's flows spend so much on it."""
        self.crossing.up.is_full = self.is_full and bool(spending)
        bought_pps = self.crossing.buy(spending, self.rate_pps, now)
        if (bought_pps := max(bought_pps, LEAST_PPS)) != self._bought_pps:
            self._bought_pps = bought_pps
            self._pace(now)

    @property
    def _most_pps(self) -> float:
        return min(self.stated_pps, self.link.ceiling_pps)

    @property
    def _first_pps(self) -> float:
        return self._most_pps if self._most_pps < math.inf else FIRST_PPS

    def measure_afresh(self, first_pps: float, now: float) -> None:
        """Forget the line, as on a new route, and start from a guess."""
        self._start_estimator(first_pps, self.link.target_delay)
        self.crossing.on_new_route()
        self.sends.on_late(-math.inf)  # what is on its way may have taken the old route
        self._bound(now)

    def keep_above(self, floor_pps: float, now: float) -> None:
        """So much of the link's `min_capacity` falls to this line."""
        if floor_pps != self._floor_pps:
            self._floor_pps = floor_pps
            self._bound(now)

    def _bound(self, now: float) -> None:
        least, most = max(self.settings.min_capacity_pps, self._floor_pps), self._most_pps
        self.estimator.bound(least if self.link.measures(self.settings) else most, most)
        self._pace(now)

    def _pace(self, now: float) -> None:
        estimator, link = self.estimator, self.link
        self.rate_pps = min(estimator.rate_pps, self._bought_pps)
        self.is_full = self.rate_pps < self.stated_pps  # the line sets its rate, and not the file
        if self.is_full:
            rate = estimator.pacing_pps * self.rate_pps / estimator.rate_pps
            burst = estimator.burst
            self.buffer_packets = max(estimator.buffer_packets(link.buffer), MIN_FULL_BUFFER)
        else:
            rate, burst = min(DEFAULT_CEILING * self.settings.capacity_pps, UNLIMITED_PPS), BURST
            self.buffer_packets = link.buffer_at(rate)
        window = estimator.window if self.is_measuring else math.inf
        self.pacer.adjust(rate, burst_of(rate, burst), window, now)
        self.pacer.may_catch_up = self.is_full and not estimator.loss.limit_pps
        uplink = None if self.crossing.up.is_outside else self.crossing.uplink
        self.sends.parent = uplink.sends if uplink else None
        self.pacer.parent = uplink.pacer if uplink and uplink.is_priced else None

    @property
    def is_measuring(self) -> bool:
        return bool(self.reporting) and self.link.measures(self.settings)

    @property
    def is_over_limit(self) -> bool:
        """It is running into a policer or a tiny buffer, of its own or in its uplink."""
        uplink = self.crossing.uplink
        return self.estimator.is_over_limit or bool(uplink and uplink.estimator.is_over_limit)

    # Hellos, and their reports

    @property
    def next_hello(self) -> float:
        is_witness = self._greeted < self._witness_until
        due = self._greeted + (WITNESS_GAP if is_witness else self.health.hello_gap)
        if not self.reporting:
            return due
        is_known = self.estimator.queue_seen_at > -math.inf
        known_pps = self.estimator.estimate_pps if is_known else self.stated_pps
        gap = max(1 / (REPORT_SHARE * known_pps), self.crossing.report_gap)
        marker = self.sends.next_marker(self.crossing.marker_packets)
        return min(due, self.arrivals.next_report(gap), marker, self.lull_at)

    def witness(self, now: float) -> None:
        """A flow would move here, if its queue were not in an access line that this crosses too.

        Only samples from both lines show that, so hellos take the place of data for a while.
        """
        self._witness_until = now + WITNESS_FOR

    def expect_lull(self, now: float) -> None:
        """If no more data follows soon, a hello does. Its position shows whether the last came."""
        lull = max(LULL, LULL_PACKETS / self.rate_pps)
        self.lull_at = max(now + lull, self._lulled_at + SLOW_REPORT_GAP)

    def report(self, now: float, samples: int = MAX_SAMPLES - 1) -> Report:
        """For a hello that is about to leave. On a full line that takes the place of data."""
        self._lulled_at = now if now >= self.lull_at else self._lulled_at
        self._greeted, self.lull_at = now, math.inf
        self.pacer.bucket.tokens -= self.is_full
        self.pacer.charge_parent(1, now)
        return self.arrivals.report(now, samples)

    def advise(self) -> Advice:
        """For the same hello."""
        estimator = self.estimator
        return self.crossing.advise(estimator.delay.empty, estimator.rivals.trains.latest_pps)

    def mark(self, now: float) -> tuple[int, float | None]:
        """Count a control packet that is leaving. Returns its position, and when it is due."""
        self.crossing.on_overhead(1)
        empty = self.estimator.delay.empty
        return self.sends.mark(now), now + empty if self.is_measuring and empty < math.inf else None

    def on_packets(self, packets: int, control: int, arrived: float, is_timed: bool) -> None:
        """So many of them are control packets."""
        self.arrivals.on_packets(packets, arrived, is_timed)
        if downlink := self.crossing.downlink:
            downlink.on_packets(self.crossing.down, packets, control)

    def on_marker(self, position: int, due: float | None, behind: int, arrived: float) -> int:
        """What `mark` gave is on a packet before `behind` of those. Returns the new losses."""
        lost = self.arrivals.on_marker(position, behind, arrived)
        self.crossing.on_marker(lost, due, behind, arrived)
        return lost

    def on_report(
        self, report: Report | None, queued: float, arrived: float, now: float
    ) -> Feedback | None:
        """A hello has come. `queued` packets wait in the link's queue. Returns its news."""
        was_reporting, self.reporting = self.reporting, report is not None
        if report is None:
            if was_reporting:
                self.measure_afresh(self._first_pps, now)
            return None
        if self.sends.epoch not in (0, report.epoch):
            self.measure_afresh(self.estimator.estimate_pps, now)
        if (news := self.sends.on_report(report, arrived)) is None:
            return None
        was_blocked, self.pacer.was_blocked = self.pacer.was_blocked, False
        estimator, trains = self.estimator, self.estimator.rivals.trains
        verdict = self.crossing.on_feedback(news, estimator.delay.empty, arrived)
        train_pps, is_asked = trains.latest_pps, verdict.wants_trains
        estimator.update(news, was_blocked, arrived, verdict)
        if trains.latest_pps != train_pps:
            self.crossing.on_train(trains.latest_pps)
        self._pace(now)
        # Lines that are compared must pulse apart. Others empty a shared queue best together.
        shift = self._draw() - 0.5 if self.crossing.is_compared else 0.0
        pulses = self.is_full or is_asked
        if pulses and (pulse := estimator.pulse(queued, arrived, is_asked, shift)):
            self.pacer.pulse(pulse, now)
        self.quality.update(news, self.health.state is State.DEAF, arrived)
        self._smooth(news, arrived)
        return news

    def _smooth(self, news: Feedback, now: float) -> None:
        gain = weight(max(now - self._reported_at, 0), STATUS_MEMORY)
        self.delay += gain * (self.estimator.delay.queue - self.delay)
        self.round_trip += gain * (news.round_trip - self.round_trip)
        self.loss += gain * (news.lost / news.packets - self.loss)
        self._reported_at, self.health.round_trip = now, self.round_trip

    # Health

    def on_data_sent(self, packets: int, now: float) -> None:
        sends = self.sends
        if sends.reported >= self._last_data:
            self._awaited_since = now
        sends.on_sent(packets, now)
        self._last_data = sends.sent

    @property
    def overdue_at(self) -> float:
        """Data is reported at once, and a control packet by the next hello or the one after."""
        if not self.reporting:
            return math.inf
        sent, timeout = self.sends.oldest_unreported, self.estimator.report_timeout
        if self.sends.reported < self._last_data:
            return max(sent, self._awaited_since) + timeout
        return max(sent, self.health.woken) + timeout + 2 * self.health.pace.gap

    @property
    def next_review(self) -> float:
        return self.health.deadline(self.overdue_at)
