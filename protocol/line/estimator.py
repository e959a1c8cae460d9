"""What a line carries, and how fast to send on it.

The model is one bottleneck of capacity C, with a queue in front. A line with a queue delivers at C,
and a line without one says only that C is at least what it delivered. So the link keeps a short
queue, its set point q*, and learns C from what comes through. With q the queue in seconds, d the
delivered rate, E the estimate of C, and T the loop, which is how long a new rate takes to show:

    q* = SET_POINT x target delay / sqrt(share) + what the line's own unevenness needs       (1)
    while q > q*:   E follows d,  and  rate = E x (1 - (q - q*) / (DRAIN_LOOPS x T))         (2)
    otherwise:      E grows by  gain x GROWTH x (q* - q) / T  each loop,  and  rate = E      (3)
    window = rate x (feedback delay + slack)                                                 (4)

At a gain of 1, (3) adds a part of the missing queue in each loop, so it is stable at any round
trip. The gain rises while no queue is found, and falls when one is. In (1) a link with a small
share of a line keeps a longer queue, so links that share one end up equal.

Each report puts the estimator in one of these modes. The first that applies is taken.

    mode        when                                          estimate            rate
    competing   TCP holds the queue up, and (2) goes too low  at least the claim  the claim
    draining    the queue is above its set point              follows d           by (2)
    idle        too little is sent to show anything           stays               E
    cautious    it is near a rate at which packets were lost  grows slowly        E
    probing     otherwise                                     grows by (3)        E

In any mode, loss that congestion has caused cuts the estimate to just below what came through.

An erratic line, such as a radio's, changes faster than sources can follow. There the window does
the work: it has no slack, the pacer runs ahead of the rate, and the link keeps a small backlog.
So the line is fed when it speeds up, and packets wait in the link's fair queue when it slows down.

The parts each measure one thing: `delay`, `delivery`, `loss`, `stalls` and `rivals`. The constants
are tuned on half of the lines of `benchmarks/population.py`, and judged on the other half.
"""

import math
from enum import StrEnum

from protocol.line.delay import Delay, FeedbackDelay
from protocol.line.delivery import Delivery
from protocol.line.logs import REPORT_GAP, Feedback
from protocol.line.loss import MAX_CHANCE, STRAY, Loss
from protocol.line.pacer import FULL_BURST, SHALLOW_BURST, Pulse
from protocol.line.rivals import NEAR_CLAIM, SHORTEST_TRAIN, Rivals
from protocol.line.stalls import Stalls
from protocol.line.windowed import weight
from protocol.wire.advice import NO_VERDICT, Verdict

FIRST_PPS = 250.0  # 1 Mbit/s, which few lines lack
LEAST_PPS = 32.0  # 128 kbit/s: below that, probes and hellos would leave nothing for data
SOURCE_LAG = 0.04  # seconds, beyond a round trip, until sources have taken up a new price
BUSY = 1 / 3  # of the estimate: a link that sends less cannot have filled its line

# (1)
SET_POINT = 0.4  # of the target delay, so that the queue's swings stay under the target
LEAST_SHARE = 0.25  # so that the set point at most doubles
JITTERS, MAX_NOISE = 4.5, 0.015  # times the jitter, and seconds: how far noise lifts a measurement
RESIDUALS = 5  # times the stalls' residual: 1 / (1 - 0.8), the queue that keeps a line 80% busy

# (2)
TRACKING = 0.075  # seconds, about the span of one measurement of d
FALL_RESIDUALS = 35  # more on the way down, as one stall says little of the next moment
KEEPING_UP = 0.9  # a line that delivers this much of a lowered rate is not shown to be slower
DRAIN_LOOPS = 2.0  # any quicker, and the rate would overshoot
DEEPEST_CUT = 0.5  # which still drains half a second of queue each second
STUCK, STUCK_LOOPS = 0.5, 2.5  # by then, (2) has drained the link's own queue

