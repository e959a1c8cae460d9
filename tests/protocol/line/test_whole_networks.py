"""Links that follow their lines, in whole networks on the virtual clock.

The bounds are what a user needs: a line that is nearly full, a wait that a call can bear, and a
fair part beside TCP. Lines are slow, to keep the tests quick. Odd seeds run on encrypted links.
"""

from random import Random

import pytest
from pytest import approx

from protocol.wire.packet import DATA_KINDS, kind_of
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net
from tests.rigs.lines import Cubic, FakeLine, stalling

pytestmark = pytest.mark.slow

LINE = "3Mbit"  # 750 packets/s


@pytest.fixture(params=[0, 1])
def seed(request):
    return request.param


def start(seed, line=LINE, capacity="auto", weights=(1,), back="1Gbit", links="ab", **impairments):
    """Each link has flows of these weights, and they all share the line."""
    net = Net(links, capacity, seed=seed, keyed="abcdef" * (seed % 2))
    forward = FakeLine(line, seed=seed, **impairments)
    pairs = links.split() if isinstance(links, str) else links
    for pair in pairs:
        net.lines |= {pair: forward, pair[::-1]: FakeLine(back, forward.delay, seed=seed)}
    for pair in pairs:
        net.sink(pair[1])
    return net, forward, [net.source(pair, weight=weight) for pair in pairs for weight in weights]


@pytest.mark.parametrize(
    ("capacity", "rate", "delay"),
    [
        ("auto", "0.5Mbit", 0.02),
        ("6Mbit", "0.5Mbit", 0.02),
        ("auto", "2Mbit", 0.001),
        ("6Mbit", LINE, 0.15),
    ],
)
def test_a_steady_line_is_filled_with_a_short_queue(seed, capacity, rate, delay):
    net, line, _ = start(seed, rate, capacity, delay=delay)
    net.run(24)
    assert line.use(16, 23) > 0.93 and line.dropped(0, 23) == 0
    # A wait includes the packet's own time on the line.
    assert line.wait(16, 23) <= max(0.03, 5 / line.capacity.rates_pps[0])


def test_steps_are_followed_and_weights_hold(seed):
    net, line, flows = start(
        seed, [["0s", LINE], ["6s", "1Mbit"], ["14s", LINE]], weights=(1, 2, 4)
    )
    net.run(8)
    rates = net.rates(flows, 6)
    assert [rate / sum(rates) for rate in rates] == approx([1 / 7, 2 / 7, 4 / 7], rel=0.05)
    status = net.link("ab")
    assert status.capacity_pps == approx(250, rel=0.25) and status.stated_capacity_pps is None
    assert status.round_trip_seconds == approx(0.04 + line.wait(11, 14, 0.5), abs=0.008)
    net.run(6)
    assert line.use(2.5, 3.5) > 0.9 and line.use(15.5, 16.5) > 0.9
    assert line.use(3, 19) > 0.88 and line.wait(3, 19) < 0.06


def test_random_loss_is_not_congestion(seed):
    net, line, _ = start(seed, loss=0.03)
    net.run(16)
    assert line.use(4, 15) > 0.9 and net.link("ab").loss == approx(0.03, abs=0.015)


@pytest.mark.parametrize(
    "impairments", [{"buffer": 2500}, {"buffer": 15_000, "policer": True}], ids=str
)
def test_loss_with_no_delay_is_congestion(seed, impairments):
    net, line, _ = start(seed, **impairments)
    net.run(16)
    assert line.use(4, 15) > 0.85 and line.dropped(4, 15) < 0.03


def test_jitter_is_no_queue(seed):
    net, line, _ = start(seed, jitter=0.025)
    net.run(11)
    assert line.use(4, 10) > 0.9


def test_reordering_is_no_queue():
    net = Net()
    net.delay, net.jitter = 0.01, 0.03
    net.sink("b")
    flow = net.source("ab")
    net.run(3)
    assert net.rates([flow], 5) == approx([400], rel=0.03)


def test_the_estimate_is_back_soon_after_a_pause(seed):
    net, line, _ = start(seed, [["0s", LINE], ["5s", "0pps"], ["7s", LINE]])
    net.run(11)
    assert line.use(9, 10) > 0.85 and line.dropped(0, 10) == 0


