"""Telling congestion from random loss.

A policer or a short buffer drops packets without delaying any, so loss may be the only sign that
a line is full. But a radio loses packets at any rate. The difference is that slowing down cures
congestion. So:

1. A cumulative sum (Page's CUSUM) adds up the losses beyond those that chance explains. When it
   passes its threshold, the rate that came through is noted as the line's limit.
2. What is lost while the link sends below that limit is the line's own, and sets the chance.
3. If that chance turns out to explain the loss which set the limit, the limit is forgotten.
   So is one that the link has not met again for a while.

The far end learns of losses only when a marker arrives, so they come in batches. An outage is one
large batch, and congestion is many in a row. Each batch therefore adds only so much to the sum.
"""

import math

from protocol.line.delivery import Delivery
from protocol.line.logs import RESOLUTION, Arrival, Feedback
from protocol.line.windowed import weight

MAX_CHANCE = 0.1  # more loss than this is always taken for congestion
MARGIN, STRAY = 1.4, 0.006  # times the chance, and a share more, are allowed: chance varies
THRESHOLD, THRESHOLD_PER_CHANCE = 2.4, 230  # packets; more chance gives longer runs of bad luck
BATCHES = 2.5  # it takes more than so many to pass the threshold
CREDIT = 200  # packets whose unused allowance is kept: those between two markers
SUM_MEMORY = 1.2  # seconds, so that a slow line's rare losses do not add up
CHANCE_MEMORY, PRIOR = 3000, 60  # packets: enough to tell 1% from 2%; and those assumed unharmed
RECENT_MEMORY = 500  # packets, for all loss, which the chance cannot exceed by more than `MARGIN`
LIMIT_LIFE = 5.0  # seconds: by then a cautious link has met a real limit again
EXPLAINED = 6  # times the chance: the few losses that trip the sum may be so much bad luck


class Loss:
    def __init__(self) -> None:
        self.limit_pps = 0.0  # zero if loss has shown none
        self._calm_lost, self._calm_packets, self._recent = 0.0, float(PRIOR), MAX_CHANCE
        self._sum, self._summed_at = 0.0, -math.inf
        self._run_start, self._run_lost = Arrival(0, 0, 0), 0  # since the sum has been positive
        self._cause, self._cut_at = 0.0, -math.inf  # the share of packets lost then, and when

    @property
    def chance(self) -> float:
        return min(self._calm_lost / self._calm_packets, MAX_CHANCE)

    @property
    def is_suspected(self) -> bool:
        """Whether a second batch has added to the sum."""
        return self._run_lost > 0

    def update(self, news: Feedback, delivery: Delivery, is_busy: bool, now: float) -> bool:
        """Returns whether the line is congested, and so has a new limit."""
        if news.arrivals[0].sent < self._cut_at or not delivery.delivered_pps:
            return False  # they left at the old rate
        self._learn(news, delivery.sent_pps < self.limit_pps)
        is_explained = self._cause < min(EXPLAINED * self.chance, MARGIN * MAX_CHANCE)
        if is_explained or now > self._cut_at + LIMIT_LIFE:
            self.limit_pps = 0.0
        if not self._is_congested(news, self.chance if is_busy else MAX_CHANCE, now):
            return False
        first, last = self._run_start, news.arrivals[-1]
        packets, seconds = last.position - first.position, last.arrived - first.arrived
        carried_pps = max(packets - self._run_lost, 1) / max(seconds, RESOLUTION)
        self.limit_pps = carried_pps / (1 - self.chance)
        self._cause, self._cut_at = self._run_lost / packets, now
        self._sum, self._run_lost = 0.0, 0
        return True

    def _learn(self, news: Feedback, is_calm: bool) -> None:
        if is_calm:
            kept = 1 - weight(news.packets, CHANCE_MEMORY)
            self._calm_lost = kept * self._calm_lost + news.lost
            self._calm_packets = kept * self._calm_packets + news.packets
        self._recent += weight(news.packets, RECENT_MEMORY) * (
            news.lost / news.packets - self._recent
        )
        self._calm_lost = min(self._calm_lost, MARGIN * self._recent * self._calm_packets)

    def _is_congested(self, news: Feedback, chance: float, now: float) -> bool:
        allowed, threshold = MARGIN * chance + STRAY, THRESHOLD + THRESHOLD_PER_CHANCE * chance
        was_rising = self._sum > 0
        self._sum *= 1 - weight(max(now - self._summed_at, 0), SUM_MEMORY)
        self._sum += min(news.lost - allowed * news.packets, threshold / BATCHES)
        self._sum, self._summed_at = max(self._sum, -CREDIT * allowed), now
        if was_rising and self._sum > 0:
            self._run_lost += news.lost
        else:
            self._run_start, self._run_lost = news.arrivals[-1], 0
        return self._sum > threshold
