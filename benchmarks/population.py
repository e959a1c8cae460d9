"""Measured links on a seeded family of lines, on the virtual clock.

python -m benchmarks.population [tuning|held-out]

The estimator is tuned on the even seeds. The odd ones are held out, and are the default.
"""

import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean, median

from ofc.cli.tables import print_table
from tests.rigs.population import draw, run

LINES = 240
HALVES = {"tuning": range(0, LINES, 2), "held-out": range(1, LINES, 2)}


def row(name, results):
    """The worst tenth is the mean of that tenth of the lines, for each figure by itself."""
    tenth = max(len(results) // 10, 1)
    uses, waits, drops = map(sorted, zip(*results, strict=True))
    return (
        *(name, len(results), f"{median(uses):.3f}", f"{fmean(uses[:tenth]):.3f}"),
        *(f"{median(waits) * 1e3:.0f} ms", f"{fmean(waits[-tenth:]) * 1e3:.0f} ms"),
        *(f"{median(drops):.1%}", f"{fmean(drops[-tenth:]):.1%}"),
    )


def main(half="held-out"):
    logging.disable()
    cases = [draw(seed) for seed in HALVES[half]]
    with ProcessPoolExecutor() as pool:
        results = list(zip(cases, pool.map(run, cases), strict=True))
    rows = [row("all", [result for _, result in results])]
    for kind in sorted({kind for case in cases for kind in case.kinds}):
        rows.append(row(kind, [result for case, result in results if kind in case.kinds]))
    worst = "worst tenth"
    print_table(("lines", "", "use", worst, "wait", worst, "dropped", worst), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
