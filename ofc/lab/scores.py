"""How well a run followed the optimum."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import msgspec
import numpy as np

from ofc.lab.optimum import Optimum
from ofc.lab.results import Trace, between
from ofc.lab.scenario import Scenario

NEAR, MOST = 0.1, 0.95


class Score(msgspec.Struct):
    law: str
    settling_seconds: float | None  # in the slowest phase; None if one never settles
    error: float  # of the worst flow, at the end of the worst phase
    utilization: float  # of the links that have a price at the optimum
    queue_delay_seconds: float  # 95th percentile on those links, with the wait in their lines
    dropped: int


def errors(trace: Trace, optimum: Optimum) -> list[tuple[float, list[float]]]:
    """For each interval of a phase, its end and each flow's relative error."""
    rates, rows = optimum.rates, between(trace.flows, optimum.start, optimum.end)
    return [
        (time, [abs(row.sent_pps - rates[row.flow]) / max(rates[row.flow], 1e-3) for row in group])
        for time, group in groupby((row for row in rows if row.flow in rates), lambda row: row.time)
    ]


def settling_time(trace: Trace, optimum: Optimum) -> float | None:
    """From a phase's start until 95% of its flows stay within 10% of the optimum."""
    intervals = errors(trace, optimum)
    off = [time for time, each in intervals if sum(e <= NEAR for e in each) < MOST * len(each)]
    if off and off[-1] == intervals[-1][0]:
        return None
    return max(off, default=optimum.start) - optimum.start


def score(law: str, scenario: Scenario, optima: Sequence[Optimum], trace: Trace) -> Score:
    times, worst, used, waits = [], [0.0], [], []
    lines = defaultdict(list)
    for each in trace.lines:
        lines[each.time, each.link.partition("/")[0]].append(each)
    for phase, optimum in zip(scenario.phases, optima, strict=True):
        times.append(settling_time(trace, optimum))
        worst += [max(each) for _, each in errors(trace, optimum)[-1:]]
        capacities = {link.name: link.capacity_pps for link in map(phase.link, scenario.used_links)}
        stated = {link.name: link.capacity_pps for link in phase.network.every_link.values()}
        for row in between(trace.links, optimum.start, optimum.end):
            if optimum.link_prices[row.link]:
                rate, wait = min(row.rate_pps, stated[row.link]), row.queue_delay_seconds
                if own := lines.get((row.time, row.link)):
                    rate = min(rate, sum(line.line_pps for line in own))
                    wait += max(line.delay_seconds for line in own)
                used.append(rate / capacities[row.link])
                waits.append(wait)
    return Score(
        law,
        None if None in times else max(filter(None, times), default=0.0),
        max(worst),
        float(np.mean(used or [0])),
        float(np.percentile(waits or [0], 95)),
        sum(row.dropped for row in trace.links) + sum(row.lost for row in trace.lines),
    )