@pytest.mark.parametrize(("way", "moment"), [("ab", 5), ("ab", 5.3), ("ab", 5.7), ("b>a", 5.7)])
def test_a_moments_outage_is_not_congestion(seed, way, moment):
    net, line, _ = start(seed)
    net.run(moment)
    net.cut.add(way)
    net.run(0.15)
    net.cut.clear()
    net.run(3)
    assert line.use(moment + 0.5, moment + 2.5) > 0.93


@pytest.mark.parametrize("seed", range(4))
def test_a_line_that_delivers_in_fits_and_starts_is_used(seed):
    """It stalls four times a second, for a third of the time."""
    net, line, _ = start(seed, stalling([500, 1500], 25, Random(seed)))
    net.run(25)
    assert line.use(5, 24) > 0.8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("rate", "impairments"), [(LINE, {"loss": 0.03, "burst": 0.03}), ("0.6Mbit", {"loss": 0.05})]
)
def test_a_line_with_heavy_loss_of_its_own_is_used(seed, rate, impairments):
    net, line, _ = start(seed, rate, **impairments)
    net.run(25)
    assert line.use(5, 24) > 0.85


def test_an_idle_line_keeps_its_estimate(seed):
    net, line, [flow] = start(seed)
    net.run(5)
    net.close(flow)
    net.source("ab", max_rate="20pps")
    net.run(60)
    assert net.link("ab").capacity_pps == approx(750, rel=0.25)
    net.source("ab")
    net.run(3)
    assert line.wait(65, 67) < 0.06 and line.use(66, 67) > 0.9


@pytest.mark.parametrize("step", [0.02, 0.03, -0.03])
def test_a_new_route_is_no_queue_and_hides_none(seed, step):
    net, line, _ = start(seed, delay=0.04)
    net.run(5)
    line.delay += step
    net.run(9)
    assert line.use(5, 10) > 0.85
    assert line.use(9, 13) > 0.93 and line.wait(10, 13) < 0.03


@pytest.mark.parametrize("turns", [0.02, 0.03])
def test_a_line_that_serves_in_turns_is_filled(seed, turns):
    net, line, _ = start(seed, delay=0.03, turns=turns)
    net.run(13)
    assert line.use(4, 12) > 0.9


def test_a_second_link_on_the_same_bottleneck_gets_its_part(seed):
    net, line, _ = start(seed, links="ab cd", weights=())
    flows = [net.source("ab")]
    net.run(5)
    flows.append(net.source("cd"))
    net.run(15)
    first, second = net.rates(flows, 8)
    assert 0.5 < first / second < 2 and line.wait(20, 27) < 0.04


@pytest.mark.parametrize("delay", [0.005, 0.05])
def test_links_on_one_bottleneck_do_not_take_each_other_for_tcp(seed, delay):
    net, line, _ = start(seed, "2Mbit", links="ab cd ef", delay=delay, buffer=100_000)
    net.run(30)
    assert line.use(5, 29) > 0.9 and line.wait(5, 29) < 0.05 and line.dropped(0, 29) == 0


@pytest.mark.parametrize(("links", "delay"), [("ab cd", 0.02), ("ab cd", 0.01), ("ab cd ef", 0.01)])
def test_links_leave_tcp_its_part_and_drain_the_queue_when_it_goes(seed, links, delay):
    net, line, _ = start(seed, "2Mbit", links=links, delay=delay, buffer=80_000)
    Cubic(net, line, 8, 24)
    net.run(35)
    assert 0.3 < line.use(13, 24) < 0.7 and line.wait(29, 34) < 0.05


@pytest.mark.parametrize("trouble", ["queue", "loss", "stall"])
def test_trouble_on_the_way_back_does_not_lower_the_estimate(seed, trouble):
    net, line, _ = start(seed, back=LINE)
    net.run(5)
    if trouble == "queue":
        net.lines["ba"] = FakeLine(LINE, buffer=40_000)
        Cubic(net, net.lines["ba"], 5, 99)
    elif trouble == "loss":
        net.lines["ba"].loss = 0.2
    else:
        deliver = net.deliver

        def deliver_late(sender, peer, batch):
            late = max(0.1 - net.now % 1, 0) if peer == net.address("b") else 0
            net.at(net.now + late, deliver, sender, peer, batch, late)

        net.deliver = deliver_late
    net.run(9)
    # While no report comes, the window closes: that cannot be told from a line that has stalled.
    assert line.use(6, 13) > (0.7 if trouble == "queue" else 0.88)
    assert net.routers["a"].neighbours["b"].first.estimator.estimate_pps == approx(750, rel=0.1)


