"""A file of 1,000 nodes on its way to the 100 that run, on the virtual clock.

Usage: python -m benchmarks.spreading [SEED...]

Six hubs form a ring, and the admin is behind NAT at one of them. Each line has a rate of its own
and loses 2% each way, and each hub has an uplink that its links share. Bulk flows fill the admin's
line and two hubs' uplinks. As the change begins, one hub is cut off for ten seconds, and ten nodes
restart, one of them a hub. The same run without the change gives the flows' rates to compare with.
"""

import logging
import sys
from multiprocessing import Pool
from random import Random

from tests.rigs.lines import FakeLine
from tests.rigs.members import Members, absent_nodes

NODES = [chr(0x4E00 + n) for n in range(100)]
HUBS, SPOKES = NODES[:6], NODES[6:]
SETTLE, SECONDS = 10, 32


def build(seed):
    random = Random(seed)
    links = [a + b for a, b in zip(HUBS, [*HUBS[1:], HUBS[0]], strict=True)]
    links += [spoke + HUBS[n % 6] for n, spoke in enumerate(SPOKES)]
    ids = {node: f"id = {2000 + n}" for n, node in enumerate(NODES)}
    net = Members(
        *(" ".join(links), "auto", "", SPOKES[0]),
        **{"keyed": NODES, "hidden": SPOKES, "nodes": ids, "seed": seed},
        end=absent_nodes(900, HUBS),
    )
    for link in links:
        rate, delay = random.choice([250, 500, 1000]), random.uniform(0.005, 0.05)
        for ends in link, link[::-1]:
            net.lines[ends] = FakeLine(f"{rate}pps", delay, loss=0.02, seed=random.random())
    for hub in HUBS:
        net.access[hub + "*"] = FakeLine("1500pps", 0.001)
    return net, random


def run(seed, changes):
    logging.disable()
    net, random = build(seed)
    pairs = [SPOKES[0] + HUBS[0]]
    pairs += [HUBS[hub] + SPOKES[hub + 6 * n] for hub in (0, 1) for n in (1, 2, 3, 4)]
    flows = []
    for pair in pairs:
        net.sink(pair[1]), flows.append(net.source(pair))
    net.run(SETTLE)
    net.cut |= (parted := {HUBS[3] + HUBS[2], HUBS[3] + HUBS[4]})
    net.at(net.now + 10, net.cut.difference_update, parted)
    for node in HUBS[5], *random.sample(SPOKES[30:], 9):
        net.at(when := net.now + random.uniform(0, 12), net.kill, node)
        net.at(when + 2, net.start, node)
    edition = net.sign(net.text + "# changed\n") if changes else None
    rates, reached = [], None
    for second in range(1, SECONDS + 1):
        rates.append(net.rates(flows, 1))
        if not reached and len(net.having(edition)) == len(NODES):
            reached = second
    return rates, reached, edition and len(edition.data)


def lowest_share(rates, usual, span):
    """Of any flow, over any so many seconds."""
    return min(
        sum(column) / span / mean
        for start in range(SECONDS - span + 1)
        for column, mean in zip(zip(*rates[start : start + span], strict=True), usual, strict=True)
    )


def main(seeds):
    print("seed, bytes, seconds to all, a flow's lowest share over that time and 2 s (unchanged)")
    for seed in seeds:
        with Pool(2) as pool:
            (quiet, *_), (rates, reached, size) = pool.starmap(run, [(seed, False), (seed, True)])
        usual = [sum(column) / SECONDS for column in zip(*quiet, strict=True)]
        shares = (
            f"{lowest_share(rates, usual, span):.2f} ({lowest_share(quiet, usual, span):.2f})"
            for span in (reached or SECONDS, 2)
        )
        print(f"{seed:4} {size:6} {reached or 'never':>5}", *shares)


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or range(3))
