"""How fast prices settle on simulated Abilene and GEANT when 30% of the flows start or stop."""

import json
import math
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from random import Random

import topohub

from ofc.cli.tables import print_table
from ofc.lab import optimum, scores, theorems
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation

CASES = {"abilene": 40, "geant": 100}
SEEDS = range(20)
INTERVAL = 0.5
STEP_FACTORS = (2, 3, 4, 5.5, 7.5, 10, 14)  # of the step that `ofc lab compare` would choose
SECONDS_PER_KM = 5e-6
LATER = 15, 50  # seconds after the event


def backbone(name):
    """Its links have the delay of their fibre."""
    graph = topohub.get(f"sndlib/{name}")
    for node in graph["nodes"]:
        node["name"] = f"n{node['id']}"
    for edge in graph.get("edges") or graph["links"]:
        edge["delay"] = round(edge["dist"] * SECONDS_PER_KM, 6)
    return graph


def on_graph(graph, text, name):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "graph.json").write_text(json.dumps(graph))
        return parse_scenario(text, name, Path(folder))


def scenario(name, seed, event, duration):
    """Links of 10 Mbit/s, and log1p flows with weights spread tenfold."""
    random, graph = Random(seed), backbone(name)
    text = (
        f'topology = "graph.json"\ncapacity = "10Mbit"\nceiling = "none"\nduration = {duration}\n'
    )
    flows = CASES[name]
    for index in range(flows):
        one, other = random.sample([node["name"] for node in graph["nodes"]], 2)
        text += f'[[flows]]\nfrom = "{one}"\nto = "{other}"\nutility = "log1p"\n'
        text += f"weight = {1e4 * 10 ** random.random()}\n"
        if index < 0.3 * flows:
            text += f"{'start' if index % 2 else 'stop'} = {event}\n"
    return on_graph(graph, text, name)


def measure(loaded, trace):
    """Intervals to settle after the event, and the worst flow's error at each of `LATER`."""
    best = optimum.solve(loaded)[-1]
    seconds, errors = scores.settling_time(trace, best), scores.errors(trace, best)
    worst = [max(errors[round(later / INTERVAL) - 1][1]) for later in LATER]
    return math.inf if seconds is None else seconds / INTERVAL, worst


def clearing(name, seed):
    """Also how often a priced link changed its price meanwhile, on average."""
    loaded = scenario(name, seed, 10, 10 + LATER[-1])
    simulation = Simulation(loaded, seed)
    intervals, error = measure(loaded, simulation.run())
    priced = {link for link, price in optimum.solve(loaded)[-1].link_prices.items() if price}
    updates = sum(
        link in priced and 10 <= time <= 10 + intervals * INTERVAL
        for time, link in simulation.price_updates
    )
    return intervals, updates / len(priced), error


def gradient(name, seed):
    """At the best of several steps. It updates once an interval."""
    loaded = scenario(name, seed, 60, 60 + LATER[-1])
    step = theorems.suitable_step(loaded, optimum.solve(loaded))
    rivals = (loaded.with_law(f"gradient:step={step * factor}") for factor in STEP_FACTORS)
    intervals, error = min(measure(r, Simulation(r, seed).run()) for r in rivals)
    return intervals, intervals, error


def main():
    rows = []
    with ProcessPoolExecutor() as pool:
        for name, flows in CASES.items():
            for law in clearing, gradient:
                results = list(pool.map(law, [name] * len(SEEDS), SEEDS))
                intervals, updates, errors = zip(*results, strict=True)
                rows.append(
                    (
                        *(f"{name}, {flows} flows", law.__name__),
                        *(statistics.median(intervals), max(intervals)),
                        f"{statistics.median(updates):.1f}",
                        *(f"{max(each):.2%}" for each in zip(*errors, strict=True)),
                    )
                )
    heads = (
        "case",
        "law",
        "median intervals",
        "worst",
        "median updates",
        *(f"error at {s} s" for s in LATER),
    )
    print_table(heads, rows)


if __name__ == "__main__":
    main()
