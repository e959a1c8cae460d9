"""The multi-path optimum against cvxpy, and the simulator against that optimum."""

from itertools import combinations
from random import Random

import cvxpy
import pytest
from pytest import approx

from ofc.lab import optimum, scores, theorems
from ofc.lab.scenario import load, parse_scenario
from ofc.lab.simulator import Simulation
from protocol.errors import BadInput
from tests.ofc.lab.test_solver import FORMULAS


def mesh(seed, keys, end=""):
    random = Random(seed)
    nodes = random.randint(4, 8)
    links = {(random.randrange(n), n) for n in range(1, nodes)}
    links |= {*random.sample([*combinations(range(nodes), 2)], nodes)}
    text = 'rate_unit = "1Mbit"\nroutes = "price"\nduration = 20\n'
    for one, other in sorted(links):
        text += f'[[links]]\nbetween = ["n{one}", "n{other}"]\ndelay = {random.random() / 50}\n'
        text += f'capacity = "{random.choice([10, 10, 4, 25])}Mbit"\n'
    for _ in range(random.randint(2, 12)):
        one, other = random.sample(range(nodes), 2)
        text += f'[[flows]]\nfrom = "n{one}"\nto = "n{other}"\n{keys(random)}\n'
    return parse_scenario(text + end)


def cvxpy_rates(loaded, utility, limits=lambda x: []):
    """In Mbit/s, which is the rate unit."""
    by_path = [cvxpy.Variable(len(flow.paths), nonneg=True) for flow in loaded.flows]
    x, loads = cvxpy.hstack([cvxpy.sum(each) for each in by_path]), {}
    for flow, rates in zip(loaded.flows, by_path, strict=True):
        for place, path in enumerate(flow.paths):
            for ends in path:
                loads[ends] = loads.get(ends, 0) + rates[place]
    room = [load <= loaded.network.links[ends].capacity_pps / 250 for ends, load in loads.items()]
    cvxpy.Problem(cvxpy.Maximize(utility(x)), room + limits(x)).solve(solver="CLARABEL")
    return list(250 * x.value)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(12))
def test_the_solver_agrees_with_cvxpy(seed):
    bids = []

    def keys(random):
        limits = random.choice([0, 0.2]), random.choice([3, 12, 90])
        bids.append((random.choice([*FORMULAS]), random.uniform(1, 5), *limits))
        text = 'utility = "{}"\nweight = {}\nmin_rate = "{}Mbit"\nmax_rate = "{}Mbit"'
        return text.format(*bids[-1])

    loaded = mesh(seed, keys)
    expected = cvxpy_rates(
        loaded,
        lambda x: sum(w * FORMULAS[name](x[n], m, M) for n, (name, w, m, M) in enumerate(bids)),
        lambda x: [x >= [bid[2] for bid in bids], x <= [bid[3] for bid in bids]],
    )
    [best] = optimum.solve(loaded)
    assert list(best.rates.values()) == approx(expected, rel=3e-3, abs=0.01) and best.paths


def test_a_groups_limit_holds_for_all_paths_of_its_flows():
    text = 'routes = "price"\ncapacity = "300pps"\n[groups.g]\nweight = 9\nmax_rate = "400pps"\n'
    text += "".join(f'[[links]]\nbetween = ["{a}", "{b}"]\n' for a, b in ("ab", "ac", "cb"))
    text += '[[flows]]\nfrom = "a"\nto = "b"\ngroup = "g"\n[[flows]]\nfrom = "a"\nto = "b"\n'
    [best] = optimum.solve(parse_scenario(text))
    assert best.rates == approx({"s1": 400, "s2": 200}, rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("utility", ["log", "alpha:a=2"])
def test_the_simulator_settles_on_the_optimum(seed, utility):
    loaded = mesh(seed, lambda random: f'utility = "{utility}"\nweight = {random.uniform(1, 5)}')
    [best] = optimum.solve(loaded)
    assert max(scores.errors(Simulation(loaded, seed).run(), best)[-1][1]) < 0.05


def test_the_detour_carries_traffic_only_while_the_direct_link_is_full():
    loaded = load("detour")
    trace, phases = Simulation(loaded).run(), optimum.solve(loaded)
    rates = {row.time: row.rate_pps for row in trace.links if row.link == "dijon>lyon"}
    assert [rates[time] for time in (9, 19, 29, 39)] == approx([0, 1000, 587.5, 0], abs=30)
    assert phases[0].paths["backup"] == approx({"paris>lyon": 625, "paris>dijon>lyon": 0}, abs=7)


def test_the_theorems_are_not_applied_to_several_paths():
    loaded = load("detour").with_law("gradient:step=1e-6")
    assert theorems.step_bound(loaded) is None
    with pytest.raises(BadInput, match="several paths"):
        theorems.weights(loaded, {})


def test_routes_are_by_cost_or_by_price():
    with pytest.raises(BadInput, match="routes: unknown choice 'prices'; did you mean 'price'"):
        parse_scenario('routes = "prices"\ncapacity = "1Mbit"\n[[links]]\nbetween = ["a", "b"]')
