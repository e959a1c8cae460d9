"""Access lines with a rate in the file, which need no line to be found by."""

import pytest
from pytest import approx

from ofc.cli import status, top
from ofcd.metrics import collect
from protocol.wire.packet import MAX_HOPS
from tests.rigs.fakenet import Net
from tests.rigs.sites import hub

RATES = {"a": 'uplink = "300pps"\ndownlink = "600pps"'}


def start(links="ab ac", **more):
    net = Net(links, "2000pps", **{"nodes": RATES} | more)
    for node in net.network.nodes:
        net.sink(node)
    return net


def test_flows_to_different_nodes_share_a_stated_uplink_and_a_reload_lifts_it():
    net = start()
    flows = [net.source("ab"), net.source("ac", weight=2)]
    net.run(3)
    assert net.rates(flows, 2) == approx([100, 200], rel=0.05)
    net.reload("ab ac", "400pps", nodes={"a": 'uplink = "none"'})
    net.run(3)
    assert net.rates(flows, 2) == approx([400, 400], rel=0.05)
    assert [each.link for each in net.routers["a"].access()] == ["*>a"]


@pytest.mark.slow
@pytest.mark.parametrize("ends", [("ab", "ac"), ("ba", "ca")])
@pytest.mark.parametrize(
    ("law", "choices"),
    [
        ('law = "gradient"\nstep = 2e-5', {}),
        ('law = "gradient"\nstep = 2e-5', {"feedback": "max"}),
        ('law = "gradient"\nstep = 2e-5', {"feedback": "explicit-rate", "utility": "nash"}),
        ('law = "rem"\nstep = 0.002\nalpha = 0.01', {"feedback": "marks", "weight": 50}),
    ],
    ids=["sum", "max", "explicit-rate", "marks"],
)
def test_a_stated_rate_holds_under_a_published_law(law, choices, ends):
    nodes = {"a": 'uplink = "300pps"\ndownlink = "300pps"'}
    net = start(top=f'{law}\ninterval = "100ms"', nodes=nodes)
    flows = [net.source(each, max_rate="250pps", **choices) for each in ends]
    net.run(10)
    assert sum(net.rates(flows, 6)) == approx(270, abs=35)  # hellos and echoes take the rest


@pytest.mark.parametrize(
    ("ends", "words"), [(("ab", "ac"), "a's uplink"), (("ba", "ca"), "a's downlink")]
)
def test_minimum_rates_on_different_links_are_admitted_together(ends, words):
    net = start(nodes={"a": 'uplink = "300pps"\ndownlink = "300pps"'})
    first = net.source(ends[0], min_rate="200pps")
    net.run(1)
    second = net.source(ends[1], min_rate="200pps")
    net.run(1)
    assert first.is_open and f"does not fit on {words}, which has 400 kbit/s" in str(second.error)


def test_the_longest_path_still_works_with_an_access_line_at_every_node():
    names = "abcdefghijklmnopqrstuvwxy"
    links = " ".join(names[at : at + 2] for at in range(MAX_HOPS))
    net = Net(links, "100pps", nodes=dict.fromkeys(names, RATES["a"]))
    net.sink("y")
    flow = net.source("ay")
    net.run(1)
    assert flow.is_open and len(flow.source.controller.hops) == MAX_HOPS


def test_every_view_shows_an_access_line_and_names_it_as_what_holds_a_flow_back(capsys):
    net = start()
    net.source("bc"), net.source("ca", max_rate="50pps")
    net.run(3)
    at_hub, at_branch = (net.routers[node].status(net.now, 9) for node in "ab")
    assert [flow.limit for flow in at_branch.flows] == ["a>*"]
    uplink, downlink = at_hub.access
    assert (uplink.capacity_pps, downlink.capacity_pps, downlink.price) == (300, 600, 0)
    assert uplink.price == approx(2 / 300, rel=0.2) and uplink.rate_pps == approx(300, rel=0.1)
    rows = [text for text, _ in top.rows(at_hub, 24, 80)]
    assert rows[3].startswith("a's uplink  ") and "of 1.2 Mbit/s  price 0.00" in rows[3]
    assert any(row.endswith("a's uplink") for row in rows[4:])
    status._print_status(at_hub, clear=False)
    assert "a's downlink" in capsys.readouterr().out
    samples = {(s.name, s.labels.get("link")): s.value for f in collect(at_hub) for s in f.samples}
    assert samples["ofcd_access_capacity_bytes_per_second", "*>a"] == 300_000
    assert samples["ofcd_access_price", "a>*"] == uplink.price


def test_an_uplink_is_found_with_no_rate_in_the_file():
    net, _, flows = hub("2Mbit", weights=(3, 1)).start()
    assert [each.capacity_pps for each in net.routers["a"].access()] == [None, None]
    net.run(6)
    assert net.rates(flows, 3) == approx([375, 125], rel=0.1)
