"""When packets may leave on a line: a token bucket, a window, and now and then a pulse.

The window bounds what is in the line. When the line stalls, packets then wait in the link's queue,
where flows are kept apart and can be put in order.

In a pulse the line first sends at half its rate, so that its queue empties and its base delay
shows. What it held back then leaves as a train, back to back, which shows the line's whole rate.
"""

import math
from collections.abc import Callable

from protocol.bucket import Bucket
from protocol.line.logs import SendLog

UNLIMITED_PPS = 1e12  # a bucket cannot count to infinity


class Pacer:
    def __init__(self, sends: SendLog, on_train: Callable[[range], None], now: float) -> None:
        self.bucket, self.window_end = Bucket(0, 0, now), math.inf
        self.was_blocked = False  # by the window, since its owner last looked
        self.held = 0  # packets that the present pulse holds back
        self._sends, self._on_train = sends, on_train
        self._rate_pps, self._dip_end = 0.0, math.inf

    def adjust(self, rate_pps: float, burst: float, window: float, now: float) -> None:
        """`burst` and `window` are in packets."""
        self._rate_pps, self.window_end = rate_pps, self._sends.reported + window
        self.bucket.adjust(rate_pps / 2 if self.held else rate_pps, burst, now)

    def pulse(self, seconds: float, packets: int, now: float) -> None:
        self._dip_end, self.held = now + seconds, packets
        self.bucket.adjust(self._rate_pps / 2, self.bucket.depth, now)
        self.bucket.tokens = min(self.bucket.tokens, 0)

    def has_room(self, packets: int, now: float) -> bool:
        """Whether these may all leave now. They are then charged to the bucket by their sender."""
        if now >= self._dip_end:
            self._end_pulse(now)  # it held nothing back, or this would not be asked
        return self.bucket.fill(now) >= packets and self._sends.sent + packets <= self.window_end

    def _end_pulse(self, now: float) -> int:
        held, self.held, self._dip_end = self.held, 0, math.inf
        self.bucket.adjust(self._rate_pps, self.bucket.depth, now)
        return held

    def take(self, packets: int, now: float) -> int:
        """How many of these may leave now."""
        sent = self._sends.sent
        if now >= self._dip_end and (train := min(packets, self._end_pulse(now))):
            self._on_train(range(sent + 1, sent + 1 + train))
            return train
        if packets > (room := self.window_end - sent):
            packets = max(int(room), 0)
            self.was_blocked |= not packets
        return self.bucket.take(packets, now)

    def ready(self) -> float:
        """When `take` will next give something. Only a report opens a closed window."""
        if self.window_end - self._sends.sent < 1:
            self.was_blocked = True
            return self._dip_end
        return min(self.bucket.ready(), self._dip_end)
