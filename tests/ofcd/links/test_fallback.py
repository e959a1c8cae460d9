"""A line that falls back to TCP, on the virtual clock. The hub, h, has a `tcp_port`."""

import pytest

from tests.ofcd.routing.test_direct import calling, longest_gap
from tests.rigs.internet import Internet

TCP = "tcp_port = 443"


def transports(net):
    return {net.link(ends).transport for ends in ("ah", "ha")}


@pytest.mark.parametrize("public", ["h", "ah"])
def test_a_caller_with_no_udp_is_up_in_five_seconds_and_goes_back_when_it_can(public):
    net = Internet("ah", public, nodes=dict.fromkeys(public, TCP))
    net.no_udp.add("a")
    times = calling(net, "ha")
    net.run_until(lambda: times, 4)
    net.run(20)
    assert transports(net) == {"tcp"} and net.reach("ah").reached == "link over TCP"
    assert not any(net.routers[a].neighbours[b].link.repair.is_keeping for a, b in ("ah", "ha"))
    net.no_udp.clear(), net.run(30)
    assert transports(net) == {"udp"} and longest_gap(times, net.now - 45, net.now) < 0.2


@pytest.mark.parametrize("lost", ["a", "h", "ah"])
def test_udp_stops_under_a_transfer_in_either_direction(lost):
    times = calling(net := Internet("ah", nodes={"h": TCP}), "ah")
    net.run(3)
    assert transports(net) == {"udp"} and not net._streams
    over_udp = net._over_udp
    net._over_udp = lambda node, *more: node in lost or over_udp(node, *more)
    net.run(20)
    assert transports(net) == {"tcp"} and longest_gap(times, net.now - 20, net.now) < 5
    assert longest_gap(times, net.now - 15, net.now) < 0.2


def test_a_connection_that_hangs_is_replaced_and_so_is_a_hub_that_restarts():
    net = Internet("ah", nodes={"h": TCP})
    net.no_udp.add("a")
    times = calling(net, "ah")
    for fault in lambda: net.hung.add(net.routers["a"].lines()[0].stream), lambda: net.start("h"):
        net.run(8), fault(), net.run(8)
        assert longest_gap(times, net.now - 8, net.now) < 5


def test_an_outage_does_not_strand_a_caller_whose_tcp_is_blocked():
    net = Internet("ah", nodes={"h": "tcp_port = 444"})
    times = calling(net, "ah")
    net.run(2), net.kill("h"), net.run(4), net.start("h"), net.run(9)
    assert transports(net) == {"udp"} and longest_gap(times, net.now - 5, net.now) < 0.2
