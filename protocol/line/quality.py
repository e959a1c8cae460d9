"""What a line is like when it is empty, which is what routes go by.

Traffic lengthens the queue of the line that it takes, and must not thereby drive itself away.
"""

import math

from protocol.line.delay import BASE_MEMORY
from protocol.line.logs import Feedback
from protocol.line.windowed import WindowedMin, weight
from protocol.network.routes import length_of

LOSS_PACKETS = 300  # which a call sends in six seconds, and which tell 5% from 3%
LOSS_SECONDS = 120.0  # a line that was left for its loss carries few packets, but may have mended
PRIOR = 20  # packets that are assumed unharmed, so that one early loss says little


class Quality:
    def __init__(self) -> None:
        self._round_trip, self._round_trips = math.inf, WindowedMin()
        self._lost, self._carried, self._updated_at = 0.0, 0.0, -math.inf

    def update(self, news: Feedback, is_outage: bool, now: float) -> None:
        if news.timed:
            self._round_trip = self._round_trips.add(news.round_trip, now, BASE_MEMORY)
        if not is_outage:
            kept = 1 - weight(news.packets, LOSS_PACKETS)
            kept *= 1 - weight(max(now - self._updated_at, 0), LOSS_SECONDS)
            self._lost = kept * self._lost + news.lost
            self._carried, self._updated_at = kept * self._carried + news.packets, now

    @property
    def loss(self) -> float:
        return self._lost / (self._carried + PRIOR)

    @property
    def length(self) -> float:
        """In seconds. It is infinite until the line has been timed."""
        return length_of(self._round_trip / 2, self.loss)
