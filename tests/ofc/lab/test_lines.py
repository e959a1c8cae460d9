"""Links with a `line`: in the solver, the simulator, and the file that the runner writes."""

from dataclasses import replace
from statistics import fmean

import pytest
from pytest import approx

from ofc.lab import optimum, results, runner, scenario, scores
from ofc.lab.results import between
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation
from ofcd import settings
from protocol.errors import BadInput

LINK = '[[links]]\nbetween = ["a", "b"]\n'
FLOW, BACK = '[[flows]]\nfrom = "a"\nto = "b"\n', '[[flows]]\nfrom = "b"\nto = "a"\n'
CHANGE = '[[changes]]\nbetween = ["a", "b"]\nat = {}\ncapacity = "{}pps"\n'
# The price stays near zero, so the flow sends its maximum into a line that is not measured.
FLOOD = f"""duration = 4\nlaw = "gradient"\nstep = 1e-12\ncapacity = "1000pps"\nline = "200pps"
line_buffer = "25kB"\n{LINK}{FLOW}max_rate = "300pps"\n"""


def rates(text, **folder):
    phases = optimum.solve(parse_scenario(text, **folder))
    return {phase.start: list(phase.rates.values()) for phase in phases}


def mean(rows, field, start, end):
    return fmean(getattr(row, field) for row in between(rows, start, end))


def test_each_step_is_a_phase_with_the_lower_of_line_and_capacity():
    keys = 'capacity = "600pps"\nline = [[0, "300pps"], [40, 0], [50, "900pps"]]\n'
    assert rates(f"{LINK}{keys}{FLOW}{FLOW}weight = 2") == {
        0: approx([100, 200]),
        40: [],
        50: approx([200, 400]),
    }


def test_a_trace_beside_the_scenario_counts_as_its_mean(tmp_path):
    (tmp_path / "up").write_text("1\n2\n10\n")  # 4,500 bytes in 10 ms
    text = f'{LINK}line = ["up", "50pps"]\n{FLOW}{BACK}'
    assert rates(text, folder=tmp_path) == {0: approx([900, 50], rel=1e-3)}


def test_a_trace_is_judged_over_the_whole_phase(tmp_path):
    times = [*range(10, 2001, 10), *range(2030, 4001, 30), 4000]  # 300 packets a second, then 100
    (tmp_path / "up").write_text("\n".join(map(str, times)))
    loaded = parse_scenario(f'duration = 4\n{LINK}line = "up"\n{FLOW}', folder=tmp_path)
    sent = {tick / 2: 300 if tick <= 4 else 100 for tick in range(1, 9)}
    trace = results.Trace(
        [results.FlowRow(time, "s1", rate, rate, 0, 0) for time, rate in sent.items()],
        [results.LinkRow(time, "a>b", rate + 50, 0, 0, 0) for time, rate in sent.items()],
        [results.LineRow(time, "a>b", rate, rate, 0, 0) for time, rate in sent.items()],
    )
    optima = optimum.solve(loaded)
    assert results.summarize(loaded, optima, trace, "").phases[0].measured.rates == {"s1": 200}
    assert scores.score("", loaded, optima, trace).utilization == approx(1, rel=0.01)


def test_a_flow_alone_on_a_line_pays_its_marginal_utility():
    (phase,) = optimum.solve(parse_scenario(f'{LINK}line = "500pps"\n{FLOW}'))
    assert phase.link_prices["a>b"] == approx(2 / 500)  # the rate unit is 2 packets a second


def test_minimum_rates_are_cut_to_fit_a_line():
    flows = f'{FLOW}min_rate = "100pps"\n{FLOW}min_rate = "300pps"\n{FLOW}'
    assert rates(f'{LINK}line = "200pps"\n{flows}') == {0: approx([47.5, 142.5, 10])}


