"""Links that follow their lines, in whole networks on the virtual clock.

The limits are those that docs/performance.md promises. Lines are slow, to keep the tests quick.
"""

from random import Random

import pytest
from pytest import approx

from protocol.wire.packet import DATA_KINDS, kind_of
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net
from tests.rigs.lines import Cubic, FakeLine

pytestmark = pytest.mark.slow

LINE = "3Mbit"  # 750 packets/s


def start(line=LINE, capacity="auto", weights=(1,), back="1Gbit", net=None, **impairments):
    net = net or Net("ab", capacity)
    forward = net.lines["ab"] = FakeLine(line, **impairments)
    net.lines["ba"] = FakeLine(back, forward.delay)
    net.sink("b")
    return net, forward, [net.source("ab", weight=weight) for weight in weights]


@pytest.mark.parametrize(
    ("capacity", "rate", "delay"),
    [
        ("auto", "0.5Mbit", 0.02),
        ("6Mbit", "0.5Mbit", 0.02),
        ("auto", "2Mbit", 0.001),
        ("6Mbit", LINE, 0.15),
    ],
)
def test_a_steady_line_is_filled_with_a_short_queue(capacity, rate, delay):
    net, line, _ = start(rate, capacity, delay=delay)
    net.run(24)
    assert line.use(16, 23) > 0.93 and line.dropped(0, 23) == 0
    # A wait includes the packet's own time on the line.
    assert line.wait(16, 23) <= max(0.03, 5 / line.capacity.rates_pps[0])


def test_steps_are_followed_and_weights_hold():
    net, line, flows = start([["0s", LINE], ["6s", "1Mbit"], ["14s", LINE]], weights=(1, 2, 4))
    net.run(8)
    rates = net.rates(flows, 6)
    assert [rate / sum(rates) for rate in rates] == approx([1 / 7, 2 / 7, 4 / 7], rel=0.05)
    status = net.link("ab")
    assert status.capacity_pps == approx(250, rel=0.25) and status.stated_capacity_pps is None
    assert status.round_trip_seconds == approx(0.04 + line.wait(11, 14, 0.5), abs=0.008)
    net.run(6)
    assert line.use(2.5, 3.5) > 0.9 and line.use(15.5, 16.5) > 0.9
    assert line.use(3, 19) > 0.88 and line.wait(3, 19) < 0.06


def test_random_loss_is_not_congestion():
    net, line, _ = start(loss=0.03)
    net.run(16)
    assert line.use(4, 15) > 0.9 and net.link("ab").loss == approx(0.03, abs=0.015)


@pytest.mark.parametrize(
    "impairments", [{"buffer": 2500}, {"buffer": 15_000, "policer": True}], ids=str
)
def test_loss_with_no_delay_is_congestion(impairments):
    net, line, _ = start(**impairments)
    net.run(16)
    assert line.use(4, 15) > 0.85 and line.dropped(4, 15) < 0.03


def test_jitter_is_no_queue():
    net, line, _ = start(jitter=0.025)
    net.run(11)
    assert line.use(4, 10) > 0.9


def test_reordering_is_no_queue():
    net = Net()
    net.delay, net.jitter = 0.01, 0.03
    net.sink("b")
    flow = net.source("ab")
    net.run(3)
    assert net.rates([flow], 5) == approx([400], rel=0.03)


def test_the_estimate_is_back_soon_after_a_pause():
    net, line, _ = start([["0s", LINE], ["5s", "0pps"], ["7s", LINE]])
    net.run(11)
    assert line.use(9, 10) > 0.85 and line.dropped(0, 10) == 0


@pytest.mark.parametrize(("way", "moment"), [("ab", 5), ("ab", 5.3), ("ab", 5.7), ("b>a", 5.7)])
def test_a_moments_outage_is_not_congestion(way, moment):
    net, line, _ = start()
    net.run(moment)
    net.cut.add(way)
    net.run(0.15)
    net.cut.clear()
    net.run(3)
    assert line.use(moment + 0.5, moment + 2.5) > 0.93


def test_a_line_that_delivers_in_fits_and_starts_is_used():
    random, steps, time = Random(0), [], 0.0
    while time < 25:
        for rate, longest in (random.choice(["2Mbit", "6Mbit"]), 0.3), ("0pps", 0.15):
            steps.append([time, rate])
            time += random.uniform(0.02, longest)
    net, line, _ = start(steps)
    net.run(25)
    assert line.use(5, 24) > 0.45  # it stalls four times a second, for a third of the time