@pytest.mark.parametrize("buffer", [60_000, 500_000], ids=["120 ms", "1 s"])
def test_tcp_on_the_same_line_is_left_its_part(seed, buffer):
    net, line, _ = start(seed, "4Mbit", buffer=buffer)
    Cubic(net, line, 4, 24)
    modes = set()
    net.every(0.1, lambda: modes.add(net.link("ab").mode))
    net.run(33)
    assert modes >= {"probing", "draining", "competing"}
    assert 0.3 < line.use(9, 24) < 0.7 and 0.3 < line.use(9, 24, "tcp") < 0.7
    assert line.wait(29, 32) < 0.03


def test_what_answers_a_fast_direction_does_not_fill_a_slow_one():
    net = Net("ab", "auto")
    down, up = net.lines["ab"], net.lines["ba"] = FakeLine("25Mbit"), FakeLine("0.5Mbit")
    sink, flow = net.sink("b", service=Service.FILE), net.source("ab", service=Service.FILE)

    def pump():
        flow.payload.send_buffer.pending[:] = bytes(400_000)
        net.wake(flow)
        for end in sink.accepted:
            end.payload.receive_buffer.read(10**9, net.now)

    net.every(0.05, pump)
    net.run(8)
    assert down.use(4, 7) > 0.9 and up.wait(4, 7) < 0.05
    assert up.use(4, 7) < 0.7


def test_a_way_back_that_is_faster_is_filled():
    net = Net("ab", ["200pps", "1500pps"])
    sink, flow = net.sink("b", service=Service.TCP), net.source("ab", service=Service.TCP)
    net.run(0.5)
    [back] = sink.accepted
    back.payload.send_buffer.pending += bytes(5_000_000)
    net.wake(back)
    net.run(2)
    assert net.rates([back], 1) == approx([1500], rel=0.05) and flow.is_open


def test_minimum_rates_shrink_in_proportion_and_no_flow_ends(seed):
    net, _, _ = start(seed, [["0s", LINE], ["4s", "1Mbit"]], LINE, weights=())
    flows = [net.source("ab", min_rate=rate) for rate in ("200pps", "400pps")]
    net.run(9)
    small, large = net.rates(flows, 5)
    assert large / small == approx(2, rel=0.1) and small + large == approx(250, rel=0.2)
    assert all(flow.is_open for flow in flows)


@pytest.mark.parametrize("seed", [0, 2])  # it reads the packets on the line
def test_a_flow_within_its_share_does_not_wait_for_one_that_is_not(seed):
    net, _, [bulk] = start(seed, [["0s", LINE], ["5s", "1Mbit"]])
    call = net.source("ab", weight=10, max_rate="50pps")
    net.run(5)
    bulk.on_control, waits = lambda packet, now: None, []  # it hears of no new price

    def tap(sender, peer, sent):
        for at in range(0, len(sent), 500) if peer == net.address("b") else ():
            packet = sent[at : at + 500]
            if kind_of(packet) in DATA_KINDS and packet[16:20] == call.id.to_bytes(4):
                waits.append(net.now - memoryview(packet[24:32][::-1]).cast("d")[0])

    net.tap, before = tap, call.source.data_packets
    net.run(1.5)
    assert net.link("ab").dropped > 100 and len(waits) >= call.source.data_packets - before - 2
    assert sorted(waits)[len(waits) // 2] < 0.02  # the rest is while the line's own queue drains


def test_the_limits_in_the_file_hold(seed):
    net, _, _ = start(seed, links={"ab": 'min_capacity = "1000pps"'})
    net.run(5)
    assert net.link("ab").capacity_pps == 1000
    net, _, _ = start(seed, capacity="300pps")
    net.run(5)
    assert net.link("ab").capacity_pps == 300
