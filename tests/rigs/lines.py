"""Lines for the fake network, which keep a record of what they did."""

import math
from bisect import bisect_left
from pathlib import Path
from random import Random

from protocol.network.capacity import Bottleneck, parse_line


class FakeLine:
    """Call it with the time at which a packet is sent. It gives the time of arrival, or None.

    `loss` is a share of the packets, which are lost one by one, or in outages that last `burst`
    seconds on average. `jitter` keeps the packets' order unless it `reorders`. A line with `turns`
    hands its packets over about once in so many seconds, as Wi-Fi and cable do. `shifts` are the
    times at which the delay changes, each with what is added to it from then on.
    """

    def __init__(
        self, line, delay=0.02, buffer=1_000_000, *, loss=0.0, burst=0.0, jitter=0.0,
        reorders=False, turns=0.0, shifts=(), policer=False, codel=False, seed=1,
    ):  # fmt: skip
        self.capacity = parse_line(line, lambda path: Path(path).read_text())
        self.delay, self.loss, self.jitter = delay, loss, jitter
        self._burst, self._reorders, self._turns, self._policer = burst, reorders, turns, policer
        self._shifts, self._shift = sorted(shifts, reverse=True), 0.0
        self._codel = CoDel() if codel else None
        self._bottleneck, self._random = Bottleneck(self.capacity, buffer, 0), Random(seed)
        self._outage, self._turn, self._free = (0.0, 0.0), 0.0, 0.0
        self.record, self.latest = [], -math.inf  # when each was sent, its wait, owner and size

    def __call__(self, now, owner=None, size=500):
        leaves = self._serve(now, size)
        self.record.append((now, None if leaves is None else leaves - now, owner, size))
        if leaves is None or self._is_lost(leaves):
            return None
        while self._turns and self._turn < leaves:
            self._turn += self._turns * self._random.uniform(0.5, 1.5)
        while self._shifts and self._shifts[-1][0] <= now:
            _, self._shift = self._shifts.pop()
        arrives = max(leaves, self._turn) + self.delay + self._shift
        arrives += self.jitter * self._random.random()
        self.latest = max(self.latest, arrives)
        return arrives if self._reorders else self.latest

    def _serve(self, now, size):
        if self._codel and self._codel.drops(self._free - now, max(self._free, now)):
            return None
        if (leaves := self._bottleneck.admit(now, size)) is None:
            return None
        self._free = leaves
        return now if self._policer else leaves  # a policer does the same sums, but nothing waits

    def _is_lost(self, time):
        if not (self._burst and self.loss):
            return self._random.random() < self.loss
        while self._outage[1] <= time:
            start = self._outage[1] + self._random.expovariate(self.loss / self._burst)
            self._outage = start, start + self._random.expovariate(1 / self._burst)
        return time >= self._outage[0]

    def _between(self, start, end):
        first, last = (bisect_left(self.record, t, key=lambda row: row[0]) for t in (start, end))
        return self.record[first:last]

    def use(self, start, end, owner=None):
        rows = [row for row in self._between(start - 5, end) if row[1] is not None]
        size = sum(row[3] for row in rows if start <= row[0] + row[1] < end and row[2] == owner)
        return size / 500 / (self.capacity.carried(end) - self.capacity.carried(start))

    def waits(self, start, end):
        return [row[1] for row in self._between(start, end) if row[1] is not None]

    def wait(self, start, end, share=0.95):
        waits = sorted(self.waits(start, end))
        return waits[int(share * len(waits))]

    def dropped(self, start, end):
        rows = self._between(start, end)
        return sum(row[1] is None for row in rows) / len(rows)


class CoDel:
    """RFC 8289, with its 5 ms and 100 ms."""

    def __init__(self):
        self._next_drop, self._drops, self._dropped = math.inf, 0, -math.inf

    def drops(self, wait, now):
        if wait < 0.005:
            self._next_drop = math.inf
        elif self._next_drop == math.inf:
            self._next_drop = now + 0.1
            self._drops = max(self._drops - 2, 0) if now < self._dropped + 1.6 else 0
        elif now >= self._next_drop:
            self._drops, self._dropped = self._drops + 1, now
            self._next_drop += 0.1 / math.sqrt(self._drops)
            return True
        return False


def stalling(rates_pps, seconds, random, serves=0.3, stalls=0.15):
    """The steps of a line that delivers in fits and starts, each at most so long."""
    steps, time = [], 0.0
    while time < seconds:
        for rate, longest in (random.choice(rates_pps), serves), (0, stalls):
            steps.append([time, f"{rate}pps"])
            time += random.uniform(0.02, longest)
    return [*steps, [time, f"{rates_pps[0]}pps"]]


def cellular(mean_pps, seconds, random):
    """The steps of a radio: a rate that wanders and flickers, and now and then a long pause."""
    steps, time, level = [], 0.0, 0.0
    while time < seconds:
        if time > 3 and random.random() < 0.003:
            steps.append([time, "0pps"])
            time += random.uniform(0.2, 1.5)
        level += random.gauss(-0.015 * level, 0.09)
        rate = mean_pps * math.exp(level) * random.gammavariate(3, 1 / 3)
        steps.append([time, f"{max(rate, 1):.0f}pps"])
        time += random.uniform(0.01, 0.05)
    return steps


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
            known = (arrives or self._line.latest) + self._line.delay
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
