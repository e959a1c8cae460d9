"""Random networks of 3 to 12 sites on the virtual clock, held to the solver's optimum.

python -m benchmarks.networks tuning|held-out [COUNT]

Every site has a narrow uplink and downlink, and no file has a rate. Odd seeds are encrypted.
"""

import logging
import sys
from multiprocessing import Pool

from benchmarks.rig import percentile
from ofc.cli.tables import print_table
from tests.rigs.sites import random_sites

FIRST_SEEDS = {"tuning": 0, "held-out": 1000}
SETTLING, SPAN = 8, 10  # seconds
SEALED = 1024 / 1000  # bytes on the line for each of a flow's, as two packets share a seal


def measure(seed):
    case = random_sites(seed)
    net, lines, flows = case.start(seed)
    net.run(SETTLING)
    rates, (optimum, full) = net.rates(flows, SPAN), case.optimum()
    scale, span = SEALED ** (seed % 2), (SETTLING, SETTLING + SPAN - 0.5)
    errors = [abs(scale * rate / best - 1) for rate, best in zip(rates, optimum, strict=True)]
    return errors, [(lines[name].use(*span), lines[name].wait(*span)) for name in full]


def main(half, count=50):
    logging.disable()
    with Pool(2) as pool:
        results = pool.map(measure, range(FIRST_SEEDS[half], FIRST_SEEDS[half] + int(count)), 1)
    errors = [error for each, _ in results for error in each]
    uses, waits = zip(*(line for _, each in results for line in each), strict=True)
    rows = [
        (
            "a flow's distance from the optimum",
            *(f"{percentile(errors, p):.1%}" for p in (0.5, 0.95, 1)),
        ),
        ("a full line's use", *(f"{percentile(uses, p):.2f}" for p in (0.5, 0.05, 0))),
        ("its wait", *(f"{percentile(waits, p) * 1e3:.0f} ms" for p in (0.5, 0.95, 1))),
    ]
    title = f"{len(results)} networks, {len(errors)} flows and {len(uses)} full lines"
    print_table(("", "median", "worst twentieth", "worst"), rows, title=title)
    print(f"{sum(error <= 0.15 for error in errors) / len(errors):.1%} of flows are within 15%")


if __name__ == "__main__":
    main(*sys.argv[1:])
