"""The clearing law, with packets, on the virtual clock."""

import pytest
from pytest import approx

from protocol.wire import packet
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net


def parking_lot(net, weight=1):
    """The optimum is a third of capacity for the long flow, and two thirds for the others."""
    net.sink("b"), net.sink("c")
    return [net.source(ends, weight=weight) for ends in ("ac", "ab", "bc")]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("delays", [(0, 0), (0.005, 0.145), (0.075, 0.075)])
def test_unequal_round_trips_and_lost_probes(delays, seed):
    net = Net({"ab": f"delay = {delays[0]}", "bc": f"delay = {delays[1]}"}, "600pps", seed=seed)
    net.control_loss = 0.05  # at each hop, so 10% or more of round trips
    if seed:  # out of step
        net.run(0.17 * seed)
        net.start("b")
    flows = parking_lot(net)
    net.run(5)
    assert net.rates(flows, 5) == approx([200, 400, 400], rel=0.02)
    assert "queue_full" not in net.drops()


@pytest.mark.parametrize("weight", [1e-3, 1e6])
@pytest.mark.parametrize(("capacity", "seconds"), [(25, 20), (25_000, 0.5)])
def test_any_scale(capacity, seconds, weight):
    net = Net("ab bc", f"{capacity}pps")
    flows = parking_lot(net, weight)
    net.run(1 + seconds / 4)
    assert net.rates(flows, seconds) == approx([capacity * n / 3 for n in (1, 2, 2)], rel=0.03)


def test_weights_a_billion_apart():
    net = Net()
    net.sink("b")
    flows = [net.source("ab", weight=weight) for weight in (1e-3, 1e6)]
    net.run(2)
    assert net.rates(flows, 5) == approx([2, 398], abs=2)  # the small one still probes


def test_flows_join_without_flooding_and_settle_within_a_second():
    net = Net("ab", "2000pps", 'delay = "10ms"')
    net.sink("b")
    flows = [net.source("ab")]
    net.run(3.1)
    flows += [net.source("ab") for _ in range(9)]
    net.run(1)
    assert net.rates(flows, 0.5) == approx([200] * 10, rel=0.05)
    assert net.drops() == {}


def test_a_flow_that_vanishes_leaves_its_share():
    net = Net()
    net.sink("b")
    stays, goes = net.source("ab"), net.source("ab")
    net.run(2)
    net.vanish(goes.endpoint)
    net.run(2)
    assert net.rates([stays], 1) == approx([400], rel=0.02)


def test_others_take_up_what_a_flow_leaves_and_give_it_back():
    net = Net("ab", "1000pps")
    net.sink("b"), net.sink("b", 2, Service.UDP)
    bulk, light, offered = net.source("ab"), net.source("ab", 2, Service.UDP), [1]

    def feed():
        for _ in range(offered[0]):
            light.payload.send(0, b"x", light.source.controller.share_pps, net.now)
        net.wake(light)

    net.every(0.01, feed)
    net.run(3)
    dropped = light.payload.dropped
    assert net.rates([bulk, light], 3) == approx([890, 106], abs=12)  # 100 datagrams, and probes
    assert light.payload.dropped == dropped
    offered[0] = 10
    net.run(1)
    assert net.rates([bulk, light], 2) == approx([495, 495], rel=0.03)


def test_traffic_that_no_curve_accounts_for():
    net = Net("ab bc", "1000pps")
    net.sink("c")
    flows = [net.source("bc"), net.source("bc", weight=2)]
    stray = packet.build(Kind.DATA, Envelope(net.network.nodes["c"].id, 9))
    net.every(1 / 400, lambda: net.deliver(net.address("a"), net.address("b"), stray.copy()))
    net.run(3)
    assert net.rates(flows, 3) == approx([200, 400], rel=0.02)


@pytest.mark.parametrize(("missing", "price"), [(80, 1 / 200), (0, 1 / 175)])
def test_sources_that_catch_up_are_not_taken_for_cross_traffic(missing, price):
    net = Net("ab", "400pps")
    net.sink("b"), net.source("ab")
    net.run(3.25)
    for extra in -missing, 25, 25:  # packets, beside the 200 that are booked in each interval
        net.routers["a"].neighbours["b"].link.priced.arrived += extra
        net.run(0.5)
    assert net.link("ab").price == approx(price, rel=0.02)


@pytest.mark.slow
def test_a_path_whose_links_use_different_laws():
    net = Net({"ab": "", "bc": 'law = "gradient"\nstep = 0.05'}, "600pps")
    flows = parking_lot(net, weight=1e4)
    net.run(20)
    assert net.rates(flows, 3) == approx([200, 400, 400], rel=0.02)


def test_admission_control():
    net = Net({"ab": 'capacity = "8Mbit"', "bc": ""}, "1.6Mbit")
    net.sink("c")
    running = [net.source("ac", min_rate="1.2Mbit"), net.source("bc", weight=100)]
    net.run(2)
    refused = net.source("ac", min_rate="500kbit")
    net.run(1)
    assert "link b>c, which has 400 kbit/s left" in str(refused.error)
    assert refused.source.data_packets == 0
    assert net.rates(running, 2) == approx([300, 100], rel=0.02)
    net.close(running[0])
    net.run(0.1)
    admitted = net.source("ac", min_rate="500kbit")
    net.run(1)
    assert net.rates([admitted], 2) == approx([125], rel=0.02)