# (3)
GROWTH = 0.3  # of the missing queue; the rest allows for what is already on its way
GAIN_UP, GAIN_DOWN = 1.8, 25  # factors for each loop: an empty line is soon filled, but only once
LEAST_GAIN, FIRST_GAIN = 0.25, 1000.0  # below 1, it only delays the next rise
ERRATIC_GAIN = 1.5  # more, where a queue says little of the line's next moment
AHEAD = 1.8  # times what was delivered: the most that growth may reach, as in TCP's slow start
LOSS_CUT = 0.95  # of the limit that loss has shown: low enough to tell if the loss then stops
LOSS_LAGS = 2  # for sources to slow down after such a cut, and for their lines to tell their losses
STATED_CHANCE = 0.015  # of loss, at the file's capacity: it takes more to doubt what that says
BELOW_LIMIT, ABOVE_LIMIT = 0.85, 1.06  # of that limit; by the second, a real one has lost packets
CREEP = 0.04  # of the estimate, in each second there, so that a policer drops under 1%
ERRATIC_CREEP = 0.25  # more, where a limit is soon out of date
EMPTYING = 1.05  # times what is sent: a line that delivers more has a queue, even if none is seen

# (4)
SLACK = 0.05  # seconds, so that a late report does not stop a steady line
STATED_SLACK = 0.25  # seconds, while the file sets the rate and no queue has argued with it
MIN_WINDOW = 7  # packets, which are one report's worth
PACING = 1.03  # of the rate, so that the link's own queue is worked off
ERRATIC_PACING = 0.3  # of the rate, more: a radio's good moments are about so much above its mean
ERRATIC_BACKLOG = 0.03  # seconds, which feed such a moment until the sources have sped up

PULSE_GAP, WARY_PULSE_GAP = 2.0, 0.5  # seconds: as seldom as the base and a claim allow
PULSE_SPREAD = 0.4  # of the gap: enough to part two pulses, and within the base's memory
EMPTY_FOR, LONGEST_DIP = 0.006, 0.3  # seconds: to leave the line empty; and to hold flows back
TRAIN_DIP = 0.04  # seconds, which gather a train that is long enough to time on a fast line


class Mode(StrEnum):
    COMPETING = "competing"
    DRAINING = "draining"
    IDLE = "idle"
    CAUTIOUS = "cautious"
    PROBING = "probing"


