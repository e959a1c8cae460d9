"""Networks of sites behind access lines, for the virtual clock and for real sockets."""

from dataclasses import dataclass, field
from itertools import combinations, pairwise
from random import Random
from typing import NamedTuple

from ofc.lab import solver
from protocol.network.routes import Routes
from tests.rigs.fakenet import Net, network_text, parse
from tests.rigs.lines import FakeLine

FAST = "1Gbit"


class Flow(NamedTuple):
    ends: str
    weight: float = 1


@dataclass(frozen=True)
class Sites:
    """`lines` are the narrow ones: "a*" is a's uplink, "*a" its downlink, and "ab" lies between."""

    links: str
    lines: dict
    flows: tuple
    delays: dict = field(default_factory=dict)  # one way, by link; the default is 15 ms
    impairments: dict = field(default_factory=dict)  # by line

    @property
    def nodes(self):
        return sorted(set(self.links) - {" "})

    def fake_lines(self, seed=0):
        """Every link's own line, and the access lines that are narrow."""
        delays = dict.fromkeys(self.lines, 0.0)
        for link in self.links.split():
            delays |= dict.fromkeys((link, link[::-1]), self.delays.get(link, 0.015))
        return {
            name: FakeLine(
                self.lines.get(name, FAST), delay, seed=seed, **self.impairments.get(name, {})
            )
            for name, delay in delays.items()
        }

    def paths(self, flows):
        """The narrow lines that each flow crosses."""
        routes = Routes(parse(network_text(self.links)))
        hops = (pairwise(routes.paths_from(flow.ends[0])[flow.ends[1]]) for flow in flows)
        crossed = ([n for a, b in each for n in (a + "*", a + b, "*" + b)] for each in hops)
        return [[name for name in names if name in self.lines] for names in crossed]

    def optimum(self, flows=None, start=0.0, end=1.0):
        """The flows' rates in packets a second, and the lines that are then full."""
        flows, names, lines = flows or self.flows, [*self.lines], self.fake_lines()
        carried = [lines[name].capacity.carried for name in names]
        rates = [(each(end) - each(start)) / (end - start) for each in carried]
        demands = [
            solver.Demand(
                lambda price, weight=flow.weight: weight / max(price, 1e-9),
                [names.index(name) for name in path],
            )
            for flow, path in zip(flows, self.paths(flows), strict=True)
        ]
        prices = solver.solve(demands, [solver.Supply(lambda _, c=rate: c) for rate in rates])
        full = [name for name, price in zip(names, prices, strict=True) if price > 1e-7]
        return [demand.rate(demand.path_price(prices)) for demand in demands], full

    def start(self, seed=0, links=None, lines=None, **more):
        """On the virtual clock, encrypted if the seed is odd. Returns the net, lines and flows."""
        keyed = self.nodes * (seed % 2)
        net = Net(
            dict.fromkeys(self.links.split(), "") | (links or {}),
            "auto",
            seed=seed,
            keyed=keyed,
            **more,
        )
        lines = self.fake_lines(seed) | (lines or {})
        for name, line in lines.items():
            (net.access if "*" in name else net.lines)[name] = line
        for node in self.nodes:
            net.sink(node)
        return net, lines, [net.source(flow.ends, weight=flow.weight) for flow in self.flows]


def hub(rate, inbound=False, weights=(5, 1, 1, 1), **lines):
    """The hub is `a`, and has that rate both ways. Each branch has one flow."""
    links = [f"a{branch}" for branch in "bcdefghij"[: len(weights)]]
    flows = map(Flow, (link[::-1] if inbound else link for link in links), weights)
    delays = dict(zip(links, (0.01, 0.02, 0.015, 0.03), strict=False))
    return Sites(" ".join(links), {"a*": rate, "*a": rate} | lines, (*flows,), delays)


def crowded_hub(inbound):
    """On 16 Mbit/s, with 50 branches, 20 of them busy. Names here have one letter."""
    links = [f"a{chr(n)}" for n in (*range(ord("b"), ord("z") + 1), *range(0x430, 0x449))]
    flows = (Flow(ends[:: -1 if inbound else 1], 5 if n < 2 else 1) for n, ends in enumerate(links))
    delays = {link: 0.005 + 0.0005 * (7 * n % 50) for n, link in enumerate(links)}
    return Sites(" ".join(links), {"a*": "16Mbit", "*a": "16Mbit"}, (*flows,)[:20], delays)


def mbit(rate):
    return f"{rate:.4g}Mbit"


def named(size=16):
    """The sizes are for a hub of so many Mbit/s."""
    rate, star = mbit(size), "ab ac ad ae"
    return {
        "hub": hub(rate),
        "hub, inbound": hub(rate, inbound=True),
        "hub on 2 Mbit/s": hub("2Mbit"),
        "one slow branch": hub(rate, **{"*b": mbit(size / 4)}),
        "branch to branch": Sites(
            star,
            {"a*": rate, "*a": mbit(size / 2)},
            (Flow("bc", 3), Flow("ad"), Flow("ae", 2), Flow("ea"), Flow("db")),
        ),
        "triangle": Sites(
            "ab bc ac",
            {"a*": mbit(size / 2), "b*": mbit(size * 3 / 8), "*c": mbit(size * 3 / 8)},
            (Flow("ab"), Flow("ac", 3), Flow("bc"), Flow("ba", 2)),
        ),
        "slow branches": hub(FAST, **{f"*{b}": mbit(size / n) for n, b in enumerate("bcde", 2)}),
    }


def random_sites(seed, slowest=4.0):
    """3 to 12 sites in a hub, a tree or a mesh. Uplinks have up to five times `slowest` Mbit/s."""
    random = Random(seed)
    nodes = "abcdefghijkl"[: random.randint(3, 12)]
    hubs, density = random.choice([(1, 0), (2, 0), (12, 0), (2, 0.15), (12, 0.3)])
    links = {random.choice(nodes[: min(n, hubs)]) + node for n, node in enumerate(nodes) if n}
    links |= {a + b for a, b in combinations(nodes, 2) if random.random() < density}
    lines = {}
    for node in nodes:
        up = slowest * 4 ** random.random() * (1.25 if sum(node in e for e in links) > 2 else 1)
        lines |= {f"{node}*": mbit(up), f"*{node}": mbit(up * random.choice([1, 1, 2, 4]))}
    flows = [
        Flow("".join(random.sample(nodes, 2)), random.choice([1, 1, 2, 3, 5]))
        for _ in range(random.randint(3, max(len(nodes), 4)))
    ]
    delays = {link: random.uniform(0.003, 0.03) for link in sorted(links)}
    return Sites(" ".join(sorted(links)), lines, (*flows,), delays)
