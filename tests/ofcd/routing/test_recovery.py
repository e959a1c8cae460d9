"""After a fault, traffic is back at once, and nothing from before it is delivered late."""

import gc
import math
import weakref

import pytest
from pytest import approx

from ofc.services.gateway.queue import Queue
from ofc.transport.datagrams import Datagrams
from ofc.transport.packing import IpPackets
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net, lines_text
from tests.rigs.gateways import HEAD, NODES, Site, datagram, fill, unpack

LONG = 'interval = "60s"'


def outage(net, sites):
    net.cut.add("ab")
    net.run(20)
    net.cut.clear()


def restart_daemon(node):
    return lambda net, sites: net.start(node)


def restart_far_program(net, sites):
    net.vanish(sites["b"].endpoint)
    net.start("b")
    sites["b"] = Site(net, "b")


@pytest.mark.slow
@pytest.mark.parametrize("capacity", ["1000pps", "auto"])
@pytest.mark.parametrize(
    "fault", [outage, restart_daemon("a"), restart_daemon("b"), restart_far_program]
)
def test_the_gateway_does_not_wait_for_a_long_interval(fault, capacity):
    net = Net("ab bc", capacity, LONG, nodes=NODES, keyed="abc")
    net.delay, net.timeout = 0.01, math.inf
    net.cut.add("ab")
    sites = {node: Site(net, node) for node in "ab"}
    net.every(0.02, lambda: sites["a"].send(datagram()))

    def carried_in_the_next(seconds):
        net.run(seconds - 1)
        sites["b"].got.clear()
        net.run(1)
        return len(sites["b"].got)

    net.run(3)
    net.cut.clear()
    assert carried_in_the_next(4) >= 49
    fault(net, sites)
    assert carried_in_the_next(5) >= 49


def test_shares_do_not_wait_for_a_long_interval():
    net = Net("ab bc", "600pps", LONG)
    net.delay = 0.01
    net.sink("c"), (first := net.source("ac"))
    net.run(2)
    second = net.source("bc", weight=2)
    net.run(2)
    assert net.rates([first, second], 1) == approx([200, 400], rel=0.05)
    third = net.source("bc", weight=3)
    net.run(1)
    assert net.rates([first, second, third], 1) == approx([100, 200, 300], rel=0.05)
    net.vanish(second.endpoint), net.vanish(third.endpoint)
    net.run(3)
    assert net.rates([first], 1) == approx([600], rel=0.05)


@pytest.mark.parametrize("seconds", range(8, 20, 2))
def test_however_long_the_outage(seconds):
    net = Net("ab", "100pps", LONG)
    net.timeout = math.inf
    net.sink("b"), (flow := net.source("ab"))
    net.run(1)
    net.cut.add("ab")
    net.run(seconds)
    net.cut.clear()
    net.run(1.5)
    assert net.rates([flow], 1) == approx([100], rel=0.05)


def test_a_slow_flow_keeps_its_rate_under_a_long_interval():
    net = Net("ab", "600pps", LONG)
    net.sink("b"), (flow := net.source("ab", max_rate="0.5pps"))
    net.run(100)
    before = flow.source.controller.probes
    assert net.rates([flow], 400) == approx([0.5], rel=0.05)
    assert flow.source.controller.probes - before <= 400 / 60 + 0.1 * 0.5 * 400


@pytest.mark.parametrize("links", ["ab", {"ab": lines_text("", "")}], ids=["line", "bond"])
def test_nothing_that_waited_through_an_outage_is_delivered(links):
    net, ages = Net(links, "auto", keyed="ab"), []
    net.delay, net.timeout = 0.01, math.inf
    sink, flow = net.sink("b", service=Service.UDP), net.source("ab", service=Service.UDP)
    net.run(1)
    sink.accepted[0].payload.deliver = lambda _, data: ages.append(net.now - float(data))

    def send():
        data = str(net.now).encode().ljust(5000)
        flow.payload.send(0, data, flow.source.controller.share_pps, net.now)
        net.wake(flow)

    net.every(0.02, send)
    net.run(3)
    net.cut.add("ab")
    net.run(30)
    net.cut.clear(), ages.clear()
    net.run(4)
    assert ages and max(ages) < 3 and net.drops()["stale"]


@pytest.mark.parametrize(("gap", "arrives"), [(1, True), (600, False)])
def test_nor_is_a_packet_or_a_datagram_that_was_half_sent(gap, arrives):
    packets, big, small = IpPackets(1), datagram(size=1500), datagram(size=100)
    packets.queue = Queue()
    fill(packets.queue, big)
    first = packets.take(1, HEAD, 0, 0)
    fill(packets.queue, small, gap)
    assert unpack([first, packets.take(9, HEAD, 0, gap)]) == [big] * arrives + [small]

    sender, receiver, got = Datagrams(1, 0), Datagrams(1, 0), []
    receiver.deliver = lambda channel, data: got.append(data)
    sender.send(0, big, 100, 0)
    receiver.put(sender.take(1, HEAD, 0, 0), 0)
    sender.send(0, small, 100, gap)
    receiver.put(sender.take(9, HEAD, 0, gap), gap)
    assert got == [big] * arrives + [small]


def test_a_neighbour_that_a_reload_removes_is_freed():
    net = Net("ab ac", "auto", keyed="abc")
    net.delay = 0.01
    net.sink("b"), net.source("ab")
    net.run(2)
    net.kill("b")
    net.run(1)
    neighbour = weakref.ref(net.routers["a"].neighbours["b"])
    assert neighbour().link.queue.packets
    gc.disable()  # the daemon walks old objects only once an hour
    try:
        net.reload("ac", "auto", keyed="ac")
        net.run(0.3)
        assert neighbour() is None
    finally:
        gc.enable()
