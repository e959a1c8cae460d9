"""The simulator's time and memory, and what a network of 1,000 nodes asks of each daemon."""

import resource
import time
from collections import Counter
from random import Random
from statistics import fmean

from benchmarks.rig import medians
from ofc.cli.tables import print_table
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation
from protocol.network.routes import Routes

SECONDS = 60


def scenario(nodes, flows, seconds=SECONDS):
    """A ring with as many chords. Capacity grows with the flows, and 30% of them join half way."""
    random = Random(0)
    edges = {frozenset((n, (n + 1) % nodes)) for n in range(nodes)}
    while len(edges) < 2 * nodes:
        edges.add(frozenset(random.sample(range(nodes), 2)))
    text = f'capacity = "{flows / 100}Mbit"\ndelay = "2ms"\nduration = {seconds}\n'
    for one, other in sorted(map(sorted, edges)):
        text += f'[[links]]\nbetween = ["n{one}", "n{other}"]\n'
    for index in range(flows):
        one, other = random.sample(range(nodes), 2)
        text += f'[[flows]]\nfrom = "n{one}"\nto = "n{other}"\nweight = {10 ** random.random()}\n'
        text += f"start = {seconds / 2}\n" if index % 10 < 3 else ""
    return parse_scenario(text)


def cpu_time(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def speed():
    runs = {n: lambda n=n: cpu_time(Simulation(scenario(50, n)).run) for n in (250, 500, 1000)}
    rows = [(n, f"{s:.1f}", f"{1000 * s / n:.1f}") for n, s in medians(3, runs).items()]
    print_table(("flows", "CPU seconds", "ms a flow"), rows, f"{SECONDS} s on 100 links")
    print(f"The peak is {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000:.0f} MB.\n")


def price_changes():
    simulation = Simulation(scenario(50, 1000, 20))
    simulation.run()
    for title, start in ("in the second after the join", 10), ("in the last second", 19):
        counts = Counter(link for at, link in simulation.price_updates if start <= at < start + 1)
        print(f"The most changes of one link's price {title}: {max(counts.values(), default=0)}")


def large_network():
    loaded = scenario(1000, 100_000, 1)
    links = Counter(ends for flow in loaded.flows for ends in flow.path)
    nodes = Counter(sender for sender, _ in links.elements())
    hops = Counter(len(flow.path) for flow in loaded.flows)
    counts = {"links on a path": list(hops.elements())}
    counts |= {"flows on a link": links.values(), "flows that a daemon prices": nodes.values()}
    rows = [(name, f"{fmean(each):.1f}", max(each)) for name, each in counts.items()]
    print_table(("", "mean", "most"), rows, "\n1,000 nodes and 100,000 flows")
    routes = Routes(loaded.network)
    seconds = cpu_time(lambda: [routes.paths_from(node) for node in nodes]) / len(nodes)
    print(f"Finding one daemon's routes takes {seconds * 1e3:.1f} ms.")


if __name__ == "__main__":
    speed()
    price_changes()
    large_network()
