"""Access lines in the solver, the simulator and the runner."""

import json

import pytest
from pytest import approx

from ofc.lab import optimum, results, scenario
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation
from protocol.errors import BadInput


def star(hub, flows, top="duration = 10"):
    text = f"{top}\n[nodes.h]\n{hub}\n[nodes.a]\n[nodes.b]\n"
    text += "".join(f'[[links]]\nbetween = ["h", "{n}"]\ndelay = "10ms"\n' for n in "ab")
    for ends, weight in flows:
        text += f'[[flows]]\nfrom = "{ends[0]}"\nto = "{ends[1]}"\nweight = {weight}\n'
    return text


def simulated(text):
    loaded = parse_scenario(text)
    trace = Simulation(loaded).run()
    return results.summarize(loaded, optimum.solve(loaded), trace, "").phases[-1], trace


def test_the_solver_has_a_flow_through_the_hub_pay_both_of_its_lines():
    """It is the parking lot: the long flow gets a third of each line."""
    lines = 'uplink_line = "600pps"\ndownlink_line = "600pps"'
    [phase] = optimum.solve(parse_scenario(star(lines, [("ab", 1), ("hb", 1), ("ah", 1)])))
    assert [*phase.rates.values()] == approx([200, 400, 400])
    prices = {name: price for name, price in phase.link_prices.items() if price}
    assert prices == approx({"h>*": 1 / 200, "*>h": 1 / 200})


@pytest.mark.parametrize(("key", "flows"), [("uplink", ("ha", "hb")), ("downlink", ("ah", "bh"))])
def test_the_simulator_finds_the_line(key, flows):
    phase, trace = simulated(star(f'{key}_line = "2Mbit"', zip(flows, (3, 1), strict=True)))
    assert [*phase.measured.rates.values()] == approx([375, 125], rel=0.1)
    last = trace.lines[-1]
    assert (last.line_pps, last.capacity_pps) == approx((500, 500), rel=0.2)
    assert 0.002 < last.delay_seconds < 0.04


def test_with_no_price_on_it_weights_do_not_hold():
    phase, _ = simulated(star('uplink_line = "2Mbit"\nuplink = "none"', [("ha", 5), ("hb", 1)]))
    assert phase.rates["s2"] == approx(83.3, rel=0.01) and phase.measured.rates["s2"] > 150


def test_a_stated_rate_is_exact():
    top = 'duration = 5\ncapacity = "9Mbit"'
    phase, _ = simulated(star('uplink = "400pps"', [("ha", 3), ("hb", 1)], top))
    assert [*phase.measured.rates.values()] == approx([300, 100], rel=0.002)


def test_a_flow_that_nothing_limits_is_refused():
    with pytest.raises(BadInput, match="nothing limits flow s1; give link a>h a `capacity`"):
        parse_scenario(star('uplink_line = "2Mbit"', [("ah", 1)]))


@pytest.mark.slow
def test_the_built_in_hub():
    loaded = scenario.load("hub")
    summary = results.summarize(loaded, optimum.solve(loaded), Simulation(loaded).run(), "")
    assert summary.phases[1].rates == approx(
        {"backup": 1850 / 7, "updates": 3700 / 7, "video": 7400 / 7, "mail": 150}
    )
    for phase in summary.phases:
        assert phase.measured.rates == approx(phase.rates, rel=0.1)


@pytest.mark.slow
def test_the_runner_imposes_both_directions(hosts):
    lines = 'uplink_line = "2Mbit"\ndownlink_line = "3Mbit"'
    text = star(lines, [("ha", 3), ("hb", 1), ("ah", 1), ("bh", 2)], "duration = 20")
    (hosts.folder / "star.toml").write_text(text)
    hosts.start("ofc", "lab", "run", "star.toml", "--out", "out").finish(seconds=120)
    [phase] = json.loads((hosts.folder / "out/summary.json").read_text())["phases"]
    assert [*phase["measured"]["rates"].values()] == approx([375, 125, 250, 500], rel=0.3)
    assert min(phase["measured"]["link_prices"][name] for name in ("h>*", "*>h")) > 0
