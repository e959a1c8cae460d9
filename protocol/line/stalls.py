"""Riding out stalls: how unevenly a line delivers, whatever is sent on it.

An empty line keeps the gaps at which packets left, and a full one spaces them at its own rate.
What fits neither is the line's doing. Small errors are jitter, and long ones are stalls.

Stalls are summed up by their mean residual time, as in the Pollaczek-Khinchine formula: how long
a packet that is sent at a random moment waits for a stall to end.

    residual = (sum of the squares of the stalls) / (2 x the time observed)

It is near zero on a wire, a few milliseconds on a cellular line, and about 10 ms on one that
stalls several times a second.
"""

import math
from itertools import pairwise

from protocol.line.delivery import Delivery
from protocol.line.logs import Arrival, Feedback
from protocol.line.windowed import WindowedMax

JITTER_MEMORY, WORST_MEMORY = 0.4, 3.0  # seconds: for its mean, and for the worst of those means
MAX_JITTER, MAX_GAIN = 0.03, 0.25  # for one sample, which is not to pass for lasting jitter
GRAIN = 0.5  # of a packet's time, which it waits on average behind the one being served
SHORTEST_STALL = 0.012  # seconds: a turn on Wi-Fi or cable is shorter
LONGEST_STALL = 0.15  # seconds: no queue worth keeping would bridge more
STALL_MEMORY = 4.0  # seconds, which hold a dozen stalls if they are frequent
# A line is mostly erratic once it has so much of either. Both are a cellular line's at its calmest.
ERRATIC_JITTER, ERRATIC_RESIDUAL = 0.002, 0.002  # seconds


class Stalls:
    def __init__(self, trust: float = 1.0) -> None:
        """`trust` is the part of the samples' jitter that is taken for the line's."""
        self._trust = trust
        self.jitter = self.residual = 0.0  # seconds
        self._jitter, self._worst, self._last = 0.0, WindowedMax(), list[Arrival]()

    def update(self, news: Feedback, delivery: Delivery, now: float) -> None:
        # Until a marker shows a loss, arrivals are taken for earlier packets, so gaps mislead.
        for one, other in pairwise([] if news.lost else self._last + news.timed):
            left, came = other.sent - one.sent, other.arrived - one.arrived
            error = abs(came - left)
            if rate := delivery.delivered_pps:
                error = min(error, abs(came - (other.position - one.position) / rate))
            gain = min(left / JITTER_MEMORY, MAX_GAIN)
            self._jitter += gain * (min(error, MAX_JITTER) - self._jitter)
            self.residual *= math.exp(-min(max(came, 0), LONGEST_STALL) / STALL_MEMORY)
            if came > 2 * left:  # a queue that only grows does not stretch a gap so far
                stall = min(max(error - SHORTEST_STALL, 0), LONGEST_STALL)
                self.residual += stall**2 / (2 * STALL_MEMORY)
        self._last = news.timed[-1:]
        self.jitter = self._trust * self._worst.add(self._jitter, now, WORST_MEMORY)

    def excess_jitter(self, rate_pps: float) -> float:
        """Part of a packet's time of jitter is only the line's graininess."""
        return max(self.jitter - GRAIN / rate_pps, 0)

    def erratic(self, rate_pps: float) -> float:
        """From 0 for a steady line to 1."""
        jitter = self.excess_jitter(rate_pps)
        return -math.expm1(-jitter / ERRATIC_JITTER - self.residual / ERRATIC_RESIDUAL)
