"""Telling congestion from random loss.

A policer or a short buffer drops packets without delaying any, so loss may be the only sign that
a line is full. But a radio loses packets at any rate. The difference is that slowing down cures
congestion. So:

1. A cumulative sum (Page's CUSUM) adds up the losses beyond those that chance explains. When it
   passes its threshold, the rate that came through is noted as the line's limit.
2. What is lost while the link sends below that limit is the line's own, and sets the chance.
3. If a new link loses about as much there as before, its first limit was none, and is dropped.
4. A limit that the link has not met again for a while is forgotten.

The far end learns of losses only when a marker arrives, so they come in batches. An outage is one
large batch, and congestion is many in a row. Each batch therefore adds only so much to the sum.
"""

import math

from protocol.line.delivery import Delivery
from protocol.line.logs import MARKER_GAP, MARKER_PACKETS, RESOLUTION, Arrival, Feedback
from protocol.line.windowed import weight

MAX_CHANCE = 0.1  # more loss than this is always taken for congestion
MARGIN, STRAY = 1.4, 0.006  # times the chance, and a share more, are allowed: chance varies
THRESHOLD, THRESHOLD_PER_CHANCE = 2.4, 230  # packets; more chance gives longer runs of bad luck
BATCHES = 2.5  # it takes more than so many to pass the threshold
BATCH_SPAN = 2  # gaps between markers: the most that a batch reaches back, as one may be lost
CHANCE_MEMORY, PRIOR = 3000, 60  # packets: enough to tell 1% from 2%; and those assumed unharmed
RECENT_MEMORY = 2000  # packets, whose loss bounds the chance; fewer would often lose too little
# Packets lost below a limit, and a part of the rate of loss that set it: these refute that limit.
REFUTING, SAME_LOSS = 8, 0.4
LIMIT_LIFE = 5.0  # seconds: by then a cautious link has met a real limit again


class Loss:
    def __init__(self) -> None:
        self.limit_pps = 0.0  # zero if loss has shown none
        self._calm_lost, self._calm_packets, self._recent = 0.0, float(PRIOR), MAX_CHANCE
        self._sum, self._run_lost = 0.0, 0  # the run lasts while the sum is positive
        self._run_start = self._last_batch = Arrival(0, 0, 0)
        self._cut_at = -math.inf
        self._run_loss = 0.0  # the share that was lost in the run which set the limit
        self._trial = math.inf, 0, 0  # that share, and the losses and packets since, below it

    @property
    def chance(self) -> float:
        return min(self._calm_lost / self._calm_packets, MAX_CHANCE)

    def update(
        self, news: Feedback, delivery: Delivery, least_chance: float, now: float, lag: float = 0.0
    ) -> bool:
        """Returns whether the line is congested, and so has a new limit.

        Losses at the old rate are still reported with packets that leave up to `lag` after a cut.
        """
        if news.arrivals[0].sent < self._cut_at + lag or not delivery.delivered_pps:
            return False  # they left at the old rate
        self._learn(news, delivery.sent_pps < self.limit_pps)
        if now > self._cut_at + LIMIT_LIFE:
            self.limit_pps = 0.0
        chance = max(self.chance, least_chance)
        if not (news.lost and self._add_batch(news, chance, delivery.sent_pps)):
            return False
        first, last = self._run_start, self._last_batch
        packets, seconds = last.position - first.position, last.arrived - first.arrived
        carried_pps = max(packets - self._run_lost, 1) / max(seconds, RESOLUTION)
        self._run_loss = self._run_lost / max(packets, 1)
        self.limit_pps, self._sum, self._cut_at = carried_pps / (1 - self.chance), 0.0, now
        return True

    def doubt_limit(self) -> None:
        """Nothing else has shown that the line is full."""
        self._trial = self._run_loss, 0, 0

    def refute_limit(self) -> bool:
        """Drop a doubted limit, if slowing down has not helped. Returns whether it is gone."""
        suspect, lost, packets = self._trial
        if lost < REFUTING or not SAME_LOSS * suspect < lost / packets < MAX_CHANCE:
            return False
        self.limit_pps, self._trial = 0.0, (math.inf, 0, 0)
        return True

    def _learn(self, news: Feedback, is_calm: bool) -> None:
        if is_calm:
            suspect, lost, packets = self._trial
            self._trial = suspect, lost + news.lost, packets + news.packets
            kept = 1 - weight(news.packets, CHANCE_MEMORY)
            self._calm_lost = kept * self._calm_lost + news.lost
            self._calm_packets = kept * self._calm_packets + news.packets
        gain = weight(news.packets, RECENT_MEMORY)
        self._recent += gain * (news.lost / news.packets - self._recent)
        self._calm_lost = min(self._calm_lost, MARGIN * self._recent * self._calm_packets)

    def _add_batch(self, news: Feedback, chance: float, sent_pps: float) -> bool:
        """Returns whether the sum has passed its threshold."""
        allowed, threshold = MARGIN * chance + STRAY, THRESHOLD + THRESHOLD_PER_CHANCE * chance
        since = news.arrivals[-1].position - self._last_batch.position
        # The batch is of the latest packets. Any before those came whole, and lower the sum.
        batch = min(since, news.packets + BATCH_SPAN * max(MARKER_PACKETS, MARKER_GAP * sent_pps))
        excess = min(news.lost - allowed * batch, threshold / BATCHES) - allowed * (since - batch)
        was_rising, self._sum = self._sum > 0, max(self._sum + excess, 0)
        self._last_batch, self._run_lost = news.arrivals[-1], self._run_lost + news.lost
        if not (was_rising and self._sum):
            self._run_start, self._run_lost = self._last_batch, 0
        return self._sum > threshold
