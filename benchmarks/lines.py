"""Measured links on emulated lines between namespaces, beside CUBIC and BBR. It needs root.

python -m benchmarks.lines [--encrypted] [--alone] [WORD...] [TRACE...]

Words choose the cases that have them in their names. A trace is a file in Mahimahi's format.
`--alone` leaves out the runs of CUBIC and BBR by themselves.
"""

import csv
import os
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from random import Random
from statistics import fmean

from benchmarks.calls import Call, quality
from benchmarks.rig import mean_rate, scratch
from benchmarks.sites import start_daemons
from ofc.cli.tables import print_table
from ofc.lab.imposed import mean_pps
from tests.rigs.lines import FakeLine, stalling
from tests.rigs.namespaces import Namespaces

WEIGHTS, START = (1, 2, 4), 3.0  # the flows start this long after the line, in seconds
SPIN = "import sys, time\nend = time.time() + float(sys.argv[1])\nwhile time.time() < end: pass"
PAUSE = 0.25  # seconds for which a line must carry nothing to count as paused


@dataclass(frozen=True)
class Case:
    line: object
    round_trip: float = 0.04
    capacity: str = "auto"
    seconds: float = 20
    settling: float = 4
    impairments: dict = field(default_factory=dict)
    rival: str = ""  # a TCP flow that shares the line, from `settling` until 10 s before the end
    call: bool = False
    links: int = 1  # that share the line, each between two daemons of its own
    hogs: int = 0  # busy loops, which starve the daemons of CPU


STEPS = [["0s", "12Mbit"], ["13s", "4Mbit"], ["23s", "12Mbit"]]
SHARED = Case("10Mbit", seconds=50, impairments={"buffer": 125_000})
CASES = {
    "steady 0.5 Mbit/s": Case("0.5Mbit", seconds=30),
    "steady 10 Mbit/s": Case("10Mbit"),
    "steady 10, 2 ms": Case("10Mbit", 0.002),
    "steady 10, 300 ms": Case("10Mbit", 0.3, seconds=35, settling=12),
    "steady 10, stated 20": Case("10Mbit", capacity="20Mbit"),
    "steady 100 Mbit/s": Case("100Mbit", impairments={"buffer": 5_000_000}),
    "steps 12, 4, 12": Case(STEPS, seconds=30),
    "random loss of 2%": Case("10Mbit", impairments={"loss": 0.02}),
    "3% lost in bursts": Case("10Mbit", impairments={"loss": 0.03, "burst": 0.03}),
    "0.6 Mbit/s, 5% lost": Case("0.6Mbit", seconds=30, impairments={"loss": 0.05}),
    "fits and starts": Case(stalling([500, 1500], 35, Random(0)), seconds=30),
    "buffer of ten packets": Case("10Mbit", impairments={"buffer": 5280}),
    "policer": Case("10Mbit", impairments={"buffer": 30_000, "policer": True}),
    "three links on 2 Mbit/s": Case("2Mbit", seconds=30, impairments={"buffer": 100_000}, links=3),
    "two links beside CUBIC": Case(
        "2Mbit", seconds=45, settling=8, impairments={"buffer": 80_000}, rival="cubic", links=2
    ),
    "starved host": Case("1Gbit", capacity="10Mbit", seconds=30, hogs=8),
    "beside CUBIC": replace(SHARED, rival="cubic"),
    "beside BBR": replace(SHARED, rival="bbr"),
    "beside CUBIC, deep": replace(SHARED, rival="cubic", impairments={"buffer": 600_000}),
    "beside BBR, deep": replace(SHARED, rival="bbr", impairments={"buffer": 600_000}),
    "beside CUBIC, 1 s": replace(SHARED, rival="cubic", impairments={"buffer": 1_250_000}),
}


@contextmanager
def stage(case):
    forward = FakeLine(case.line, case.round_trip / 2, **{"buffer": 2_000_000} | case.impairments)
    with Namespaces() as spaces, scratch() as hosts:
        yield hosts, *spaces.pair(forward, FakeLine("1Gbit", case.round_trip / 2))


def until(line, moment):
    time.sleep(max(moment - line.now, 0))


def start_tcp(hosts, sites, algorithm, seconds):
    a, b = sites.values()
    hosts.start("iperf3", "-s", "-1", "--forceflush", within=b.within).says("listening")
    flags = "-C", algorithm, "-t", int(seconds)
    hosts.start("iperf3", "-c", b.address, *flags, within=a.within)


def run_tcp(case, algorithm):
    with stage(case) as (hosts, sites, line):
        until(line, START)
        start_tcp(hosts, sites, algorithm, case.seconds + 1)
        call = case.call and Call(hosts, *sites.values(), (sites["b"].address, 5060), case.seconds)
        until(line, START + case.seconds)
        return figures(case, line, "tcp", call)


