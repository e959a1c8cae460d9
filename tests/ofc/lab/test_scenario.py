import json

import networkx
import pytest
from pytest import approx

from ofc.lab import optimum, results, scenario, scenarios, scores
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation
from protocol.errors import BadInput

LINK = '[[links]]\nbetween = ["a", "b"]\ncapacity = "1Mbit"\n'
FLOW = '[[flows]]\nfrom = "a"\nto = "b"\n'


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(set(scenarios.built_in()) - {"homogeneous", "heterogeneous"})
)
def test_every_built_in_scenario_settles_on_its_equilibrium(name):
    loaded = scenario.load(name)
    summary = results.summarize(loaded, optimum.solve(loaded), Simulation(loaded).run(), "")
    assert loaded.description
    margin = 0.1 if name == "rem" or loaded.lines else 0.02
    for phase in summary.phases:
        assert phase.measured.rates == approx(phase.rates, rel=margin)


@pytest.mark.parametrize("in_step", [False, True])
@pytest.mark.parametrize("name", ["heterogeneous", "fair-stages", "fair-table", "nash-explicit"])
def test_clearing_settles_them_within_two_intervals(name, in_step):
    loaded = scenario.load(name).with_law("clearing")
    score = scores.score(
        "", loaded, optimum.solve(loaded), Simulation(loaded, in_step=in_step).run()
    )
    assert score.settling_seconds <= 2 * loaded.network.interval and score.error < 0.005


def test_changes_make_phases():
    rates = [list(phase.rates.values()) for phase in optimum.solve(scenario.load("changes"))]
    assert rates == [approx([200, 800]), approx([100, 400]), approx([250, 250])]


def test_a_seed_repeats_a_run():
    loaded = scenario.load("changes")
    assert Simulation(loaded, 1).run() == Simulation(loaded, 1).run() != Simulation(loaded, 2).run()


def test_the_simulator_drops_above_the_ceiling_and_loses_on_the_wire():
    text = f'law = "gradient"\nstep = 1e-12\nloss = 0.1\n{LINK}{FLOW}max_rate = "500pps"'
    trace = Simulation(parse_scenario(text)).run()
    flow, link = trace.flows[-1], trace.links[-2]
    assert (flow.sent_pps, flow.received_pps) == approx((500, 262.5 * 0.9))
    assert (link.rate_pps, link.queue_delay_seconds, link.dropped) == approx(
        (500, 0.05, 119), rel=0.01
    )


@pytest.mark.parametrize("kind", ["json", "graphml"])
def test_a_topology_from_a_graph_file(tmp_path, kind):
    graph = networkx.MultiGraph([(0, 1), (0, 1), (2, 2)])
    graph.add_edge(1, 2, capacity="2Mbit")
    networkx.set_node_attributes(graph, {0: "New York", 1: "=Paris", 2: "=paris"}, "label")
    as_json = json.dumps(networkx.node_link_data(graph, edges="links"))
    (tmp_path / "graph").write_text(
        as_json if kind == "json" else "".join(networkx.generate_graphml(graph))
    )
    text = 'topology = "graph"\ncapacity = "1Mbit"\n[[flows]]\nfrom = "new-york"\nto = "paris--2"'
    loaded = parse_scenario(text, folder=tmp_path)
    assert [loaded.network.links[ends].capacity_pps for ends in loaded.flows[0].path] == [250, 500]


@pytest.mark.parametrize(("name", "encoding"), [("Z\xfcrich", "cp1252"), ("Zu\u0308rich", "utf-8")])
def test_a_graphs_names_in_any_spelling(tmp_path, name, encoding):
    networkx.write_graphml(networkx.Graph([(name, "Rome")]), tmp_path / "graph", encoding)
    text = 'topology = "graph"\ncapacity = "1Mbit"\n[[flows]]\nfrom = "z\xfcrich"\nto = "rome"'
    assert list(parse_scenario(text, folder=tmp_path).network.nodes) == ["z\xfcrich", "rome"]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (LINK, "there are no flows"),
        (
            LINK + FLOW + "wieght = 2",
            r"\[\[flows\]\] #1: unknown key 'wieght'; did you mean 'weight'",
        ),
        (
            LINK + LINK.replace('"a"', '"x"').replace('"b"', '"y"') + FLOW.replace('"b"', '"y"'),
            "no route",
        ),
        (
            LINK + (FLOW + 'min_rate = "600kbit"\n') * 2,
            "minimum rates on link a>b add up to 1.2 Mbit/s",
        ),
        (LINK + FLOW + 'feedback = "marks"', "link a>b does not mark; give it law rem"),
        (LINK + FLOW + 'utility = "sigmoid"', "use rule fair"),
        (LINK + "delay = 20\n" + FLOW, "round trip is 40s.*a bare delay is in seconds"),
        (LINK + FLOW + "duration = 5", "'duration' does not belong here"),
        (LINK + FLOW + "start = 5\nstop = 5", "stops before it has started"),
        (LINK + (FLOW + 'name = "x"\n') * 2, "already a flow named x"),
        (LINK + FLOW + '[[changes]]\nat = 1\nflow = "s2"', "unknown flow 's2'"),
        (LINK + FLOW + "[[changes]]\nat = 1", "say what changes"),
        ("duration = 1e8\n" + LINK + FLOW, "limit"),
        ('topology = "missing"\n' + FLOW, "cannot read"),
    ],
)
def test_a_fault_is_named(text, reason):
    with pytest.raises(BadInput, match=reason):
        parse_scenario(text)
