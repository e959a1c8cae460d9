"""Which paths a daemon chooses, in whole networks on the virtual clock."""

from collections import Counter

import pytest
from pytest import approx

from tests.rigs.fakenet import Net
from tests.rigs.gateways import NODES, Site, datagram
from tests.rigs.lines import FakeLine
from tests.rigs.triangle import BY_PRICE, carried, detour_share, stated, triangle


@pytest.mark.parametrize("trouble", [{"delay": 0.11}, {"loss": 0.15}], ids=str)
def test_a_call_leaves_a_way_that_has_gone_bad(trouble):
    net = triangle()
    sink, call = net.sink("b"), net.source("ab", max_rate="50pps")
    assert detour_share(net, 6) == 0
    for ends in "ab", "ba":
        vars(net.lines[ends]).update(trouble)
    net.run(7)
    assert detour_share(net, 1) == 1
    assert call.source.data_packets - sink.accepted[0].sink.data_packets < 50


def test_a_call_comes_back_once_the_way_has_mended():
    net = triangle(delays=(0.1, 0.04))
    net.sink("b"), net.source("ab", max_rate="50pps")
    net.run(1.5)
    assert detour_share(net) == 1
    net.lines["ab"].delay = net.lines["ba"].delay = 0.01
    net.run(5)
    assert detour_share(net) == 0


def test_a_moment_of_loss_or_the_flows_own_queue_moves_nothing():
    net = triangle("4Mbit", delays=(0.01, 0.012))
    net.sink("b"), net.source("ab", feedback="max")
    net.at(4, setattr, net.lines["ab"], "loss", 0.2)
    net.at(4.3, setattr, net.lines["ab"], "loss", 0)
    assert detour_share(net, 7) == 0


@pytest.mark.slow
@pytest.mark.parametrize("trouble", [{"jitter": 0.03}, {"jitter": 0.01, "loss": 0.01}], ids=str)
def test_a_call_does_not_flap_between_two_paths_that_are_alike(trouble):
    net = Net("ac cb ad db", "auto", top=BY_PRICE)
    for seed, link in enumerate(["ac", "cb", "ad", "db", "ca", "bc", "da", "bd"]):
        net.lines[link] = FakeLine("4Mbit", 0.01, seed=seed, **trouble)
    net.sink("b"), net.source("ab", max_rate="25pps")
    ways = [(counts := carried(net, 2))["ac"] > counts["ad"] for _ in range(300)]
    assert sum(map(bool.__ne__, ways, ways[1:])) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("cost", [1.5, 1000])
def test_a_link_that_costs_more_is_used_only_when_routes_by_cost_would(cost):
    net = stated(delays=(0.1, 0.02), links={"cb": f"cost = {cost}"})
    flow = net.source("ab")
    assert detour_share(net, 5) == 0
    net.cut.add("ab")
    net.run(4)
    assert net.rates([flow], 2) == approx([400], rel=0.05)


@pytest.mark.parametrize(
    "links",
    [{"ab": "", "ac": "cost = 10", "cb": ""}, "ab ac cd de ef fg gh hi ij jb"],
    ids=["metered", "too long to name"],
)
def test_a_way_that_only_an_outage_allowed_is_left_when_that_ends(links):
    net = Net(links, "100pps", top=BY_PRICE)
    net.sink("b")
    net.cut.add("ab")
    net.run(5.5)
    flow = net.source("ab", max_rate="20pps")
    assert carried(net, 2)["ac"] > 10
    net.close(flow), net.run(7), net.cut.clear()
    net.run(7)
    flow = net.source("ab", max_rate="20pps")
    assert not carried(net, 1)["ac"] and flow.established and not net.drops().get("no_route")


def test_data_leaves_a_dead_path_before_the_next_probe():
    net = stated(delays=(0.1, 0.02))
    flow = net.source("ab", max_rate="50pps")
    net.run(3)
    net.cut.add("cb")
    net.run(1)
    flow.source.controller.probe_faster = lambda now: None
    flow.source.controller.next_probe = net.now + 1
    net.run(0.6)
    assert detour_share(net, 0.3) == 0


def silence(net, node):
    """It neither answers surveys nor reads routes, as an earlier release."""
    control = net.routers[node]._control
    control.paths.on_survey = lambda packet: None
    control.pins.is_on_route = lambda probe, sender: True
    control.pins.on_probe = lambda probe, route, now: control._next_hop.get(route[-1])
    control.pins.route = lambda data, sender, now: (data, {})


@pytest.mark.parametrize(("old", "rate_pps"), [("c", 600), ("b", 200)])
def test_an_earlier_release_is_a_relay_but_no_destination(old, rate_pps):
    net = stated()
    silence(net, old)
    flow = net.source("ab")
    net.run(5)
    assert net.rates([flow], 2) == approx([rate_pps], rel=0.05) and not net.drops()


def test_no_path_asks_an_earlier_release_to_leave_its_route_by_cost():
    """From c, the cheapest way to b is back through a."""
    net = Net("ab ac cd de eb", "200pps", top=BY_PRICE)
    net.delay = 0.005
    silence(net, "c")
    net.sink("b"), net.source("ab")
    assert detour_share(net, 5) == 0 and not net.drops()


def test_an_idle_network_carries_nothing_more():
    def idle_packets(top):
        net, counts = stated(top=top, nodes=NODES), Counter()
        a, _ = Site(net, "a"), Site(net, "b")
        a.send(datagram())  # its flow then dozes
        net.run(20)
        net.tap = lambda sender, peer, batch: counts.update([max(sender[1], peer[1]) < 40000])
        net.run(70)
        return counts[True]

    assert idle_packets(BY_PRICE) <= 1.05 * idle_packets("")
