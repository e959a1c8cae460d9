"""Lines for the fake network, which keep a record of what they did."""

import math
from bisect import bisect_left
from pathlib import Path
from random import Random

from protocol.network.capacity import Bottleneck, parse_line


class FakeLine:
    """Call it with the time at which a packet is sent. It gives the time of arrival, or None."""

    def __init__(self, line, delay=0.02, buffer=1_000_000, loss=0.0, jitter=0.0, policer=False):
        self.capacity = parse_line(line, lambda path: Path(path).read_text())
        self.delay, self.loss, self.jitter, self._policer = delay, loss, jitter, policer
        self._bottleneck, self._random = Bottleneck(self.capacity, buffer, 0), Random(1)
        self.record, self._latest = [], -math.inf  # when each was sent, its wait and its owner

    def __call__(self, now, owner=None, size=500):
        leaves = self._bottleneck.admit(now, size)
        if leaves is not None and self._policer:  # the same sums, but nothing waits
            leaves = now
        self.record.append((now, None if leaves is None else leaves - now, owner, size))
        if leaves is None or self._random.random() < self.loss:
            return None
        self._latest = max(self._latest, leaves + self.delay + self.jitter * self._random.random())
        return self._latest

    def _between(self, start, end):
        first, last = (bisect_left(self.record, t, key=lambda row: row[0]) for t in (start, end))
        return self.record[first:last]

    def use(self, start, end, owner=None):
        rows = [row for row in self._between(start - 5, end) if row[1] is not None]
        size = sum(row[3] for row in rows if start <= row[0] + row[1] < end and row[2] == owner)
        return size / 500 / (self.capacity.carried(end) - self.capacity.carried(start))

    def wait(self, start, end, share=0.95):
        waits = sorted(row[1] for row in self._between(start, end) if row[1] is not None)
        return waits[int(share * len(waits))]

    def dropped(self, start, end):
        rows = self._between(start, end)
        return sum(row[1] is None for row in rows) / len(rows)


class Cubic:
    """A TCP flow on a `FakeLine`, by RFC 9438's window with no TCP-friendly region."""

    def __init__(self, net, line, start, stop):
        self._net, self._line, self._stop = net, line, stop
        self._window, self._flying, self._peak, self._cut = 10.0, 0, None, 0.0
        net.at(start, self._send)

    def _send(self):
        now = self._net.now
        while self._flying < self._window and now < self._stop:
            self._flying += 1
            arrives = self._line(now, "tcp", 1500)
            known = (arrives or self._line._latest) + self._line.delay
            self._net.at(max(known, now + 0.001), self._on_ack, now, arrives is None)

    def _on_ack(self, sent, lost):
        self._flying, now = self._flying - 1, self._net.now
        if lost and sent > self._cut:
            self._peak, self._cut, self._window = self._window, now, max(0.7 * self._window, 2)
        elif self._peak is None:
            self._window += 1
        else:
            turn = (self._peak * 0.3 / 0.4) ** (1 / 3)
            target = 0.4 * (now - self._cut - turn) ** 3 + self._peak
            self._window += min(max(target - self._window, 0) / self._window, 0.5)
        self._send()
