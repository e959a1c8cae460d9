"""Following delay: the queue in a line, and how long news of a packet takes to come back.

The least one-way delay of the last few seconds is taken for that of an empty line, and the rest
is queue. So the offset between the two clocks cancels, their drift has no time to add up, a new
route is accepted soon, and the way back plays no part.
"""

import math

from protocol.line.logs import Feedback
from protocol.line.windowed import WindowedMax, WindowedMin

BASE_MEMORY = 3.0  # seconds: longer than the gap between pulses, and no longer, for a new route
# A marker that overtakes data has that data taken for later packets, which then seem to have come
# very fast. So a large fall of the base is believed only when it has outlasted the next marker.
LARGE_FALL, FALL_LASTS = 0.01, 0.3  # seconds
GAIN = 1 / 8  # for the feedback delay, as RFC 6298 has it for a round trip
LATE_BY, LONGEST_GAP = 0.05, 0.25  # seconds: a longer gap between reports is a stall or a lull


class Delay:
    def __init__(self) -> None:
        self.queue = 0.0  # seconds
        self.worst = math.inf  # the longest one-way delay of late, with the clocks' offset
        self._base, self._bases = math.inf, WindowedMin()
        self._lasting, self._worst = WindowedMax(), WindowedMax()

    def update(self, news: Feedback, now: float) -> None:
        delays = [arrival.delay for arrival in news.timed]
        lasting = self._lasting.add(least := min(delays), now, FALL_LASTS)
        if least < self._base - LARGE_FALL:
            least = min(lasting, self._base)
        self._base = self._bases.add(least, now, BASE_MEMORY)
        # Noise only adds to a delay, so the least of the latest few is the nearest to the truth.
        self.queue = max(min(delays[len(delays) // 2 :]) - self._base, 0)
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
