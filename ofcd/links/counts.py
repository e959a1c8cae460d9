"""What is on one direction of a link, counted for people.

A flow's probes tell what its source has sent. Less of that is on this link if some was lost or
dropped on the way, or took another path. So the data is counted too, and the flows' rates are
scaled down to it.
"""

from protocol.line.windowed import STATUS_MEMORY, Tally, weight

ALIKE = 0.95  # the two measures are of different moments, so they never quite agree


class Counts:
    def __init__(self, now: float) -> None:
        self.data, self.protocol = Tally(now), Tally(now)  # the first leaves out repairs
        self.scale, self._told_pps, self._tallied = 1.0, 0.0, now

    def tally(self, told_pps: float, now: float) -> None:
        """The flows say that they send so much."""
        self.data.smooth(now)
        self.protocol.smooth(now)
        self._told_pps += weight(now - self._tallied, STATUS_MEMORY) * (told_pps - self._told_pps)
        is_less = told_pps and self.data.rate_pps < ALIKE * self._told_pps
        self.scale, self._tallied = self.data.rate_pps / self._told_pps if is_less else 1.0, now