@pytest.mark.parametrize(
    ("keys", "least"),
    [
        ('capacity = "500pps"\n', [500, 100, 900]),
        ('line = "1Mbit"\nmin_capacity = "200pps"\nceiling = "600pps"\n', [200, 100, 200]),
    ],
)
def test_a_change_of_capacity_leaves_a_link_measured_or_not(keys, least):
    loaded = parse_scenario(LINK + keys + FLOW + CHANGE.format(1, 100) + CHANGE.format(2, 900))
    links = [phase.network.links["a", "b"] for phase in loaded.phases]
    assert [link.min_capacity_pps for link in links] == least
    assert all(link.ceiling_pps >= link.capacity_pps for link in links[1:])


def test_the_estimate_and_the_shares_follow_the_line():
    trace = Simulation(scenario.load("varying")).run()
    for end, rate in (15, 2500), (30, 750), (45, 1750):
        assert mean(trace.lines, "capacity_pps", end - 8, end) == approx(rate, rel=0.07)
        assert mean(trace.lines, "delay_seconds", end - 8, end) < 0.03
        for name, weight in ("backup", 1), ("download", 2), ("video", 4):
            rows = [row for row in trace.flows if row.flow == name]
            assert mean(rows, "received_pps", end - 8, end) == approx(rate * weight / 7, rel=0.07)


def test_a_source_hears_of_a_fall_before_its_next_probe():
    keys = 'interval = "6s"\nduration = 24\nline = [[0, "1000pps"], [18, "100pps"]]\n'
    trace = Simulation(parse_scenario(keys + LINK + FLOW)).run()
    assert trace.flows[-1].sent_pps < 100 + 900 * 0.5 / 6  # as if it took half a second


def test_a_line_that_is_not_measured_fills_its_buffer_and_drops_the_rest():
    loaded = parse_scenario(FLOOD)
    trace = Simulation(loaded).run()
    assert mean(trace.lines, "delay_seconds", 2, 4) == approx(50 / 200, rel=0.02)
    assert mean(trace.lines, "lost", 2, 4) == approx(100 / 2, rel=0.1)
    assert mean(trace.flows, "received_pps", 2, 4) == approx(200, rel=0.1)
    score = scores.score("", loaded, optimum.solve(loaded), trace)
    assert (score.queue_delay_seconds, score.utilization) == approx((0.25, 1), rel=0.02)
    assert score.dropped == approx(100 * 4 - 50, rel=0.1)


def test_each_direction_has_its_own_line():
    text = f'duration = 8\n{LINK}line = ["1500pps", "300pps"]\ndelay = "5ms"\n{FLOW}{BACK}'
    trace = Simulation(parse_scenario(text)).run()
    for name, rate in ("a>b", 1500), ("b>a", 300):
        rows = [row for row in trace.lines if row.link == name]
        assert mean(rows, "capacity_pps", 4, 8) == approx(rate, rel=0.15)


def test_a_line_too_fast_to_simulate_is_refused():
    with pytest.raises(BadInput, match="packet by packet"):
        Simulation(parse_scenario(f'{LINK}line = "100Gbit"\n{FLOW}'))


@pytest.mark.parametrize(
    "keys",
    [
        'capacity = ["2Mbit", "1Mbit"]',
        'capacity = "1Mbit"\nceiling = "none"',
        'line = ["up", [[0, "1Mbit"], [2, 0]]]\nline_buffer = "9kB"\ntarget_delay = "40ms"',
        'line = "1Mbit"\ncapacity = ["auto", "3Mbit"]\nmin_capacity = ["1Mbit", "2Mbit"]',
    ],
)
def test_the_daemons_get_the_scenarios_links(tmp_path, keys):
    (tmp_path / "up").write_text("0\n7\n100\n")
    loaded = parse_scenario(f'[[links]]\nbetween = ["b", "a"]\n{keys}\n{FLOW}', folder=tmp_path)
    stage = runner._Run(loaded, 1, tmp_path, None)

    def links(started):
        stage._write_network(loaded.network, started=started)
        found = settings.load(tmp_path / "network.toml", emulate=True).network.links
        return {
            ends: replace(link, lines=(replace(link.lines[0], far=None),))
            for ends, link in found.items()
        }

    assert links(started=True) == loaded.network.links
    assert not any(link.lines[0].imposed.carries for link in links(started=False).values())