def run_ofc(case, encrypted):
    with stage(case) as (hosts, sites, line), ExitStack() as stack:
        others = [stack.enter_context(scratch()) for _ in range(case.links - 1)]
        # A daemon keeps a priority that it is given, so here it cannot outrun the busy loops.
        ordinary = {"preexec_fn": partial(os.nice, 1)} if case.hogs else {}
        for each in hosts, *others:
            start_daemons(each, sites, case.capacity, encrypted, stats=bool(case.hogs), **ordinary)
        a, b = ({"within": site.within} for site in sites.values())
        sink, call = hosts.ofc("b", "sink", 1, "--json", **b), None
        if case.call:
            hosts.ofc("b", "sink", 2, "--connect", "udp://127.0.0.1:5060", **b)
            hosts.ofc("a", "source", "b:2", "--listen", "udp://:5061", "-w", 10, **a)
        for other in others:
            other.ofc("b", "sink", 1, **b)
        until(line, START)
        for weight in WEIGHTS[: 1 if case.call or others else None]:
            for each in hosts, *others:
                each.ofc("a", "source", "b:1", "-w", weight, **a)
        if case.hogs:
            until(line, START + case.settling)
            for _ in range(case.hogs):
                hosts.start(sys.executable, "-c", SPIN, case.seconds)
        if case.call:
            call = Call(hosts, *sites.values(), ("127.0.0.1", 5061), case.seconds)
        if case.rival:
            until(line, START + case.settling)
            start_tcp(hosts, sites, case.rival, case.seconds - case.settling - 10)
        until(line, START + case.seconds)
        result = figures(case, line, "udp", call) | {"shares": f"{share_error(sink):.1%}"}
        return result | ({"notes": estimate_note(hosts.folder / "a.csv")} if case.hogs else {})


def estimate_note(stats):
    """Over the last 20 s."""
    rows = list(csv.DictReader(stats.read_text().splitlines()))[-41:-1]
    parts = [float(row["capacity_pps"]) / float(row["stated_capacity_pps"]) for row in rows]
    return f"estimate {fmean(parts):.3f} of the stated capacity, and {min(parts):.3f} at least"


def share_error(sink):
    """Of the worst flow, over the last 10 s."""
    rows = sink.events("interval")
    flows = {row["flow"] for row in rows}
    rates = sorted(mean_rate([row for row in rows if row["flow"] == f][-21:]) for f in flows)
    weights = WEIGHTS[: len(rates)]
    return max(
        abs(r / sum(rates) * sum(weights) / w - 1) for r, w in zip(rates, weights, strict=True)
    )


def seconds_to_fill(record, owner, start):
    """Until the middle of the first half second in which 90% of the line is used."""
    starts = (start + step / 10 for step in range(100))
    return next((t + 0.25 - start for t in starts if record.use(t, t + 0.5, owner) > 0.9), 10)


def figures(case, line, owner, call):
    time.sleep(1)  # for what is still on its way
    record, start, end = line.records()[0], START + case.settling, START + case.seconds
    notes = []
    if case.rival:
        notes.append(f"wait {record.wait(end - 5, end) * 1e3:.0f} ms after it")
        start, end = start + 5, end - 10
        notes.append(f"TCP {record.use(start, end, 'tcp'):.2f}")
    elif case.line is STEPS:
        notes.append(f"refilled in {seconds_to_fill(record, owner, 23):.1f} s")
    elif call:
        notes.append(call_note(call, record, line.began, start, end))
    else:
        notes.append(f"filled in {seconds_to_fill(record, owner, START):.1f} s")
    return {
        "use": f"{record.use(start, end, owner):.2f}",
        "wait": f"{record.wait(start, end) * 1e3:.0f} ms",
        "dropped": f"{record.dropped(start, end):.2%}",
        "notes": "; ".join(notes),
        "shares": "",
    }


def call_note(call, record, began, start, end):
    def is_paused(moment):
        spans = (moment + PAUSE * step / 4 for step in range(-4, 1))
        return any(not mean_pps(record.capacity, t, t + PAUSE) for t in spans)

    delays = call.delays(began + start, began + end)
    lost, _ = quality([d for sent, d in delays.items() if not is_paused(sent - began)], 0)
    _, added = quality(list(delays.values()), record.delay)
    return f"call loses {lost:.1%}, is delayed {added * 1e3:.0f} ms"


def main(*words):
    flags, words = {*words}, [word for word in words if not word.startswith("--")]
    cases = {
        name: case for name, case in CASES.items() if not words or any(w in name for w in words)
    }
    for path in filter(Path.is_file, map(Path, words)):
        seconds = float(path.read_text().split()[-1]) / 1000
        cases[path.name] = Case(str(path), seconds=seconds, call=True)
    rows = []
    for name, case in cases.items():
        results = {"OFC": run_ofc(case, "--encrypted" in flags)}
        if not (case.rival or case.hogs or case.links > 1 or "--alone" in flags):
            results |= {tcp: run_tcp(case, tcp) for tcp in ("cubic", "bbr")}
        for sender, result in results.items():
            keys = "use", "wait", "dropped", "shares", "notes"
            rows.append((name, sender, *map(result.get, keys)))
    print_table(("line", "sender", "use", "wait", "dropped", "shares", ""), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
