"""Sharing a line with others, and competing with TCP.

A train of packets that enter a queue back to back leaves it at the line's whole rate, whoever else
is in it. That gives the link's share of the line.

Other links yield to delay, so a queue that they share with this one soon drains. TCP does not
yield: it fills the buffer whatever this link does. So when a high queue outlasts the attempt to
drain it, the link stops yielding below a claim:

    claim = CLAIM x min(the line's rate, what the link had before the queue rose)

Links that shared the line before TCP came thus claim less than half of it between them, however
many they are. The queue drains once TCP leaves, and they cannot keep each other competing.
"""

import math
from collections import deque
from statistics import median_low

from protocol.line.delivery import Delivery
from protocol.line.logs import Arrival, Feedback
from protocol.line.stalls import Stalls
from protocol.line.windowed import weight

CLAIM = 0.44  # under a half, so that two links that know nothing of each other still drain a queue
LEAST_PART = 0.25  # of the line: what the link had before may already have been squeezed by TCP
CLAIM_LASTS = 5.0  # seconds, which bridge the low part of TCP's sawtooth
NEAR_CLAIM = 1.3  # a rate within so many claims is still being held down
SQUEEZED = 0.25  # of the line: two other links leave it more than this, and TCP does not

HIGH = 2.3  # set points: links that yield keep the queue below this between them
BRIEF = 0.25  # seconds of a high queue, as after another link's pulse, which show nothing
WARY = 0.5  # seconds of it, after which the link sends trains, so as to have them when it is stuck
CALM = 2.0  # seconds without it, after which what the link has is its fair part
RELIEF = 0.5  # time with a low queue counts so much against time with a high one
STEADY = 0.001  # seconds of the stalls' residual: less than a radio has, and more than TCP causes

OVERLOAD, OVERLOAD_MEMORY = 0.05, 6.0  # a share of packets lost, over seconds: more than TCP causes
SLOW_START = 6.0  # seconds in which a new TCP flow may overflow even a deep buffer
TCP_GROWTH = 0.4  # of what is sent: so much may be held up while TCP's queue grows
BACK_OFF = 0.7  # of the claim, after which three of them fit in the line

TRAINS = 3  # the median of so many counts, as a loss can spoil one
TRAIN_LIFE = 1.2  # seconds for which the last supports a claim: two of a wary link's pulses
SHORTEST_TRAIN, TRAIN = 4, 6  # packets: the fewest that can be timed, and two to spare
LONG_TRAIN, ONE_READ = 12, 0.002  # if the far end read a train at once; and the most that one took


class Trains:
    def __init__(self) -> None:
        self.packets = TRAIN  # how many the next should have
        self._rates_pps, self.timed_at = deque[float](maxlen=TRAINS), -math.inf
        self._awaited = deque[tuple[range, list[Arrival]]](maxlen=8)

    @property
    def line_pps(self) -> float:
        """Zero until a train has been timed."""
        return median_low(self._rates_pps) if self._rates_pps else 0.0

    def on_sent(self, positions: range) -> None:
        if len(positions) >= SHORTEST_TRAIN:
            self._awaited.append((positions, []))

    def update(self, news: Feedback, now: float) -> None:
        for train, arrivals in self._awaited:
            arrivals += [arrival for arrival in news.timed if arrival.position in train]
        while self._awaited and news.arrivals[-1].position >= self._awaited[0][0][-1]:
            if rate := self._time(*self._awaited.popleft(), news.lost):
                self._rates_pps.append(rate)
                self.timed_at = now

    def _time(self, train: range, arrivals: list[Arrival], lost: int) -> float:
        """Zero if the train shows nothing."""
        if len(arrivals) == 1 and not lost:
            self.packets = LONG_TRAIN
            return len(train) / ONE_READ if len(train) >= LONG_TRAIN else 0.0
        packets = arrivals[-1].position - arrivals[0].position if arrivals else 0
        # Lost packets have positions too, and would make the line look faster.
        if packets < len(train) / 3 or lost >= packets / 4:
            return 0.0
        return (packets - lost) / max(arrivals[-1].arrived - arrivals[0].arrived, 1e-6)


