"""Measured links on a seeded family of lines, on the virtual clock.

python -m benchmarks.population [tuning|held-out] [bare] [KIND...] [MODULE.CONSTANT=VALUE...]

The estimator is tuned on the even seeds. The odd ones are held out, and are the default. A kind,
such as `policer`, chooses the lines that have it. A constant of `protocol.line` may be given
another value, as in `stalls.GRAIN=0`, to see what its rule is worth. `bare` runs the lines'
control with no daemons or clients, and leaves out lines above 20 Mbit/s, so it takes a minute.
"""

import logging
import sys
from ast import literal_eval
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from statistics import fmean, median

from ofc.cli.tables import print_table
from tests.rigs.population import draw, run

LINES, FASTEST_BARE_PPS = 240, 5000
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


def prepare(changes):
    logging.disable()
    for change in changes:
        name, value = change.split("=")
        module, constant = name.split(".")
        getattr(module := import_module(f"protocol.line.{module}"), constant)  # it must exist
        setattr(module, constant, literal_eval(value))


def main(half="held-out", *words):
    prepare(changes := [word for word in words if "=" in word])
    kinds, is_bare = {*words} - {*changes, "bare"}, "bare" in words
    cases = [case for case in map(draw, HALVES[half]) if not kinds or kinds & {*case.kinds}]
    cases = [case for case in cases if not is_bare or case.rate_pps < FASTEST_BARE_PPS]
    with ProcessPoolExecutor(initializer=prepare, initargs=[changes]) as pool:
        results = list(zip(cases, pool.map(partial(run, is_bare=is_bare), cases), strict=True))
    rows = [row("all", [result for _, result in results])]
    for kind in sorted({kind for case in cases for kind in case.kinds}):
        rows.append(row(kind, [result for case, result in results if kind in case.kinds]))
    worst = "worst tenth"
    print_table(("lines", "", "use", worst, "wait", worst, "dropped", worst), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
