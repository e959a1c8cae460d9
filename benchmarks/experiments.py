"""The two 1999 experiments on real sockets: under the paper's law, and under clearing.

Given a path, it also draws the two laws side by side there.
"""

import re
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.rig import percentile
from ofc.cli.tables import print_table
from ofc.lab import optimum, results, runner, scenario, scenarios, scores
from ofc.lab.plot import draw
from tests.rigs.answers import OPTIMUM, RECURSION, price_for

PAPER = re.compile(r"^(law|step|ceiling) = .*", re.MULTILINE)
LONGER = 6  # times 40 s: a phase in which the paper's step settles


def run(name, law, speed, longer=1):
    text = scenarios.built_in()[name].read_text()
    text = re.sub(r'"(\d+)s"', lambda time: f'"{longer * int(time[1])}s"', text)
    loaded = scenario.parse_scenario(PAPER.sub("", text) if law == "clearing" else text, name)
    trace = runner.run(loaded, speed, lambda time: None)
    return results.summarize(loaded, optimum.solve(loaded), trace, "on real sockets"), trace


def worst_errors(name, summary, trace, expected, seconds):
    """Of rates and of prices, over the last `seconds` of each phase."""
    rates, prices = [], []
    for phase, wanted in zip(summary.phases, expected, strict=True):
        rows = results.between(trace.flows, phase.end - seconds, phase.end)
        for flow, rate in wanted.items():
            own = [row for row in rows if row.flow == flow]
            rates.append(sum(row.sent_pps for row in own) / len(own) / (2 * rate) - 1)
            price = sum(row.path_price for row in own) / len(own)
            prices.append(price / price_for(name, flow, rate) - 1)
    return [f"{max(map(abs, errors)):.1%}" for errors in (rates, prices)]


def cleared(summary, trace):
    """Rates and use count from a second after each start or stop; drops and queues always."""
    errors, used = [], []
    for phase in summary.phases:
        settled = phase.start + 1
        errors += [max(each) for time, each in scores.errors(trace, phase) if time > settled]
        rows = results.between(trace.links, settled, phase.end)
        full = [row.rate_pps / 400 for row in rows if row.link == "b>c"]
        used.append(sum(full) / len(full))
    waits = [row.queue_delay_seconds for row in trace.links if row.link == "b>c"]
    dropped = sum(row.dropped for row in trace.links) + sum(row.lost for row in trace.flows)
    return (
        f"{max(errors):.1%}",
        f"{min(used):.1%}",
        dropped,
        f"{percentile(waits, 0.95) * 1e3:.1f} ms",
    )


def main():
    cases = [(name, law, 1) for law in ("gradient", "clearing") for name in RECURSION]
    with ProcessPoolExecutor(2) as pool:  # at speed 1, two at a time leave the machine mostly idle
        runs = dict(zip(cases, pool.map(run, *zip(*cases, strict=True)), strict=True))
    rows = []
    for name, ends in RECURSION.items():
        for speed, result in (1, runs[name, "gradient", 1]), (10, run(name, "gradient", 10)):
            rows.append((name, speed, "equation (9)", *worst_errors(name, *result, ends, 1)))
        summary, trace = run(name, "gradient", 10, LONGER)
        errors = worst_errors(name, summary, trace, [rates for rates, _ in OPTIMUM[name]], 10)
        link_1 = summary.phases[2].measured.link_prices["a>b"]
        rows.append((f"{name}, {40 * LONGER} s phases", 10, "the optimum", *errors, link_1))
    heads = "experiment", "speed", "against", "worst rate", "worst price", "link 1's price"
    print_table(heads, rows, "The paper's law at the end of each phase")
    rows = [(name, *cleared(*runs[name, "clearing", 1])) for name in RECURSION]
    heads = "experiment", "worst rate", "least use of b>c", "dropped", "queue, 95th percentile"
    print_table(heads, rows, "Clearing")
    for path in sys.argv[1:]:
        draw([runs["heterogeneous", law, 1] for law in ("gradient", "clearing")], Path(path))


if __name__ == "__main__":
    main()