class Estimator:
    def __init__(self, first_pps: float, target_delay: float, jitter_trust: float = 1.0) -> None:
        self.mode, self.target_delay = Mode.IDLE, target_delay
        self.rate_pps = self.estimate_pps = first_pps
        self.queue_seen_at = self._updated_at = self._grown_at = self._pulsed_at = -math.inf
        self.delay, self.feedback_delay, self.delivery = Delay(), FeedbackDelay(), Delivery()
        self.loss, self.stalls = Loss(), Stalls(jitter_trust)
        self.rivals = Rivals()
        self.source_lag = 0.0  # seconds that sources take to follow a price, if its owner knows
        self.copies = 0.0  # for each packet; they do not make a trickle a load that loss must cut
        self._growth_gain, self._erratic = FIRST_GAIN, 0.0
        self._least, self._most = LEAST_PPS, math.inf

    def assume(self, capacity_pps: float) -> None:
        self.rate_pps = self.estimate_pps = capacity_pps

    def settle(self, capacity_pps: float) -> None:
        """The line is full at about this rate, so the estimate is to grow slowly from it."""
        self.assume(capacity_pps)
        self._growth_gain = LEAST_GAIN

    def bound(self, least_pps: float, most_pps: float) -> None:
        self._least, self._most = min(max(least_pps, LEAST_PPS), most_pps), most_pps
        self._clamp()

    def _clamp(self) -> None:
        self.rate_pps = min(max(self.rate_pps, self._least), self._most)
        self.estimate_pps = min(max(self.estimate_pps, self._least), self._most)

    @property
    def _share(self) -> float:
        return max(self.rivals.share(self.estimate_pps), LEAST_SHARE)

    @property
    def set_point(self) -> float:
        """Equation (1)."""
        delay = SET_POINT * self.target_delay / math.sqrt(self._share)
        noise = min(JITTERS * self.stalls.jitter, MAX_NOISE)
        return delay + noise + RESIDUALS * self.stalls.residual

    @property
    def _loop(self) -> float:
        """A report's delay, and then half a round trip and a lag for the price to reach sources."""
        seconds = self.feedback_delay.seconds
        return seconds + max(max(seconds - REPORT_GAP, 0) / 2 + SOURCE_LAG, self.source_lag)

    def update(
        self, news: Feedback, was_blocked: bool, now: float, access: Verdict = NO_VERDICT
    ) -> None:
        """`was_blocked` is whether the window has held packets back since the last report.

        What the `access` lines at its ends account for is left to their own estimators.
        """
        elapsed, self._updated_at = min(max(now - self._updated_at, 0), self._loop), now
        if access.is_holding:  # whatever slowed its growth was not this line
            self._growth_gain = FIRST_GAIN
        self.delivery.update(news)
        self.rivals.trains.update(news, self.delivery)
        needed_pps = self.delivery.sent_pps / (1 + self.copies)
        load = 1.0 if was_blocked else min(needed_pps / (BUSY * self.estimate_pps), 1)
        if self.loss.update(
            news._replace(lost=0) if access.is_dropping else news,
            self.delivery,
            self._least_chance(load, now),
            now,
            LOSS_LAGS * self.source_lag,
        ):
            if self._growth_gain > GAIN_DOWN:  # it has long met no queue
                self.loss.doubt_limit()
            self.settle(LOSS_CUT * min(self.loss.limit_pps, self.estimate_pps))
        elif self.loss.refute_limit():
            self._growth_gain = FIRST_GAIN
        if news.timed:  # or else a daemon was held up, and nothing is known of the queue
            self.stalls.update(news, self.delivery, now)
            jitter = self.stalls.excess_jitter(self.estimate_pps)
            self.delay.update(news, self.delivery.sent_pps, jitter, access.queue, now)
            self.mode = self._choose_mode(load)
            if self.mode is Mode.DRAINING:
                self._drain(was_blocked, elapsed, now)
            elif self.mode is Mode.CAUTIOUS:
                creep = CREEP + ERRATIC_CREEP * self._erratic
                self.assume(self.estimate_pps * (1 + creep * elapsed))
            else:
                self._grow(elapsed, now)
            self._compete(news, access.is_competing, now)
        self._clamp()

    @property
    def _served_pps(self) -> float:
        """This is d. What the line loses by chance has used its capacity too."""
        return self.delivery.delivered_pps / (1 - self.loss.chance)

    def _least_chance(self, load: float, now: float) -> float:
        """How much loss is put down to chance, though the line is not known to have so much.

        A trickle is far below C. A rate that grows at the first gain nearly doubles in each loop,
        so once it has passed C it loses more than chance ever explains.
        """
        if load < 1 or (self._growth_gain == FIRST_GAIN and now < self._grown_at + self._loop):
            return MAX_CHANCE
        return STATED_CHANCE if self.estimate_pps >= self._most else 0.0

    def _choose_mode(self, load: float) -> Mode:
        """A trickle can see a queue, but is its cause only if much of it is the trickle's own."""
        if load * self.delay.queue > self.set_point:
            return Mode.DRAINING
        if load < 1:
            return Mode.IDLE
        if BELOW_LIMIT < self.estimate_pps / (self.loss.limit_pps or math.inf) < ABOVE_LIMIT:
            return Mode.CAUTIOUS
        return Mode.PROBING

    def _drain(self, was_blocked: bool, elapsed: float, now: float) -> None:
        """Equation (2)."""
        self.queue_seen_at = now
        served, sent, estimate = self._served_pps, self.delivery.sent_pps, self.estimate_pps
        gain = self._growth_gain / GAIN_DOWN ** (elapsed / self._loop)
        self._growth_gain = max(gain, LEAST_GAIN + ERRATIC_GAIN * self._erratic)
        is_lowered = sent < KEEPING_UP * estimate and not was_blocked
        if served and not (is_lowered and KEEPING_UP * sent <= served <= estimate):
            slower = FALL_RESIDUALS * self.stalls.residual if served < estimate else 0.0
            self.estimate_pps += (served - estimate) * weight(elapsed, TRACKING + slower)
        excess = (self.delay.queue - self.set_point) / (DRAIN_LOOPS * self._loop)
        self.rate_pps = self.estimate_pps * max(1 - excess, DEEPEST_CUT)

    def _grow(self, elapsed: float, now: float) -> None:
        """Equation (3). An idle link delivers too little for `AHEAD` to let it grow."""
        if not self.delay.queue and self.delivery.delivered_pps > EMPTYING * self.delivery.sent_pps:
            self.rate_pps = self.estimate_pps
            return  # the base had a queue in it, as after TCP, and all of that should drain
        loop, served = self._loop, self._served_pps
        missing = max(self.set_point - self.delay.queue, 0)
        if missing > self.delay.queue and self.mode is Mode.PROBING:
            self._growth_gain = min(self._growth_gain * GAIN_UP ** (elapsed / loop), FIRST_GAIN)
        gain = max(self._growth_gain, 1)
        grown = self.estimate_pps * (1 + gain * GROWTH * missing / loop) ** (elapsed / loop)
        if (grown := min(grown, AHEAD * served, self._most)) > self.estimate_pps:
            self.estimate_pps, self._grown_at = grown, now
        if not self.rivals.claim_pps:  # C is at least d
            self.estimate_pps += max(served - self.estimate_pps, 0) * weight(elapsed, TRACKING)
        self.rate_pps = self.estimate_pps

    def _compete(self, news: Feedback, access_competes: bool, now: float) -> None:
        patience = STUCK + STUCK_LOOPS * self._loop
        queue = self.delay.queue / self.set_point
        self.rivals.update(queue, self.rate_pps, patience, self.source_lag, now)
        if self.rate_pps < (claim := self.rivals.claim_pps):
            self.mode, self.rate_pps = Mode.COMPETING, claim
            self.estimate_pps = max(self.estimate_pps, claim)
        # A rival's queue is part of the round trip, and its packets make the line seem uneven.
        is_foreign = access_competes or self.estimate_pps < NEAR_CLAIM * claim
        self._erratic = 0.0 if is_foreign else self.stalls.erratic(self.estimate_pps)
        own_queue = 0.0 if is_foreign else self.delay.whole
        self.feedback_delay.update(max(news.round_trip - own_queue, 0), now)

    # What its line is to do

    @property
    def window(self) -> float:
        """Equation (4), in packets."""
        slack = SLACK * (1 - self._erratic) if self.rate_pps < self._most else STATED_SLACK
        seconds = self.feedback_delay.seconds + self.feedback_delay.spread + slack
        return self.rate_pps * seconds + MIN_WINDOW

    @property
    def pacing_pps(self) -> float:
        gain = 1 if self.mode in (Mode.DRAINING, Mode.COMPETING) else PACING
        return (gain + ERRATIC_PACING * self._erratic) * self.rate_pps

    @property
    def burst(self) -> tuple[float, int]:
        return SHALLOW_BURST if self.loss.limit_pps else FULL_BURST

    @property
    def is_over_limit(self) -> bool:
        """It sends more than loss has shown that the line takes, and the line loses no others."""
        return self.rate_pps > self.loss.limit_pps > 0 and self.loss.chance < STRAY

    @property
    def backlog(self) -> float:
        """The packets that the link should keep in its own queue."""
        return ERRATIC_BACKLOG * self._erratic * self.rate_pps * (self.mode is Mode.PROBING)

    def buffer_packets(self, buffer: float) -> float:
        """The link's queue must also hold what sources send before they hear of a new price."""
        return 2 * buffer * (1 + self._erratic) * self.estimate_pps

    @property
    def report_timeout(self) -> float:
        """How long news of a packet may take, if the line is well."""
        feedback = self.feedback_delay
        return feedback.seconds + 2 * feedback.spread + self.delay.whole + SLACK

    def pulse(
        self, queued: float, now: float, is_asked: bool = False, shift: float = 0.0
    ) -> Pulse | None:
        """If one is due. An access line may ask for trains. A `shift` moves the next one."""
        is_wary = self.rivals.is_wary or is_asked
        gap = WARY_PULSE_GAP if is_wary else PULSE_GAP
        if (self.queue_seen_at < now and not is_asked) or now < self._pulsed_at + gap:
            return None
        self._pulsed_at, half_pps = now + shift * PULSE_SPREAD * gap, self.rate_pps / 2
        if is_asked:  # the access line's price keeps the link well below its own rate
            half_pps = min(half_pps, self.delivery.sent_pps / 2 or half_pps)
        if is_wary:  # the queue is not this link's to empty, so only the train counts
            train = max(self.rivals.trains.packets, math.ceil(half_pps * TRAIN_DIP))
            seconds = min(max(train - queued, 0) / half_pps, LONGEST_DIP)
            return Pulse(half_pps / self.rate_pps, seconds, train)
        # On a shared line the dip is longer, but the train puts back only the link's own part.
        seconds = min(2 * (self.delay.whole + EMPTY_FOR) / self._share, LONGEST_DIP)
        held = half_pps * seconds
        train = math.ceil(max(held * self._share, min(held, SHORTEST_TRAIN)))
        return Pulse(1 / 2, seconds, train)
