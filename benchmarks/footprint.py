"""Start-up times, an idle daemon's cost, and how exactly a source holds a rate."""

import sys
import time

from benchmarks.rig import cpu_seconds, mean_rate, medians, megabytes, scratch
from benchmarks.sites import LOOPBACK, start_daemons
from ofc.cli.tables import print_table

IDLE_SECONDS, PACED_SECONDS = 10, 20


def timed(start):
    began = time.perf_counter()
    assert start().wait() == 0
    return time.perf_counter() - began


def start_up(hosts):
    commands = {
        "python -c pass": lambda: hosts.start(sys.executable, "-c", "pass"),
        "ofc --help": lambda: hosts.start("ofc", "--help"),
        "ofc status": lambda: hosts.ofc("a", "status"),
    }
    times = medians(9, {name: lambda s=start: timed(s) for name, start in commands.items()})
    bare = times["python -c pass"]
    rows = [(name, f"{seconds:.3f}", f"{seconds / bare:.1f} x") for name, seconds in times.items()]
    print_table(("command", "seconds", "of bare Python"), rows)


def idle(daemon):
    before = cpu_seconds(daemon)
    time.sleep(IDLE_SECONDS)
    share = (cpu_seconds(daemon) - before) / IDLE_SECONDS
    print(f"\nAn idle daemon uses {share:.2%} of a core and {megabytes(daemon):.0f} MB.\n")


def pacing(hosts):
    rates, sources = [10, 100, 1000, 10_000, 100_000], []
    sinks = [hosts.ofc("b", "sink", port, "--once", "--json") for port in range(1, len(rates) + 1)]
    for port, rate in enumerate(rates, 1):
        flags = "--max-rate", f"{rate}pps", "-t", PACED_SECONDS, "--json"
        sources.append(hosts.ofc("a", "source", f"b:{port}", *flags))
    rows = []
    for rate, *ends in zip(rates, sources, sinks, strict=True):
        # The first two seconds hold the probes that open a flow.
        measured = [mean_rate(end.finish().events("interval")[4:]) for end in ends]
        rows.append((f"{rate:,}", *(f"{each / rate - 1:+.2%}" for each in measured)))
    print_table(("packets a second", "error as sent", "as received"), rows)


def main():
    with scratch() as hosts:
        start_daemons(hosts, LOOPBACK, "10Gbit")
        start_up(hosts)
        idle(hosts.daemons["a"])
        pacing(hosts)


if __name__ == "__main__":
    main()
