"""Many flows at a daemon, on the virtual clock. A crowd is made small here, to run fast."""

from collections import Counter

import pytest
from pytest import approx

from ofcd.routing import control_plane
from ofcd.routing.control_plane import ControlPlane
from protocol.network import priced_link
from protocol.schemes.laws import clearing
from protocol.wire.batch import join, packets
from protocol.wire.packet import Kind, kind_of
from protocol.wire.probe import Probe
from tests.rigs.fakenet import Net

WEIGHTS = [1, 2] * 8


@pytest.fixture(autouse=True)
def small_crowds(monkeypatch):
    monkeypatch.setattr(priced_link, "CROWD", 4)


def crowd(links="ab bc", seconds=8):
    net = Net(links, "1200pps")
    net.sink("c")
    flows = [net.source("ac", weight=weight) for weight in WEIGHTS]
    net.run(seconds)
    return net, flows


def probes_a_second(net, flows):
    before = sum(flow.source.controller.probes for flow in flows)
    net.run(4)
    return (sum(flow.source.controller.probes for flow in flows) - before) / 4 / len(flows)


def allowed(net, flows):
    return [flow.source.controller.rate_pps(net.now) for flow in flows]


@pytest.mark.slow
def test_a_steady_crowd_probes_once_in_two_intervals_and_has_its_shares():
    net, flows = crowd()
    assert probes_a_second(net, flows) == approx(1.1, abs=0.15)
    assert net.rates(flows, 4) == approx([50 * weight for weight in WEIGHTS], rel=0.02)
    assert not net.drops()


def test_a_link_that_announces_nothing_is_probed_as_often_as_ever():
    net, flows = crowd({"ab": "", "bc": 'law = "gradient"\ncapacity = "9000pps"'})
    assert probes_a_second(net, flows) > 5


def test_a_silent_flow_in_a_crowd_frees_its_share_within_three_seconds():
    net, flows = crowd()
    for flow in flows[8:]:
        net.vanish(flow.endpoint)
    net.run(3)
    assert net.link("ab").flows == 8
    net.run(0.5)
    assert allowed(net, flows[:8]) == approx([100 * weight for weight in WEIGHTS[:8]], rel=0.03)


def test_a_crowd_is_told_of_a_new_price_before_it_would_ask():
    net, flows = crowd({"ab": "", "bc": 'capacity = "9000pps"'})
    flows.append(net.source("ac", weight=24))
    net.run(0.4)
    assert max(rate / w for rate, w in zip(allowed(net, flows), WEIGHTS, strict=False)) < 26
    net.run(0.6)
    assert allowed(net, flows) == approx([25 * weight for weight in [*WEIGHTS, 24]], rel=0.02)


@pytest.mark.slow
def test_a_repeated_probe_leaves_as_if_it_had_been_parsed(monkeypatch):
    def probes():
        net, seen = Net("ab bc", "1200pps"), []
        net.sink("c")
        net.tap = lambda sender, _, batch: seen.extend(
            Probe.read(each) for each in packets(batch) if kind_of(each) is Kind.PROBE
        )
        flows = [net.source("ac", weight=weight) for weight in WEIGHTS]
        net.at(5, net.close, flows[0])
        net.run(10)
        return seen

    repeat, outcomes = ControlPlane._repeat, Counter()

    def counted(*arguments):
        outcomes[result := repeat(*arguments)] += 1
        return result

    monkeypatch.setattr(ControlPlane, "_repeat", counted)
    quick = probes()
    monkeypatch.setattr(ControlPlane, "_repeat", lambda *_: False)
    assert quick == probes() and outcomes[True] > 100


def test_a_sample_of_the_bids_finds_the_price(monkeypatch):
    monkeypatch.setattr(clearing, "MANY", 8)
    monkeypatch.setattr(clearing, "SAMPLE", 5)
    monkeypatch.setattr(clearing, "QUOTES_PER_PROBE", 2)
    net, flows = crowd()
    assert allowed(net, flows) == approx([50 * weight for weight in WEIGHTS], rel=0.02)


def test_data_does_not_wait_behind_a_burst_of_probes():
    net, sent = Net("ab bc", "90000pps", "repair = false"), []  # which would drop a replay
    net.sink("c")
    net.source("ac", max_rate="100pps")
    net.tap = lambda sender, _, batch: sent.extend(packets(batch) * (sender == net.address("a")))
    net.run(1)
    last = {kind_of(each): each for each in sent}
    router, burst = net.routers["b"], 10 * control_plane.TURN
    router.receive(join([last[Kind.PROBE]] * burst), net.address("a"), net.now, float)
    router.receive(last[Kind.DATA], net.address("a"), net.now, float)
    turns = []
    while not turns or router.deadline <= net.now:
        turns.append(Counter(kind_of(p) for _, b in router.poll(net.now) for p in packets(b)))
    assert turns[0][Kind.DATA] == 1 and turns[0][Kind.PROBE] <= 2 * control_plane.TURN
    assert sum(turn[Kind.PROBE] for turn in turns) == burst


@pytest.mark.slow
def test_a_crowd_on_one_link_does_not_slow_the_flows_of_another(monkeypatch):
    monkeypatch.setattr(priced_link, "CROWDED_LINKS", 1)
    net, _ = crowd("ab bc ad", 4)
    net.sink("d")
    flow = net.source("ad")
    net.run(2)
    assert probes_a_second(net, [flow]) == approx(6, abs=0.5)
