"""When packets may leave on a line: a token bucket, a window, and now and then a pulse.

The window bounds what is in the line. When the line stalls, packets then wait in the link's queue,
where flows are kept apart and can be put in order.

In a pulse the line first sends at half its rate, so that its queue empties and its base delay
shows. What it held back then leaves as a train, back to back, which shows the line's whole rate.

A line's pacer may have its uplink's as a parent. A packet then leaves only when both allow it.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from protocol.bucket import Bucket
from protocol.line.logs import SendLog

UNLIMITED_PPS = 1e12  # a bucket cannot count to infinity
BURST = 0.01, 4  # seconds, or at least packets: what may leave at once after a lull
FULL_BURST = 0.003, 2  # the same on a line that is full, whose buffer may be short
SHALLOW_BURST = 0.002, 2  # on one that has shown that it is, by dropping packets
CATCH_UP = 0.01  # seconds: a daemon that is kept from its CPU for so long loses none of its rate
IDLE_AFTER = 0.1  # seconds after a dip: if nothing has asked to leave by then, it held nothing back
DRAIN_TIME = 0.2  # seconds to work off the daemon's own queue: about two turns of a price


def burst_of(rate_pps: float, burst: tuple[float, int] = BURST) -> float:
    return max(burst[0] * rate_pps, burst[1])


def work_off(rate_pps: float, excess: float) -> float:
    """What may be sold of a rate, when so many packets too many wait for the pacer."""
    return max(rate_pps - excess / DRAIN_TIME, rate_pps / 2)


class Pulse(NamedTuple):
    part: float  # of the rate, during the dip
    seconds: float
    train: int  # packets


class Pacer:
    def __init__(self, sends: SendLog, now: float) -> None:
        self.bucket, self.window_end = Bucket(0, 0, now), math.inf
        self.was_blocked = False  # by the window, since its owner last looked
        self.held = 0  # packets that the present pulse holds back
        self.on_train: Callable[[range], None] = lambda positions: None
        self.parent: Pacer | None = None
        self.waiting: dict[Hashable, float] = {}  # of a parent: each link's packets that it holds
        self.may_catch_up = False  # in a burst, for which the line's buffer must have room
        self._due = math.inf  # when the packets that wait could have left
        self._arrears = 0  # tokens for those that are late
        self._sends = sends
        self._rate_pps, self._dip_part, self._dip_end = 0.0, 1.0, math.inf

    def adjust(self, rate_pps: float, burst: float, window: float, now: float) -> None:
        """`burst` and `window` are in packets."""
        if now >= self._dip_end + IDLE_AFTER:
            self._end_pulse(now)
        self._rate_pps, self.window_end = rate_pps, self._sends.reported + window
        self.bucket.adjust(rate_pps * self._dip_part if self.held else rate_pps, burst, now)

    def pulse(self, pulse: Pulse, now: float) -> None:
        self._dip_end, self.held = now + pulse.seconds, pulse.train
        self._dip_part = pulse.part
        self.bucket.adjust(self._rate_pps * self._dip_part, self.bucket.depth, now)
        self.bucket.tokens = min(self.bucket.tokens, 0)

    def has_room(self, packets: int, now: float) -> bool:
        """Whether these may all leave now. They are then charged to the bucket by their sender."""
        if now >= self._dip_end:
            self._end_pulse(now)  # it held nothing back, or this would not be asked
        if self.parent and (self.parent.waiting or not self.parent.has_room(packets, now)):
            return False
        return self.bucket.fill(now) >= packets and self._sends.sent + packets <= self.window_end

    def room(self, now: float) -> int:
        """How many packets the bucket and the window allow, whatever the parent does."""
        tokens = self.bucket.fill(now) + self._catch_up(now)
        return max(int(min(tokens, self.window_end - self._sends.sent)), 0)

    def _catch_up(self, now: float) -> int:
        """The tokens that the bucket has spilt while packets waited for a late daemon."""
        if now > self._due and self.may_catch_up:
            earned = 1 + min(now - self._due, CATCH_UP) * self.bucket.rate
            self._due, self._arrears = math.inf, max(int(earned - self.bucket.depth), 0)
        return self._arrears

    def charge(self, packets: int, now: float) -> None:
        """These leave at once, and what comes after them waits the longer."""
        self.bucket.tokens = self.bucket.fill(now) - packets
        self.charge_parent(packets, now)

    def charge_parent(self, packets: int, now: float) -> None:
        """Nothing refuses what all its lines charge it, so its debt has to have a bound."""
        if self.parent:
            bucket = self.parent.bucket
            bucket.tokens = max(bucket.fill(now) - packets, -DRAIN_TIME * bucket.rate)

    def _end_pulse(self, now: float) -> int:
        held, self.held, self._dip_end = self.held, 0, math.inf
        self.bucket.adjust(self._rate_pps, self.bucket.depth, now)
        return held

    def take(self, packets: int, now: float) -> int:
        """How many of these may leave now."""
        sent = self._sends.sent
        if now >= self._dip_end and (train := min(packets, self._end_pulse(now))):
            self.on_train(range(sent + 1, sent + 1 + train))
            self.charge_parent(train, now)
            self._due = math.inf  # perhaps nothing waits any more
            return train
        if packets > (room := self.window_end - sent):
            packets = max(int(room), 0)
            self.was_blocked |= not packets
        if self.parent and (packets := min(packets, self.room(now))):
            packets = self.parent.take(packets, now)
        late = min(self._catch_up(now), packets)
        self._due, self._arrears = math.inf, self._arrears - late
        return late + self.bucket.take(packets - late, now)

    def ready(self) -> float:
        """When `take` will next give something. Only a report opens a closed window."""
        if self.window_end - self._sends.sent < 1:
            self.was_blocked = True
            return self._dip_end
        parent = self.parent.ready() if self.parent else -math.inf
        self._due, self._arrears = max(self.bucket.ready(), parent), 0
        return min(self._due, self._dip_end)
