"""A seeded family of lines, each tried with whole daemons and clients on the virtual clock."""

import math
from random import Random
from typing import NamedTuple

from tests.rigs.bare import BareLink
from tests.rigs.fakenet import Clock, Net
from tests.rigs.lines import Cubic, FakeLine, cellular, stalling

SECONDS, SETTLING = 30, 5
PACKETS_PER_MEGABIT = 250


class Case(NamedTuple):
    seed: int
    kinds: tuple  # a word for each thing that is wrong with it
    rate_pps: float
    steps: object
    round_trip: float
    impairments: dict
    back_pps: float
    tcp: tuple  # when a flow comes and goes, if one does
    links: int  # that share the line
    encrypted: bool


class Result(NamedTuple):
    use: float  # beside TCP, half of the line counts as all of it
    wait: float  # the 95th percentile, while TCP is away and has been for `SETTLING` seconds
    dropped: float  # by the line for want of room, in the same time


def draw(seed):
    random, kinds, impairments = Random(seed), [], {"seed": seed}

    def between(low, high):
        return math.exp(random.uniform(math.log(low), math.log(high)))

    def one_of(**chances):
        [kind] = random.choices([*chances, None], [*chances.values(), 1 - sum(chances.values())])
        kinds.extend([kind] if kind else [])
        return kind

    rate, round_trip = between(0.3, 200) * PACKETS_PER_MEGABIT, between(0.004, 0.3)
    steps = f"{rate:.0f}pps"
    match one_of(steps=0.12, cellular=0.14, stalls=0.08):
        case "steps":
            fall, low = random.uniform(8, 14), f"{max(rate / between(1.5, 8), 60):.0f}pps"
            steps = [[0, steps], [fall, low], [fall + random.uniform(5, 10), steps]]
        case "cellular":
            steps = cellular(rate, SECONDS, random)
        case "stalls":
            steps = stalling([round(rate / 2), round(1.5 * rate)], SECONDS, random, 0.5, 0.12)
    impairments["buffer"] = max(between(0.01, 1) * rate, 10) * 500
    if kind := one_of(codel=0.1, policer=0.08):
        impairments[kind] = True
    if kind := one_of(loss=0.16, bursts=0.12):
        impairments["loss"] = between(0.003, 0.05)
        impairments["burst"] = between(0.01, 0.06) if kind == "bursts" else 0
    match one_of(jitter=0.08, reordering=0.1, turns=0.14):
        case "turns":
            impairments["turns"] = between(0.002, 0.03)
        case str(kind):
            impairments |= {"jitter": between(0.002, 0.025), "reorders": kind == "reordering"}
    if one_of(shifts=0.12):
        times = range(random.randint(3, 15), SECONDS, random.randint(6, 15))
        impairments["shifts"] = [(time, random.uniform(0, 0.04)) for time in times]
    back = max(rate / between(10, 50), 60) if one_of(thin=0.14) else 1e6
    start = random.uniform(0, 9)
    tcp = (start, start + random.uniform(8, 13)) if one_of(tcp=0.18) else ()
    links = min(random.randint(2, 3), int(rate / 70)) if one_of(shared=0.12) else 1
    encrypted = random.random() < 0.7
    return Case(
        seed, tuple(kinds), rate, steps, round_trip, impairments, back, tcp, links, encrypted
    )


def build(case, is_bare=False):
    """The clock, with a flow on each link, and the line that the links share."""
    pairs = ["ab", "cd", "ef"][: case.links]
    line = FakeLine(case.steps, case.round_trip / 2, **case.impairments)
    backs = [FakeLine(f"{case.back_pps:.0f}pps", case.round_trip / 2) for _ in pairs]
    if is_bare:
        clock = Clock()
        clock.links = [
            BareLink(clock, line, back, 3 * case.seed + n, case.encrypted)
            for n, back in enumerate(backs)
        ]
    else:
        clock = net = Net(" ".join(pairs), "auto", keyed="abcdef" * case.encrypted, seed=case.seed)
        for pair, back in zip(pairs, backs, strict=True):
            net.lines |= {pair: line, pair[::-1]: back}
        for pair in pairs:
            net.sink(pair[1])
            net.source(pair)
    if case.tcp:
        Cubic(clock, line, *case.tcp)
    return clock, line


def measure(case, line):
    comes, goes = (max(time, SETTLING) for time in case.tcp or (SETTLING, SETTLING))
    alone = [(SETTLING, comes), (goes + SETTLING * bool(case.tcp), SECONDS)]
    spans = [(SETTLING, comes, 1), (comes, goes, 2), (goes, SECONDS, 1)]
    used = total = 0.0
    for start, end, times in spans:
        if carried := line.capacity.carried(end) - line.capacity.carried(start):
            used, total = used + min(times * line.use(start, end), 1) * carried, total + carried
    waits = sorted(wait for span in alone for wait in line.waits(*span))
    wait = waits[int(0.95 * len(waits))] if waits else math.inf
    return Result(used / total, wait, line.dropped(*alone[1]) if waits else 1.0)


def run(case, is_bare=False):
    clock, line = build(case, is_bare)
    clock.run(SECONDS)
    return measure(case, line)
