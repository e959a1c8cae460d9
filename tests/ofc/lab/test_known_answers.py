"""The papers' numbers, from the solver and from the synchronous simulator."""

import math

import pytest
from pytest import approx

from ofc.lab import optimum, scenario, scenarios, theorems
from ofc.lab.results import between
from ofc.lab.simulator import Simulation
from tests.rigs.answers import OPTIMUM, RECURSION

MBIT = 250  # packets a second


def edited(name, *swaps):
    text = scenarios.built_in()[name].read_text()
    for old, new in swaps:
        assert old in text
        text = text.replace(old, new)
    return scenario.parse_scenario(text, name, scenarios.FOLDER)


def last(rows, time):
    return between(rows, time - 1e-3, time)


def settled(loaded):
    """The last phase's rates in Mbit/s, by the solver and by algorithm A1."""
    rows = last(Simulation(loaded, synchronous=True).run().flows, loaded.duration)
    solved = optimum.solve(loaded)[-1].rates.values()
    return [rate / MBIT for rate in solved], [row.sent_pps / MBIT for row in rows]


@pytest.mark.parametrize("name", OPTIMUM)
def test_the_optimum_of_the_1999_experiments(name):
    phases = optimum.solve(scenario.load(name))
    for phase, (rates, price) in zip(phases, OPTIMUM[name], strict=True):
        assert {flow: rate / 2 for flow, rate in phase.rates.items()} == approx(rates, abs=0.005)
        assert phase.path_prices == approx(dict.fromkeys(rates, price), abs=0.005)
    assert phases[2].link_prices["a>b"] == 0


@pytest.mark.parametrize("name", RECURSION)
def test_algorithm_a1_reaches_what_equation_9_does(name):
    trace = Simulation(scenario.load(name), synchronous=True).run()
    for end, rates in zip(range(40, 201, 40), RECURSION[name], strict=True):
        assert {r.flow: r.sent_pps / 2 for r in last(trace.flows, end)} == approx(rates, abs=0.05)


def test_wang_example_2_to_four_decimals_in_both_stages():
    loaded = scenario.load("fair-stages")
    trace = Simulation(loaded, synchronous=True).run()
    answers = [4.7024, 5.2976, 5.2976, 1.5101, 1.3031], [5.2022, 4.7978, 4.7978, 1.6674, 1.3644]
    for phase, answer in zip(optimum.solve(loaded), answers, strict=True):
        solved = [r / MBIT for r in phase.rates.values()] + [
            p for p in phase.link_prices.values() if p
        ]
        simulated = [row.sent_pps / MBIT for row in last(trace.flows, phase.end)]
        simulated += [row.price for row in last(trace.links, phase.end) if row.price]
        assert solved == approx(answer, abs=5e-5) and simulated == approx(answer, abs=5e-5)


@pytest.mark.parametrize("c", [n / 4 for n in range(1, 41)])
def test_wang_example_1_for_every_capacity(c):
    capacity = '"4Mbit"', f'"{c}Mbit"'
    fair = optimum.solve(edited("fair-log", capacity))[0].rates
    demand = optimum.solve(edited("fair-log", capacity, ('"fair"', '"demand"')))[0].rates
    x2, x1 = (math.sqrt(4 * c + 9) - 3) / 2, max((c - 1) / 3, 0)
    assert [rate / MBIT for rate in fair.values()] == approx([c - x2, x2])
    assert [rate / MBIT for rate in demand.values()] == approx([x1, c - x1], abs=1e-8)


@pytest.mark.parametrize(("name", "rates"), [("fair-linear", [1, 2]), ("fair-table", [1.5, 1.5])])
def test_wangs_other_examples(name, rates):
    for found in settled(scenario.load(name)):
        assert found == approx(rates, abs=1e-4)


def test_the_utility_in_wangs_section_iv_e():
    assert 1 / optimum.solve(scenario.load("fair-table"))[0].path_prices["s1"] == approx(0.075)


def test_penalty_nears_the_nash_point_as_epsilon_shrinks():
    # With s above the long flow's minimum, 1/s = 1/(7 - s) + 1/(8.5 - s).
    s = (31 - math.sqrt(31**2 - 12 * 59.5)) / 6
    nash, gaps = [1 + s, 9 - s, 9 - s], []
    assert settled(scenario.load("nash-gradient")) == (approx(nash), approx(nash))
    for epsilon in 0.01, 0.001, 0.0001:
        solved, simulated = settled(edited("nash-penalty", ("0.002", str(epsilon))))
        assert simulated == approx(solved)
        gaps.append(math.dist(solved, nash))
    assert gaps[0] > 8 * gaps[1] > 64 * gaps[2] > 0


K2 = 4**2 * 2 + 6**2 + 6.5**2  # the sum of (PR - MR)^2 N


@pytest.mark.parametrize(
    ("name", "theorem", "bound"),
    [
        ("homogeneous", "Low and Lapsley", 2 / (401**2 / 1e4 * 2 * 3)),
        ("fair-linear", "Wang", 2 * 0.25 / (1**2 * 1 * 2)),
        ("nash-gradient", "III.6", 2 / (math.sqrt(2) * K2)),
        ("nash-penalty", "III.2", 2 / (math.sqrt(2) * (K2 + 8 / 27 * 10 / 0.002))),
    ],
)
def test_step_bounds(name, theorem, bound):
    found = theorems.step_bound(scenario.load(name))
    assert theorem in found.theorem and found.bound == approx(bound, rel=1e-4)