class Rivals:
    def __init__(self, delivery: Delivery, stalls: Stalls) -> None:
        self.trains, self._delivery, self._stalls = Trains(), delivery, stalls
        self.claim_pps = 0.0  # zero unless it competes
        self._is_competing = False
        self.is_wary = False  # it needs trains often, to make or to keep a claim
        self._competing_at = self._calm_since = self._queue_seen_at = self._updated_at = -math.inf
        self._before_pps = self._most_pps = math.inf  # what it had; and what it has backed off to
        self._high_for = self._overload = self._peace_at = 0.0

    def share(self, estimate_pps: float) -> float:
        return min(estimate_pps / (self.trains.line_pps or estimate_pps), 1)

    def update(
        self, news: Feedback, queue: float, rate_pps: float, patience: float, now: float
    ) -> None:
        """`queue` is in set points. `patience` is how long the link needs to drain its own."""
        self._time_queue(queue, patience, now)
        line_pps = self.trains.line_pps or math.inf
        part_pps = min(max(self._before_pps, LEAST_PART * line_pps), line_pps, self._most_pps)
        squeezed_pps = CLAIM * min(self._before_pps, line_pps)
        if self._before_pps == math.inf:  # then its fair part may be less than a claim
            squeezed_pps = SQUEEZED * line_pps
        is_stuck = self._high_for > patience and rate_pps < squeezed_pps
        if queue > 1 and (is_stuck or rate_pps < NEAR_CLAIM * self.claim_pps):
            self._competing_at = now
        self._is_competing = now < self._competing_at + CLAIM_LASTS
        self.is_wary = self._is_competing or (self._high_for > WARY and rate_pps < squeezed_pps)
        self._remember(queue, rate_pps, now)
        self._back_off(news, now)
        is_timed = now < self.trains.timed_at + TRAIN_LIFE + patience
        self.claim_pps = CLAIM * part_pps if self._is_competing and is_timed else 0.0

    def _time_queue(self, queue: float, patience: float, now: float) -> None:
        """TCP's sawtooth dips now and then. But a line that stalls has high queues of its own."""
        elapsed, self._updated_at = min(now - self._updated_at, patience / 2), now
        if queue > HIGH:
            self._high_for = min(self._high_for + elapsed, patience + BRIEF)
        elif self._stalls.residual < STEADY:
            self._high_for = max(self._high_for - RELIEF * elapsed, 0)
        else:
            self._high_for = 0.0

    def _remember(self, queue: float, rate_pps: float, now: float) -> None:
        """What the link has while the line is full, and its queue is under control."""
        if self._is_competing or self._high_for > BRIEF or now > self._queue_seen_at + CALM / 2:
            self._calm_since = now
        elif now > self._calm_since + CALM and queue <= HIGH:
            self._before_pps = rate_pps
        if queue > 1:
            self._queue_seen_at = now

    def _back_off(self, news: Feedback, now: float) -> None:
        """Claims may be more than the line carries: a train was wrong, or links came after TCP."""
        sent_pps = self._delivery.sent_pps
        if not self._is_competing:
            self._most_pps, self._overload, self._peace_at = math.inf, 0.0, now
        elif self.claim_pps and sent_pps and now > self._peace_at + SLOW_START:
            shortfall = 1 - self._delivery.delivered_pps / sent_pps - TCP_GROWTH
            excess = max(news.lost / news.packets, shortfall)
            gain = weight(news.packets, OVERLOAD_MEMORY * self.claim_pps)
            self._overload += gain * (excess - self._overload)
            if self._overload > OVERLOAD:
                self._most_pps, self._overload = BACK_OFF * self.claim_pps / CLAIM, 0.0