def test_an_idle_line_keeps_its_estimate():
    net, line, [flow] = start()
    net.run(5)
    net.close(flow)
    net.source("ab", max_rate="20pps")
    net.run(60)
    assert net.link("ab").capacity_pps == approx(750, rel=0.25)
    net.source("ab")
    net.run(3)
    assert line.wait(65, 67) < 0.06 and line.use(66, 67) > 0.9


@pytest.mark.parametrize("step", [0.03, -0.03])
def test_a_new_route_is_no_queue_and_hides_none(step):
    net, line, _ = start(delay=0.04)
    net.run(5)
    line.delay += step
    net.run(11)
    assert line.use(11, 15) > 0.93 and line.wait(11, 15) < 0.03


@pytest.mark.parametrize("drift", [200e-6, -200e-6])
def test_clocks_may_differ_and_drift(drift):
    gauge, meter = Gauge(0), Meter(1)
    for step in range(30_000):
        now, queue = step / 50, 0.025 * (step % 100 == 99)
        gauge.on_sent(1, now)
        meter.on_packets(1, there := 7200 + (now + 0.02 + queue) * (1 + drift))
        seen = gauge.on_report(meter.report(there + 0.03 * (not queue) + 0.006), now + 0.08)
        assert seen is None or seen.queue == approx(queue, abs=0.001)
    assert seen.queue == approx(0.025, abs=0.001)


def test_a_second_link_on_the_same_bottleneck_gets_its_part():
    net, line, flows = start(net=Net("ab cd", "auto"))
    net.lines["cd"], net.lines["dc"] = line, FakeLine("1Gbit")
    net.run(5)
    net.sink("d")
    flows.append(net.source("cd"))
    net.run(15)
    first, second = net.rates(flows, 8)
    assert 0.5 < first / second < 2 and line.wait(20, 27) < 0.04


@pytest.mark.parametrize("trouble", ["queue", "loss", "stall"])
def test_trouble_on_the_way_back_does_not_lower_the_estimate(trouble):
    net, line, _ = start(back=LINE)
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
    assert net.routers["a"].neighbours["b"].link.line.shaper.known_pps == approx(750, rel=0.1)


def test_tcp_on_the_same_line_is_left_its_part():
    net, line, _ = start("5Mbit", buffer=60_000)
    Cubic(net, line, 4, 22)
    net.run(31)
    assert 0.3 < line.use(9, 22) < 0.7 and 0.3 < line.use(9, 22, "tcp") < 0.7
    assert line.wait(27, 30) < 0.03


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
    assert down.use(4, 7) > 0.9 and up.use(4, 7) < 0.7


def test_a_way_back_that_is_faster_is_filled():
    net = Net("ab", ["200pps", "1500pps"])
    sink, flow = net.sink("b", service=Service.TCP), net.source("ab", service=Service.TCP)
    net.run(0.5)
    [back] = sink.accepted
    back.payload.send_buffer.pending += bytes(5_000_000)
    net.wake(back)
    net.run(2)
    assert net.rates([back], 1) == approx([1500], rel=0.05) and flow.is_open


def test_minimum_rates_shrink_in_proportion_and_no_flow_ends():
    net, _, _ = start([["0s", LINE], ["4s", "1Mbit"]], LINE, weights=())
    flows = [net.source("ab", min_rate=rate) for rate in ("200pps", "400pps")]
    net.run(9)
    small, large = net.rates(flows, 5)
    assert large / small == approx(2, rel=0.1) and small + large == approx(250, rel=0.2)
    assert all(flow.is_open for flow in flows)


def test_a_flow_within_its_share_does_not_wait_for_one_that_is_not():
    net, _, [bulk] = start([["0s", LINE], ["5s", "1Mbit"]])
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


def test_the_limits_in_the_file_hold():
    net, _, _ = start(net=Net({"ab": 'min_capacity = "1000pps"'}, "auto"))
    net.run(5)
    assert net.link("ab").capacity_pps == 1000
    net, _, _ = start(capacity="300pps")
    net.run(5)
    assert net.link("ab").capacity_pps == 300
