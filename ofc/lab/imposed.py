"""What a scenario imposes on a link as a whole, given what it imposes on each of its lines."""

from bisect import bisect_right
from dataclasses import dataclass

from protocol.network.capacity import Capacity, Steps
from protocol.network.model import LineSettings, Link


@dataclass(frozen=True)
class Sum:
    """Of lines of which one is a trace."""

    parts: tuple[Capacity, ...]

    def carried(self, time: float) -> float:
        return sum(part.carried(time) for part in self.parts)


Carried = Capacity | Sum


def delay_of(link: Link) -> float:
    return min(line.imposed.delay for line in link.lines)


def carried_by(link: Link) -> Carried | None:
    """None if its lines carry whatever they are given."""
    lines = [(line, carries) for line in link.lines if (carries := line.imposed.carries)]
    if len(lines) < 2:
        return link.lines[0].imposed.carries
    steps = [(line, carries) for line, carries in lines if isinstance(carries, Steps)]
    if len(steps) < len(lines):
        return Sum(tuple(carries for line, carries in lines if not line.standby))

    def rate_pps(line: LineSettings, carries: Steps, time: float) -> float:
        real = carries.rates_pps[bisect_right(carries.times, time) - 1]
        return min(real, line.capacity_pps, link.capacity_pps)

    def total(time: float, on_standby: bool) -> float:
        return sum(rate_pps(*each, time) for each in steps if each[0].standby is on_standby)

    times = tuple(sorted({time for _, carries in steps for time in carries.times}))
    return Steps(times, tuple(total(time, False) or total(time, True) for time in times))


def mean_pps(line: Carried, start: float, end: float) -> float:
    return (line.carried(end) - line.carried(start)) / (end - start)
