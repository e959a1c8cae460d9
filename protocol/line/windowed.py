"""The least, the greatest or the mean of the values of the last few seconds."""

import math
from collections import deque

STATUS_MEMORY = 1.0  # seconds, over which the figures for people are smoothed


class WindowedMin:
    def __init__(self) -> None:
        self._candidates = deque[tuple[float, float]]()

    def add(self, value: float, now: float, memory: float) -> float:
        candidates = self._candidates
        while candidates and candidates[-1][0] >= value:
            candidates.pop()
        candidates.append((value, now))
        while candidates[0][1] < now - memory:
            candidates.popleft()
        return candidates[0][0]


class WindowedMax(WindowedMin):
    def add(self, value: float, now: float, memory: float) -> float:
        return -super().add(-value, now, memory)


def weight(elapsed: float, memory: float) -> float:
    """Of a new sample, in an average that forgets with a time constant of `memory`."""
    return -math.expm1(-elapsed / memory)


class Tally:
    """A count of packets, and its smoothed rate."""

    def __init__(self, now: float) -> None:
        self.packets, self.rate_pps, self._counted = 0, 0.0, (now, 0)

    def smooth(self, now: float) -> None:
        then, before = self._counted
        if now > then:
            rate_pps, self._counted = (self.packets - before) / (now - then), (now, self.packets)
            self.rate_pps += weight(now - then, STATUS_MEMORY) * (rate_pps - self.rate_pps)
            self.rate_pps *= self.rate_pps > 0.01  # or it would never be zero again
