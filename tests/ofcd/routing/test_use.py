"""What a node tells of its links' use, both ways, beside a count of what was on the line."""

from collections import Counter
from random import Random

import pytest
from pytest import approx

from ofcd.links import inbound
from protocol.wire.batch import packets
from protocol.wire.packet import Envelope
from protocol.wire.probe import Hop, Probe
from tests.rigs.fakenet import Net, lines_text
from tests.rigs.lines import FakeLine


def use(net, node, link="a>b"):
    [found] = [each for each in net.routers[node].status(net.now).use if each.link == link]
    return found


def arriving(net, node):
    return net.routers[node].status(net.now, 10).inbound


def test_both_ends_account_for_every_packet_on_a_lossy_line():
    net, counts, seen, samples = Net("ab", "auto"), Counter(), set(), {"a": [], "b": []}
    net.lines |= {way: FakeLine("2Mbit", loss=0.05) for way in ("ab", "ba")}
    net.sink("a"), net.sink("b"), net.source("ab"), net.source("ba"), net.run(5)

    def count(sender, receiver, batch):
        for each in packets(batch) if (sender, receiver) == (*map(net.address, "ab"),) else ():
            is_data = each[0] & 15 in (0, 12)  # as it is, or kept for repair
            number = bytes(each[8:10])
            counts["protocol" if not is_data else "repair" if number in seen else "data"] += 1
            seen.update([number] * is_data)

    net.tap = count
    net.every(0.25, lambda: [samples[node].append(use(net, node)) for node in "ab"])
    net.run(6)
    for uses in samples.values():
        for part, within in ("data", 0.03), ("protocol", 0.1), ("repair", 0.2):
            mean = sum(getattr(each, f"{part}_pps") for each in uses) / len(uses)
            assert mean == approx(counts[part] / 6, rel=within)
        assert sum(each.capacity_pps for each in uses) / len(uses) == approx(500, rel=0.06)


@pytest.mark.parametrize("lines", ["", lines_text("", "")], ids=["a line", "a bond"])
def test_a_capacity_is_a_lower_bound_until_the_line_has_been_full(lines):
    net, rate = Net({"ab": lines}, "auto"), "2Mbit" if lines else "4Mbit"
    net.lines |= {way + n: FakeLine(rate) for way in ("ab", "ba") for n in ("", "1", "2")}
    net.sink("b"), net.source("ab", max_rate="300pps"), net.run(5)
    for node in "ab":
        assert 300 <= use(net, node).lower_bound_pps < 1000
    greedy = net.source("ab")
    net.run(6), net.close(greedy), net.run(3)
    for node in "ab":
        assert use(net, node).lower_bound_pps is None
        assert use(net, node).capacity_pps == approx(1000, rel=0.25)


def test_a_line_that_is_being_filled_is_not_full_while_its_estimate_grows():
    net, bounds = Net("ab", "auto"), []
    net.lines |= {way: FakeLine("1Gbit", 0.15) for way in ("ab", "ba")}
    net.sink("b"), net.source("ab"), net.run(1.5)
    net.every(0.1, lambda: bounds.append(use(net, "a").lower_bound_pps))
    net.run(3.5)
    assert None not in bounds


def test_what_was_lost_before_a_link_is_not_on_it():
    net = Net({"ab": 'repair = false\nmin_capacity = "1000pps"', "bc": ""}, "1000pps")
    net.lines["ab"] = FakeLine("1Gbit", loss=0.2)
    net.sink("c"), net.source("ac", max_rate="250pps"), net.run(6)
    leaving, rates = net.routers["b"].status(net.now, 10).flows, []
    rates += [use(net, node, "b>c").data_pps for node in "bc"]
    rates += [flow.rate_pps for flow in leaving + arriving(net, "c")]
    assert rates == approx([0.8 * 244] * 4, rel=0.08)


def test_a_flow_that_sends_little_on_a_free_path_is_not_held_by_it():
    net = Net()
    net.run(1)
    for time in 0, 1:
        probe = Probe(Envelope(), 1, rate_pps=400, time=time, sent=50 * time)
        probe.add_hop(Hop(0, 0, 400))
        net.routers["b"].neighbours["a"].inbound.on_probe(probe.build(), net.now)
    assert [flow.limit for flow in arriving(net, "b")] == ["demand"]


def test_a_stated_capacity_is_no_lower_bound():
    net = Net("ab", "1000pps")
    net.sink("b"), net.source("ab", max_rate="100pps"), net.run(2)
    assert [(use(net, n).capacity_pps, use(net, n).lower_bound_pps) for n in "ab"] == [
        (1000, None)
    ] * 2


def test_arriving_flows_show_in_transit_and_at_the_end_and_then_go():
    net = Net("ab bc", "1000pps")
    net.sink("c")
    heavy, light = net.source("ac", weight=3), net.source("ac")
    net.run(3)
    for node, link in ("b", "a>b"), ("c", "b>c"):
        assert [(flow.link, flow.weight) for flow in arriving(net, node)] == [(link, 3), (link, 1)]
        assert [flow.rate_pps for flow in arriving(net, node)] == approx([750, 250], rel=0.05)
    assert not arriving(net, "a") and not net.routers["c"].status(net.now, 10).flows
    net.close(heavy), net.run(0.1)
    assert len(arriving(net, "c")) == 1
    net.vanish(light.endpoint), net.run(3)
    assert not arriving(net, "c") and use(net, "c", "b>c").data_pps == 0


def test_any_probes_take_bounded_memory_and_do_no_harm(monkeypatch):
    monkeypatch.setattr(inbound, "MAX_FLOWS", 50)
    link, random = inbound.InLink(0), Random(1)
    link.configure("a>b", 1000, 0.5)
    for number in range(2000):
        probe = Probe(Envelope(), number % 100, time=number / 100).build()
        probe[40 + random.randrange(30)] = random.choice([0x7F, 0xFF, random.randrange(256)])
        link.on_probe(probe, number / 100), link.tally(number / 100)
        assert len(link.flows) <= 50 and 0 <= link.use().total_pps < 1e12
