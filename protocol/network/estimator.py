"""What a line carries, from what its reports show.

A line with a queue delivers at its capacity. So while there is a queue, the estimate moves to the
rate that came through, and the link aims a little lower, to drain what is above a set point. While
there is none, the line may carry more: the estimate grows, and faster the longer it meets nothing.
It never passes twice what was delivered, and falls only for cause, so an idle line keeps it.

Loss is congestion only if slowing down cures it. What is still lost just after a cut is taken for
the line's own, and only a lasting excess over that cuts again. That finds a policer or a short
buffer, which drops without delay, and lets random loss pass.

Others may share the line. Now and then the shaper sends a train of packets back to back, which
leave a queue at the line's whole rate whoever else is in it. That gives this link's share.
- The set point rises as the share falls, so links that all yield to delay end up equal.
- TCP does not yield: it fills the buffer whatever this link does. So when a queue outlasts the
  attempt to drain it, the link keeps nearly half of the line, and leaves TCP the rest.
"""

import math
from collections import deque

from protocol.network.measurement import Observation

FIRST_PPS, LEAST_PPS = 250.0, 32.0  # 1 Mbit/s, and 128 kbit/s
SET_POINT, SET_POINT_PACKETS = 0.5, 0.75  # of the target delay; on a slow line, packets
DRAIN_LOOPS, DEEPEST_CUT = 2.5, 0.5
TRACKING = 0.06  # seconds in which the estimate moves most of the way to what is delivered
GROWTH = 0.25  # of the set point: the queue that one loop's growth adds on a full line
LEAST_OPTIMISM, MAX_OPTIMISM = 0.25, 1000.0
KEEPING_UP = 0.9  # a line that delivers this much of what is sent is not shown to be slower
LOSS_CUT, MAX_RANDOM_LOSS, LOSS_MEMORY = 0.92, 0.1, 3000  # the last in packets
NOISE, MAX_NOISE = 4, 0.03  # times the jitter, and seconds: what is added to the set point
TRAIN_LIFE = 1.2  # seconds for which a train may support a claim
CLAIM, CLAIM_TIME, STUCK_TIME = 0.46, 10.0, 0.5


class LossDetector:
    """A cumulative sum of the losses beyond those that chance explains."""

    def __init__(self) -> None:
        self._calm_lost, self._calm_packets = 0.0, 50.0
        self._lost = self._packets = 0

    @property
    def random_loss(self) -> float:
        return min(self._calm_lost / self._calm_packets, MAX_RANDOM_LOSS)

    def learn(self, seen: Observation) -> None:
        """These packets were sent too slowly to have caused their losses."""
        memory = math.exp(-seen.packets / LOSS_MEMORY)
        self._calm_lost = self._calm_lost * memory + seen.lost
        self._calm_packets = self._calm_packets * memory + seen.packets

    def excess(self, seen: Observation, chance: float) -> float:
        """The share of packets that congestion has taken, once that is sure. Until then, zero."""
        self._lost, self._packets = self._lost + seen.lost, self._packets + seen.packets
        surplus = self._lost - self._packets * (1.5 * chance + 0.003)
        sure = surplus > 3 + 200 * chance
        share = min(self._lost / self._packets - chance, 1) if sure else 0.0
        if sure or surplus <= 0:
            self._lost = self._packets = 0
        return share


