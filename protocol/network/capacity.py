"""What a line really carries, for the lab: a rate that changes in steps, or a recording."""

import math
import re
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

from protocol.errors import BadInput, error_context, quote
from protocol.units import PACKET_BYTES, parse_rate, parse_text, parse_time

TRACE_PACKETS = 1500 / PACKET_BYTES  # that each line of a trace lets through


@dataclass(frozen=True)
class Steps:
    times: tuple[float, ...]  # from zero
    rates_pps: tuple[float, ...]

    @cached_property
    def _totals(self) -> list[float]:
        spans = zip(pairwise(self.times), self.rates_pps, strict=False)
        return [0.0, *accumulate((end - start) * rate for (start, end), rate in spans)]

    def carried(self, time: float) -> float:
        """The packets that the line can have carried by then."""
        step = max(bisect_right(self.times, time) - 1, 0)
        return self._totals[step] + (time - self.times[step]) * self.rates_pps[step]

    def time_for(self, packets: float) -> float:
        """The inverse of `carried`."""
        step = max(bisect_left(self._totals, packets) - 1, 0)
        rate = self.rates_pps[step]
        return self.times[step] + (packets - self._totals[step]) / rate if rate else math.inf


@dataclass(frozen=True)
class Trace:
    """Mahimahi's format: the times at which 1,500 bytes may pass. It repeats."""

    times: tuple[float, ...]

    def carried(self, time: float) -> float:
        rounds, rest = divmod(time, self.times[-1])
        return (rounds * len(self.times) + bisect_right(self.times, rest)) * TRACE_PACKETS

    def time_for(self, packets: float) -> float:
        rounds, index = divmod(math.ceil(packets / TRACE_PACKETS - 1e-9) - 1, len(self.times))
        return rounds * self.times[-1] + self.times[index]


Capacity = Steps | Trace


def parse_line(value: object, read: Callable[[str], str]) -> Capacity:
    """`read` gives the text of a trace."""
    if isinstance(value, list):
        return _parse_steps(value)
    if re.fullmatch(r"(?i)[-+.,0-9e]+ *[kmgt]?([bp]\w*)?(/s(ec)?)?", str(value).strip()):
        return Steps((0.0,), (parse_rate(value),))
    text = read(path := parse_text(value))
    with error_context(path):
        return parse_trace(text)


def _parse_steps(steps: list[object]) -> Steps:
    times, rates = list[float](), []
    for number, step in enumerate(steps, 1):
        with error_context(f"step {number}"):
            if not (isinstance(step, list) and len(step) == 2):
                raise BadInput(f'{quote(step)} is not a time and a rate, such as ["20s", "3Mbit"]')
            time = parse_time(step[0], zero=True)
            if time <= times[-1] if times else time:
                raise BadInput("the steps must start at 0s, and each come after the one before")
            times.append(time)
            rates.append(parse_rate(step[1], zero=True))
    if not any(rates):
        raise BadInput('it never carries anything; write steps such as [["0s", "10Mbit"]]')
    return Steps(tuple(times), tuple(rates))


def parse_trace(text: str) -> Trace:
    times: list[float] = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()) or line.startswith("#"):
            continue
        if not re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", line):
            raise BadInput(f"line {number}: {quote(line)} is not a time in milliseconds")
        if times and float(line) / 1000 < times[-1]:
            raise BadInput(f"line {number}: {line} is earlier than the time before it")
        times.append(float(line) / 1000)
    if not times or not times[-1]:
        raise BadInput("line 1: a trace is a time in milliseconds on each line, and ends after 0")
    return Trace(tuple(times))


class Bottleneck:
    """A line with a drop-tail buffer in front of it."""

    def __init__(self, line: Capacity, buffer_bytes: float, start: float) -> None:
        self._line, self._buffer, self._start = line, buffer_bytes, start
        self._waiting, self._waiting_bytes = deque[tuple[float, int]](), 0
        self._used = 0.0  # of what the line can have carried

    def admit(self, now: float, size: int = PACKET_BYTES) -> float | None:
        """When a packet that comes now will leave. None if it is dropped."""
        waiting = self._waiting
        while waiting and waiting[0][0] <= now:
            self._waiting_bytes -= waiting.popleft()[1]
        if self._waiting_bytes + size > self._buffer and waiting:
            return None
        if not waiting:
            self._used = max(self._used, self._line.carried(now - self._start))
        self._used += size / PACKET_BYTES
        leaves = max(self._start + self._line.time_for(self._used), now)
        waiting.append((leaves, size))
        self._waiting_bytes += size
        return leaves
