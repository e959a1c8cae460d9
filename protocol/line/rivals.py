"""Sharing a line with others, and competing with TCP.

A train of packets that enter a queue back to back leaves it at the line's whole rate, whoever else
is in it. That gives the link's share of the line.

Other links yield to delay, so a queue that they share with this one soon drains. TCP does not
yield: it fills the buffer whatever this link does. So when a high queue outlasts the attempt to
drain it, the link stops yielding below a claim:

    claim = CLAIM x min(the line's rate, what the link had before the queue rose)

Links that shared the line before TCP came thus claim less than half of it between them, however
many they are. The queue drains once TCP leaves, and they cannot keep each other competing.

A line whose rate has fallen has a high queue too, and a claim on its old rate would flood it. So
trains are forgotten when the line delivers far less than it is sent.
"""

import math
from collections import deque
from statistics import median_low

from protocol.line.delivery import Delivery
from protocol.line.logs import Arrival, Feedback

CLAIM = 0.44  # under a half, so that two links that know nothing of each other still drain a queue
CLAIM_LASTS = 5.0  # seconds, which bridge the low part of TCP's sawtooth
NEAR_CLAIM = 1.3  # a rate within so many claims is still being held down
SQUEEZED = 0.25  # of the line: two other links leave it more than this, and TCP does not

HIGH = 2.1  # set points: links that yield keep the queue below this between them
BRIEF = 0.25  # seconds of a high queue, as after another link's pulse, which show nothing
CALM = 2.0  # seconds without it, after which what the link has is its fair part
CYCLE_LAGS = 8  # for which a full line's queue may stay below its set point
RELIEF = 0.5  # time with a low queue counts so much against time with a high one

TRAINS = 3  # the median of so many counts, as a loss can spoil one
FALLEN = 0.25  # of what is sent: a line that delivers less is no longer the one that was timed
SHORTEST_TRAIN, TRAIN = 4, 6  # packets: the fewest that can be timed, and two to spare
LEAST_TIMED, MOST_LOST = 1 / 3, 1 / 4  # of a train: with less or more, its rate is mostly noise
MAX_AWAITED = 8  # trains, which a wary link sends in a round trip of 4 s
LONG_TRAIN, ONE_READ = 12, 0.002  # if the far end read a train at once; and the most that one took


class Trains:
    def __init__(self) -> None:
        self.packets = TRAIN  # how many the next should have
        self.latest_pps = 0.0
        self._rates_pps = deque[float](maxlen=TRAINS)
        self._awaited = deque[tuple[range, list[Arrival]]](maxlen=MAX_AWAITED)

    @property
    def line_pps(self) -> float:
        """Zero until two have been timed, as a stall that ends can let one out all at once."""
        return median_low(self._rates_pps) if len(self._rates_pps) > 1 else 0.0

    def on_sent(self, positions: range) -> None:
        if len(positions) >= SHORTEST_TRAIN:
            self._awaited.append((positions, []))

    def update(self, news: Feedback, delivery: Delivery) -> None:
        if delivery.delivered_pps < FALLEN * delivery.sent_pps:
            self._rates_pps.clear()
        for train, arrivals in self._awaited:
            arrivals += [arrival for arrival in news.timed if arrival.position in train]
        while self._awaited and news.arrivals[-1].position >= self._awaited[0][0][-1]:
            if rate := self._time(*self._awaited.popleft(), news.lost):
                self.add(rate)

    def add(self, rate_pps: float) -> None:
        self.latest_pps = rate_pps
        self._rates_pps.append(rate_pps)

    def _time(self, train: range, arrivals: list[Arrival], lost: int) -> float:
        """Zero if the train shows nothing."""
        if len(arrivals) == 1 and not lost:
            self.packets = LONG_TRAIN
            return len(train) / ONE_READ if len(train) >= LONG_TRAIN else 0.0
        packets = arrivals[-1].position - arrivals[0].position if arrivals else 0
        # Lost packets have positions too, and would make the line look faster.
        if packets < LEAST_TIMED * len(train) or lost >= MOST_LOST * packets:
            return 0.0
        return (packets - lost) / max(arrivals[-1].arrived - arrivals[0].arrived, 1e-6)


class Rivals:
    def __init__(self) -> None:
        self.trains = Trains()
        self.claim_pps = 0.0  # zero unless it competes, and has timed the line
        self.is_wary = False  # it needs trains often, to make or to keep a claim
        self._competing_at = self._calm_since = self._queue_seen_at = self._updated_at = -math.inf
        self._before_pps, self._high_for = math.inf, 0.0

    def share(self, estimate_pps: float) -> float:
        return min(estimate_pps / (self.trains.line_pps or estimate_pps), 1)

    def update(
        self, queue: float, rate_pps: float, patience: float, lag: float, now: float
    ) -> None:
        """`queue` is in set points. `patience` is how long the link needs to drain its own.

        Sources that `lag` make its queue come and go more slowly.
        """
        self._time_queue(queue, patience, now)
        line_pps = self.trains.line_pps or math.inf
        claim_pps = CLAIM * min(self._before_pps, line_pps)
        # If it does not know what it had, its fair part may be less than a claim.
        squeezed_pps = claim_pps if self._before_pps < math.inf else SQUEEZED * line_pps
        is_stuck = self._high_for > patience and rate_pps < squeezed_pps
        if queue > 1 and (is_stuck or rate_pps < NEAR_CLAIM * self.claim_pps):
            self._competing_at = now
        is_competing = now < self._competing_at + CLAIM_LASTS
        self.is_wary = is_competing or (self._high_for > BRIEF and rate_pps < squeezed_pps)
        is_full = now <= self._queue_seen_at + CALM / 2 + CYCLE_LAGS * lag
        self._remember(queue, rate_pps, is_full and not is_competing, now)
        self.claim_pps = claim_pps if is_competing and self.trains.line_pps else 0.0

    def _time_queue(self, queue: float, patience: float, now: float) -> None:
        """TCP's sawtooth dips now and then."""
        elapsed, self._updated_at = min(now - self._updated_at, patience / 2), now
        if queue > HIGH:
            self._high_for = min(self._high_for + elapsed, patience + BRIEF)
        else:
            self._high_for = max(self._high_for - RELIEF * elapsed, 0)

    def _remember(self, queue: float, rate_pps: float, is_calm: bool, now: float) -> None:
        """What the link has while the line is full, and its queue is under control."""
        if not is_calm or self._high_for > BRIEF:
            self._calm_since = now
        elif now > self._calm_since + CALM and queue <= HIGH:
            self._before_pps = rate_pps
        if queue > 1:
            self._queue_seen_at = now