class Estimator:
    def __init__(self, least_pps: float, most_pps: float, target_delay: float) -> None:
        self.rate_pps = self.estimate_pps = most_pps if most_pps < math.inf else FIRST_PPS
        self.congested = self.contended = -math.inf  # when a queue was last seen; was last stuck
        self._drained = self._updated = -math.inf
        self._optimism = MAX_OPTIMISM
        self._trains, self._timed = deque[float](maxlen=3), -math.inf
        self._noise = 0.0
        self._loss, self._cut_at, self._calm_until = LossDetector(), 0, 0
        self.configure(least_pps, most_pps, target_delay)

    def configure(self, least_pps: float, most_pps: float, target_delay: float) -> None:
        self._least, self._most = min(max(least_pps, LEAST_PPS), most_pps), most_pps
        self._target = target_delay
        self._bound(self.rate_pps)

    @property
    def share(self) -> float:
        """Of the line, which others may use too."""
        return min(self.estimate_pps / min(self._trains), 1) if self._trains else 1.0

    @property
    def set_point(self) -> float:
        delay = SET_POINT * self._target / math.sqrt(max(self.share, 0.25))
        return max(delay, SET_POINT_PACKETS / self.estimate_pps) + self._noise

    def is_contended(self, now: float) -> bool:
        return now < self.contended + CLAIM_TIME

    def on_train(self, rate_pps: float, now: float) -> None:
        self._trains.append(rate_pps)
        self._timed = now

    def update(self, seen: Observation, sent: int, loop: float, blocked: bool, now: float) -> None:
        """`loop` is how long a new rate takes to show in reports. `blocked` is by the window."""
        elapsed, self._updated = min(now - self._updated, loop), now
        busy = blocked or seen.sent_pps > self.estimate_pps / 3
        calm = self._check_loss(seen, sent, busy, loop, now)
        # Packets that queue behind each other differ by one packet's time, which is no jitter.
        self._noise = min(NOISE * max(seen.jitter - 1 / self.estimate_pps, 0), MAX_NOISE)
        excess = seen.queue - self.set_point
        # A trickle can see a long queue, but has too few packets in it to be the cause.
        if excess > 0 and (busy or seen.queue * seen.sent_pps > self.set_point * self.estimate_pps):
            self._on_queue(seen, blocked, elapsed, loop, now)
        else:
            self._drained, excess = now, 0.0
            if not calm:
                self._grow(seen, elapsed, loop)
        floor = 0.0
        if seen.passed_pps < seen.sent_pps * 0.6:  # the line has changed since they were sent
            self._trains.clear()
        if (
            self.is_contended(now)
            and len(self._trains) > 1
            and now < self._timed + TRAIN_LIFE + loop
        ):
            floor = min(CLAIM * min(self._trains), 2 * max(seen.passed_pps, self.rate_pps))
            self.estimate_pps = max(self.estimate_pps, floor)
            if self.share < 0.6:
                self.contended = now
        self._bound(
            max(self.estimate_pps * max(1 - excess / (DRAIN_LOOPS * loop), DEEPEST_CUT), floor)
        )

    def _bound(self, rate_pps: float) -> None:
        self.estimate_pps = min(max(self.estimate_pps, self._least), self._most)
        self.rate_pps = min(max(rate_pps, self._least), self._most)

    def _on_queue(
        self, seen: Observation, blocked: bool, elapsed: float, loop: float, now: float
    ) -> None:
        self.congested = now
        self._optimism = max(
            min(self._optimism, MAX_OPTIMISM) / 16 ** (elapsed / loop), LEAST_OPTIMISM
        )
        if seen.queue > 2 * self.set_point:
            self._optimism = LEAST_OPTIMISM
        passed, draining = seen.passed_pps, seen.sent_pps < KEEPING_UP * self.estimate_pps
        if passed and (
            blocked
            or not draining
            or passed < KEEPING_UP * seen.sent_pps
            or passed > self.estimate_pps
        ):
            self.estimate_pps += (passed - self.estimate_pps) * -math.expm1(-elapsed / TRACKING)
        if seen.queue < 2 * self.set_point:
            self._drained = now
        elif now > self._drained + STUCK_TIME + DRAIN_LOOPS * loop:
            if not self.is_contended(now):
                self._trains.clear()  # they may be of a line that has since fallen
            self.contended = now

    def _grow(self, seen: Observation, elapsed: float, loop: float) -> None:
        headroom = 1 - seen.queue / self.set_point
        if headroom > 0.5:
            self._optimism = min(self._optimism * 2 ** (elapsed / loop), MAX_OPTIMISM)
        per_loop = min(
            GROWTH * self.set_point / loop * max(self._optimism, 1) * max(headroom, 0), 3
        )
        grown = self.estimate_pps * (1 + per_loop) ** (elapsed / loop)
        self.estimate_pps = max(min(grown, 2 * seen.passed_pps), self.estimate_pps)

    def _check_loss(
        self, seen: Observation, sent: int, busy: bool, loop: float, now: float
    ) -> bool:
        """Returns whether the rate is to be held, after a cut."""
        position = seen.arrivals[-1].position
        if position - seen.packets < self._cut_at or not seen.passed_pps:
            return position < self._calm_until
        if position < self._calm_until or not busy:
            self._loss.learn(seen)
        if excess := self._loss.excess(seen, self._loss.random_loss if busy else MAX_RANDOM_LOSS):
            delivered = min(seen.passed_pps, self.estimate_pps) * (1 - excess)
            self.estimate_pps, self._optimism = LOSS_CUT * delivered, LEAST_OPTIMISM
            # Losses show only at the next marker, so those of the old rate come a little late.
            self._cut_at = sent + int(0.05 * delivered)
            self._calm_until = self._cut_at + int(max(2 * loop * delivered, 100))
            if (
                excess > MAX_RANDOM_LOSS
            ):  # more than TCP causes, so the line has no room for a claim
                self.contended, self._drained = -math.inf, now
        return position < self._calm_until
