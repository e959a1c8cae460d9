"""Routes by price on simulated Abilene and GEANT, beside the multi-path optimum and fixed routes.

python -m benchmarks.meshes [tuning]
"""

import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from random import Random

from benchmarks.backbones import backbone, on_graph
from ofc.cli.tables import print_table
from ofc.lab import optimum, scores
from ofc.lab.simulator import Simulation

CASES = ("abilene", 12), ("abilene", 40), ("geant", 12), ("geant", 60)
TUNING, HELD_OUT = range(3), range(100, 108)
SECONDS = 20


def scenario(name, flows, seed, routes):
    """Links of 2 to 20 Mbit/s with the delay of their fibre; log flows of weights 1 to 4."""
    random, graph = Random(seed), backbone(name)
    for edge in graph.get("edges") or graph["links"]:
        edge["capacity"] = f"{2 * 10 ** random.random():.3f}Mbit"
    text = f'topology = "graph.json"\nroutes = "{routes}"\nduration = {SECONDS}\n'
    for _ in range(flows):
        one, other = random.sample([node["name"] for node in graph["nodes"]], 2)
        text += f'[[flows]]\nfrom = "{one}"\nto = "{other}"\nweight = {4 ** random.random()}\n'
    return on_graph(graph, text, name)


def errors(name, flows, seed):
    """Each flow's distance from the multi-path optimum: as simulated, and on fixed routes."""
    loaded = scenario(name, flows, seed, "price")
    [best], [fixed] = optimum.solve(loaded), optimum.solve(scenario(name, flows, seed, "cost"))
    _, simulated = scores.errors(Simulation(loaded, seed).run(), best)[-1]
    return simulated, [abs(fixed.rates[flow] / rate - 1) for flow, rate in best.rates.items()]


def spell(runs):
    each = [error for run in runs for error in run]
    most = statistics.quantiles(each, n=20)[-1]
    return f"{statistics.median(each):.1%}, {most:.1%}, {max(each):.1%}"


def main(*words):
    rows, seeds = [], TUNING if "tuning" in words else HELD_OUT
    with ProcessPoolExecutor() as pool:
        for name, flows in CASES:
            runs = pool.map(errors, [name] * len(seeds), [flows] * len(seeds), seeds)
            rows.append((f"{name}, {flows} flows", *map(spell, zip(*runs, strict=True))))
    print_table(("median, 95th percentile, worst", "by price", "by cost"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
