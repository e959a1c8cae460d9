"""What a line carries, from what its reports show.

A line with a queue delivers at its capacity. So while there is a queue, the estimate moves to the
rate that came through, and the link aims a little lower, to drain what is above a set point. While
there is none, the line may carry more: the estimate grows, and faster the longer it meets nothing.
It never passes twice what was delivered, and falls only for cause, so an idle line keeps it.
On a line that stalls, one slow moment says little of the next. There the estimate falls slowly
and comes back after each stall, while a tighter window keeps the queue short in its place.

Loss is congestion only if slowing down cures it. What is still lost after two cuts is taken for the
line's own: they are undone, and only a lasting excess over that cuts again. A cut that helps stays,
and the estimate then grows with care until it is well past that rate. This finds a policer or a
short buffer, which drops without delay, and lets random loss pass.

Others may share the line. Now and then the shaper sends a train of packets back to back, which
leave a queue at the line's whole rate whoever else is in it. That gives this link's share.
- The set point rises as the share falls, so links that all yield to delay end up equal.
- TCP does not yield: it fills the buffer whatever this link does. So when a queue outlasts the
  attempt to drain it, the link keeps nearly half of the line, and leaves TCP the rest.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import cast

from protocol.network.measurement import Observation

FIRST_PPS, LEAST_PPS = 250.0, 32.0  # 1 Mbit/s, and 128 kbit/s
SET_POINT = 0.5  # of the target delay
DRAIN_LOOPS, DEEPEST_CUT = 2.5, 0.5
TRACKING = 0.06  # seconds in which the estimate moves most of the way to what is delivered
SLOW_FALL = 0.15  # seconds more, on the way down, if the line stalls
GROWTH = 0.25  # of the set point: the queue that one loop's growth adds on a full line
LEAST_OPTIMISM, MAX_OPTIMISM = 0.25, 1000.0
KEEPING_UP = 0.9  # a line that delivers this much of what is sent is not shown to be slower
PLATEAU = 1.15
LOSS_CUT, MAX_RANDOM_LOSS, LOSS_MEMORY = 0.92, 0.1, 3000  # the last in packets
STRAY_LOSS, LUMP = 0.008, 200  # a share that is never worth a cut, and packets
FULL_FOR = 1.0  # seconds after a loss
BENEFIT_OF_DOUBT = 0.015  # a share of packets
NOISE, MAX_NOISE = 4, 0.015  # times the jitter, and seconds: what is added to the set point
TRAIN_LIFE = 1.2  # seconds for which a train may support a claim
ERRATIC_JITTER, STALL = 0.0015, 0.015  # seconds
STALL_LOOPS = 2.5  # a queue that goes within so many was a stall, on a line that has them
CLAIM, CLAIM_TIME, STUCK_TIME = 0.46, 10.0, 0.5


@dataclass
class Cut:
    """A slowing down for loss, which is undone if the loss goes on."""

    time: float
    start: int  # the positions of the packets that show it
    end: int
    estimate_pps: float  # before it
    optimism: float
    repeated: bool = False
    packets: int = 0
    lost: int = 0


class LossDetector:
    """A cumulative sum of the losses beyond those that chance explains."""

    def __init__(self) -> None:
        self._calm_lost, self._calm_packets = 0.0, 50.0
        self._surplus = 0.0

    @property
    def random_loss(self) -> float:
        return min(self._calm_lost / self._calm_packets, MAX_RANDOM_LOSS)

    def learn(self, seen: Observation | Cut) -> None:
        """These packets were sent too slowly to have caused their losses."""
        memory = math.exp(-seen.packets / LOSS_MEMORY)
        self._calm_lost = self._calm_lost * memory + seen.lost
        self._calm_packets = self._calm_packets * memory + seen.packets

    def explains(self, cut: Cut) -> bool:
        return cut.lost <= cut.packets * (1.5 * self.random_loss + STRAY_LOSS)

    def is_congested(self, seen: Observation, chance: float) -> bool:
        allowed, limit, before = 1.5 * chance + STRAY_LOSS, 3 + 200 * chance, self._surplus
        # Losses show in lumps, at markers. So what was allowed between two of those is kept.
        surplus = max(before + seen.lost - seen.packets * allowed, -LUMP * allowed)
        sure = surplus > limit and before > 0  # one lump may be a moment's outage
        self._surplus = 0.0 if sure else min(surplus, limit / 2 if before <= 0 else limit)
        return sure


class Estimator:
    def __init__(self, least_pps: float, most_pps: float, delay: float, packets: float) -> None:
        self.rate_pps = self.estimate_pps = most_pps if most_pps < math.inf else FIRST_PPS
        self.congested = self.contended = -math.inf  # when a queue was last seen; was last stuck
        self._drained = self._clear = self._lost_at = self._updated = -math.inf
        self._optimism = MAX_OPTIMISM
        self._trains, self._timed = deque[float](maxlen=3), -math.inf
        self._noise = 0.0
        self.erratic = 0.0  # up to 1, by its jitter
        self._stalls = False  # it delivers in fits and starts, as a radio does
        self._before_queue = self.estimate_pps, self._optimism
        self._loss, self._cut = LossDetector(), cast(Cut | None, None)
        self._plateau = 0.0  # the rate up to which it grows with care, as it has met loss there
        self.configure(least_pps, most_pps, delay, packets)

    def configure(self, least_pps: float, most_pps: float, delay: float, packets: float) -> None:
        """The queue to keep is set by the target `delay`, but is at least so many `packets`."""
        self._least, self._most = min(max(least_pps, LEAST_PPS), most_pps), most_pps
        self._target, self._packets = delay, packets
        self._bound(self.rate_pps)

    @property
    def share(self) -> float:
        """Of the line, which others may use too."""
        return min(self.estimate_pps / min(self._trains), 1) if self._trains else 1.0

    @property
    def set_point(self) -> float:
        delay = SET_POINT * self._target / math.sqrt(max(self.share, 0.25))
        return max(delay, self._packets / self.estimate_pps) + self._noise

    def is_contended(self, now: float) -> bool:
        return now < self.contended + CLAIM_TIME

    def on_train(self, rate_pps: float, now: float) -> None:
        self._trains.append(rate_pps)
        self._timed = now

    def update(self, seen: Observation, sent: int, loop: float, blocked: bool, now: float) -> None:
        """`loop` is how long a new rate takes to show in reports. `blocked` is by the window."""
        elapsed, self._updated = min(now - self._updated, loop), now
        busy = blocked or seen.sent_pps > self.estimate_pps / 3
        self._check_loss(seen, sent, busy, loop, now)
        # What the line loses by chance has used its capacity too.
        seen = seen._replace(delivered_pps=seen.delivered_pps / (1 - self._loss.random_loss))
        self._lost_at = now if seen.lost else self._lost_at
        if now < self._lost_at + FULL_FOR:  # then a rise in the base delay is a buffer that is full
            seen = seen._replace(queue=seen.queue + seen.doubt)
        self._noise = min(NOISE * seen.jitter, MAX_NOISE)
        unevenness = max(seen.jitter - 0.5 / self.estimate_pps, 0)  # beyond that of whole packets
        is_shared = self.is_contended(now) and self.share < 0.7  # then others make it uneven
        self.erratic = 0.0 if is_shared else min(unevenness / ERRATIC_JITTER, 1) ** 2
        self._stalls = seen.stall > STALL + 2 / self.estimate_pps and not is_shared
        excess = seen.queue - self.set_point
        # A trickle can see a long queue, but has too few packets in it to be the cause.
        if excess > 0 and (busy or seen.queue * seen.sent_pps > self.set_point * self.estimate_pps):
            self._on_queue(seen, blocked, elapsed, loop, now)
        else:
            was_brief = self.congested > self._clear > now - STALL_LOOPS * loop
            if was_brief and self._stalls and not self._cut:
                self.estimate_pps = max(self.estimate_pps, self._before_queue[0])
                self._optimism = max(self._optimism, self._before_queue[1])
            self._drained, self._clear, excess = now, now, 0.0
            if not self._cut:
                self._grow(seen, busy, elapsed, loop)
            self._before_queue = self.estimate_pps, self._optimism
        floor = 0.0
        if seen.delivered_pps < seen.sent_pps * 0.6:  # the line has changed since they were sent
            self._trains.clear()
        if (
            self.is_contended(now)
            and len(self._trains) > 1
            and now < self._timed + TRAIN_LIFE + loop
        ):
            floor = min(CLAIM * min(self._trains), 2 * max(seen.delivered_pps, self.rate_pps))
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
        least = 1.0 if self._stalls else LEAST_OPTIMISM
        self._optimism = max(min(self._optimism, MAX_OPTIMISM) / 16 ** (elapsed / loop), least)
        if seen.queue > 2 * self.set_point:
            self._optimism = least
        delivered, draining = seen.delivered_pps, seen.sent_pps < KEEPING_UP * self.estimate_pps
        if delivered and (
            blocked
            or not draining
            or delivered < KEEPING_UP * seen.sent_pps
            or delivered > self.estimate_pps
        ):
            tracking = TRACKING + SLOW_FALL * (self._stalls and delivered < self.estimate_pps)
            self.estimate_pps += (delivered - self.estimate_pps) * -math.expm1(-elapsed / tracking)
        if seen.queue < 2 * self.set_point:
            self._drained = now
        elif now > self._drained + STUCK_TIME + DRAIN_LOOPS * loop:
            if not self.is_contended(now):
                self._trains.clear()  # they may be of a line that has since fallen
            self.contended = now

    def _grow(self, seen: Observation, busy: bool, elapsed: float, loop: float) -> None:
        headroom = 1 - seen.queue / self.set_point
        if headroom > 0.5 and busy:
            self._optimism = min(self._optimism * 2 ** (elapsed / loop), MAX_OPTIMISM)
        if self.estimate_pps < self._plateau:
            self._optimism = min(self._optimism, 1)
        per_loop = min(
            GROWTH * self.set_point / loop * max(self._optimism, 1) * max(headroom, 0), 3
        )
        grown = self.estimate_pps * (1 + per_loop) ** (elapsed / loop)
        self.estimate_pps = max(min(grown, 2 * seen.delivered_pps), self.estimate_pps)

    def _check_loss(
        self, seen: Observation, sent: int, busy: bool, loop: float, now: float
    ) -> None:
        position, cut, chance = seen.arrivals[-1].position, self._cut, self._loss.random_loss
        if not seen.delivered_pps or (cut and position - seen.packets < cut.start):
            return
        if cut:
            cut.packets, cut.lost = cut.packets + seen.packets, cut.lost + seen.lost
            if cut.lost > 2 * MAX_RANDOM_LOSS * cut.packets + 8:
                self._cut_for_loss(seen, sent, loop, now)
            elif position >= cut.end and (cut.repeated or self._loss.explains(cut)):
                self._judge(cut)
            elif position >= cut.end:  # a policer's burst may have hidden how slow it is
                again = self._cut_for_loss(seen, sent, loop, now)
                again.estimate_pps, again.optimism, again.repeated = (
                    cut.estimate_pps,
                    cut.optimism,
                    True,
                )
            return
        if not busy:
            self._loss.learn(seen)
        if self.estimate_pps >= self._most:  # it takes more to doubt what the file says
            chance = max(chance, BENEFIT_OF_DOUBT)
        if self._loss.is_congested(seen, chance if busy else MAX_RANDOM_LOSS):
            self._cut_for_loss(seen, sent, loop, now)

    def _cut_for_loss(self, seen: Observation, sent: int, loop: float, now: float) -> Cut:
        carried = min(seen.delivered_pps, self.estimate_pps)
        # Losses show only at the next marker, so those of the old rate come a little late.
        start = sent + int(0.05 * carried)
        end = start + int(max(2 * loop * carried, 100))
        self._cut = Cut(now, start, end, self.estimate_pps, self._optimism)
        self.estimate_pps, self._optimism = LOSS_CUT * carried, LEAST_OPTIMISM
        self._plateau = PLATEAU * carried
        # More than TCP causes, so the line has no room for a claim.
        if self.share > CLAIM / 2 and seen.delivered_pps < 0.75 * seen.sent_pps:
            self.contended, self._drained = -math.inf, now
        return self._cut

    def _judge(self, cut: Cut) -> None:
        self._cut = None
        self._loss.learn(cut)
        if 0.005 < cut.lost / cut.packets < MAX_RANDOM_LOSS and self.congested < cut.time:
            self.estimate_pps, self._optimism, self._plateau = cut.estimate_pps, cut.optimism, 0.0
