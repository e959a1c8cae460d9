"""Every scheme's scenario on real sockets, against its own equilibrium."""

import sys
from concurrent.futures import ProcessPoolExecutor

from ofc.cli.tables import print_table
from ofc.lab import optimum, results, runner, scenario, scenarios
from tests.rigs.answers import RECURSION

SHORTEST_INTERVAL = 0.1  # seconds, on the clock


def measure(name):
    loaded = scenario.load(name)
    speed = max(loaded.network.interval / SHORTEST_INTERVAL, 1)
    if loaded.lines:
        speed = 1
    trace = runner.run(loaded, speed, lambda time: None)
    phases = results.summarize(loaded, optimum.solve(loaded), trace, "").phases
    errors = [
        abs(p.measured.rates[flow] / rate - 1) for p in phases for flow, rate in p.rates.items()
    ]
    return name, f"{speed:g}", f"{max(errors):.1%}"


def main():
    names = sys.argv[1:] or [name for name in scenarios.built_in() if name not in RECURSION]
    with ProcessPoolExecutor(2) as pool:
        rows = list(pool.map(measure, names))
    print_table(
        ("scenario", "speed", "worst rate"), rows, "Means over the last tenth of each phase"
    )


if __name__ == "__main__":
    main()
