"""Following delay: the queue in a line, and how long news of a packet takes to come back.

The least one-way delay of the last few seconds is taken for that of an empty line, and the rest
is queue. So the offset between the two clocks cancels, their drift has no time to add up, a new
route is accepted soon, and the way back plays no part.

A real queue shortens when the link slows down. So a delay that stays flat meanwhile is that of a
longer route, and becomes the base at once.
"""

import math

from protocol.line.logs import Feedback
from protocol.line.windowed import WindowedMax, WindowedMin

BASE_MEMORY = 3.0  # seconds: longer than the gap between pulses, and no longer, for a new route
# Lines that share a queue are seldom all empty at once, so they are compared by an older base.
EMPTY_MEMORY = 12.0  # seconds more, in which clocks drift by less than a set point
DRAINS = 2  # times the queue, more: it drains in so long at half the line's rate
# A marker that overtakes data has that data taken for later packets, which then seem to have come
# very fast. So a fall of the base is believed only when it has outlasted the next marker, unless it
# is small and the line keeps its order.
LARGE_FALL, FALL_LASTS = 0.01, 0.3  # seconds
STANDING, MAX_STANDING = 4, 0.1  # times the jitter, and seconds: about one of Wi-Fi's turns
FLAT, FLAT_FOR = 0.002, 0.3  # seconds: a queue that others share moves by more in so long
SLOWED = 0.9  # of the rate, which would by then have drained many times `FLAT`
GAIN = 1 / 8  # for the feedback delay, as RFC 6298 has it for a round trip
LATE_BY, LONGEST_GAP = 0.05, 0.25  # seconds: a longer gap between reports is a stall or a lull


class Delay:
    def __init__(self) -> None:
        self.whole = self.queue = 0.0  # seconds: with the queues of access lines, and without
        self.reorders = False  # of late
        self.worst = math.inf  # the longest one-way delay of late, with the clocks' offset
        self.base, self._bases = math.inf, WindowedMin()
        self.empty, self._empties = math.inf, WindowedMin()
        self._lasting, self._reorders = WindowedMax(), WindowedMax()
        self._standing, self._worst = WindowedMin(), WindowedMax()
        self._flat = math.inf, 0.0, 0.0  # a delay, since when it has held, and the rate sent then

    def update(
        self, news: Feedback, sent_pps: float, jitter: float, shared: float, now: float
    ) -> None:
        """Access lines account for `shared` seconds of the queue."""
        delays = [arrival.delay for arrival in news.timed]
        lasting = self._lasting.add(least := min(delays), now, FALL_LASTS)
        self.reorders = bool(self._reorders.add(news.is_reordered, now, BASE_MEMORY))
        if least < self.base - LARGE_FALL * (not self.reorders):
            least = min(lasting, self.base)
        # Noise only adds to a delay, so the least of the latest few is the nearest to the truth.
        latest, (flat, since, first_pps) = min(delays[len(delays) // 2 :]), self._flat
        if abs(latest - flat) > FLAT or news.lost:  # a full buffer is flat too, but drops packets
            self._flat = latest, now, sent_pps
        elif now > since + FLAT_FOR and sent_pps < SLOWED * first_pps and self.queue > 2 * FLAT:
            self._bases = WindowedMin()
        self.base = self._bases.add(least, now, BASE_MEMORY + DRAINS * self.whole)
        self.empty = self._empties.add(self.base, now, EMPTY_MEMORY)
        standing = self._standing.add(latest, now, min(STANDING * jitter, MAX_STANDING))
        self.whole = max(standing - self.base, 0)
        self.queue = max(self.whole - shared, 0)
        self.worst = self._worst.add(delays[-1], now, BASE_MEMORY)


class FeedbackDelay:
    """A round trip, and the gap between reports."""

    def __init__(self) -> None:
        self.seconds, self.spread = 0.1, 0.05  # a guess, until the first report
        self._reported_at = -math.inf

    def update(self, round_trip: float, now: float) -> None:
        gap = min(max(now - self._reported_at, 0), self.seconds + LATE_BY, LONGEST_GAP)
        error = round_trip + gap - self.seconds
        self.spread += GAIN * (abs(error) - self.spread)
        self.seconds += error if self._reported_at == -math.inf else GAIN * error
        self._reported_at = now
