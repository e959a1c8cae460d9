"""Whether an estimate of a line's capacity has been borne out. It is for people, not for control.

While a line has room, its estimate runs ahead of its traffic, and may be more than the line
could carry. All that is known then is the most that it has carried. The estimate is the capacity
once traffic has filled it for a while.
"""

import math

FULL, STEADY = 0.75, 2.0  # of the estimate, for so many seconds; one that grows is further ahead
GROWN = 1.25  # times the capacity that was found, beyond which an estimate is a guess again
KEPT = 0.95  # of the capacity, at each look, so that one dip does not replace it


class Gauge:
    def __init__(self) -> None:
        self._found_pps = self._carried_pps = 0.0
        self._short_at = math.inf  # when the rate last fell short

    def add(self, rate_pps: float, estimate_pps: float, now: float) -> None:
        if rate_pps < FULL * estimate_pps or self._short_at > now:
            self._short_at = now
        elif now >= self._short_at + STEADY:
            self._found_pps, self._carried_pps = max(estimate_pps, KEPT * self._found_pps), 0.0
        self._carried_pps = max(self._carried_pps, min(rate_pps, estimate_pps))

    def lower_bound(self, rate_pps: float, estimate_pps: float) -> float | None:
        """None if the estimate is the capacity."""
        if estimate_pps <= GROWN * self._found_pps:
            return None
        return min(max(self._carried_pps, rate_pps), estimate_pps)
