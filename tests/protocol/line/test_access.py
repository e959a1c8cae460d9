"""Access lines, in whole networks on the virtual clock. The optimum is the solver's.

Lines are slow, to keep the tests quick. Odd seeds run on encrypted links.
"""

from collections import Counter
from dataclasses import replace
from random import Random

import pytest
from pytest import approx

from ofcd.links.neighbour import Neighbour
from protocol.wire.advice import ADVICE, ADVICE_AT
from protocol.wire.batch import packets
from protocol.wire.packet import DATA_KINDS, Kind, kind_of
from tests.rigs.lines import Cubic, FakeLine, cellular
from tests.rigs.sites import FAST, Flow, Sites, crowded_hub, hub, named

pytestmark = pytest.mark.slow

LINE = "4Mbit"  # 1,000 packets/s
BOTH_WAYS = pytest.mark.parametrize(
    ("inbound", "narrow"), [(False, "a*"), (True, "*a")], ids=["out", "in"]
)


@pytest.fixture(params=[0, 1])
def seed(request):
    return request.param


def own(branch, inbound):
    """The name of a branch's narrow line."""
    return f"{branch}*" if inbound else f"*{branch}"


def access(net, name, node="a"):
    name = name.replace("*", ">*") if name[0] != "*" else name.replace("*", "*>")
    return next(each for each in net.routers[node].access() if each.link == name)


def shares(rates):
    return [rate / sum(rates) for rate in rates]


def settle(case, seed=0, within=0.1, seconds=7, **more):
    """Flows come near their optimum, and each line that should be full is, with no long wait."""
    net, lines, flows = case.start(seed, **more)
    net.run(seconds)
    optimum, full = case.optimum()
    assert net.rates(flows, 8) == approx(optimum, rel=within)
    for line in map(lines.get, full):
        span = seconds, seconds + 7.5
        assert line.use(*span) > 0.9 and line.wait(*span) < 0.04 and line.dropped(*span) < 0.01
    return net


@pytest.mark.parametrize("name", ["hub", "hub, inbound", "one slow branch", "triangle"])
def test_flows_settle_at_the_optimum(name, seed):
    settle(named(8)[name], seed, 0.05 if "hub" in name else 0.1)


def test_flows_from_branch_to_branch_pay_both_of_the_hubs_lines():
    net = settle(named(16)["branch to branch"], 1)
    assert access(net, "a*").price > 0 and access(net, "*a").price > 0


@BOTH_WAYS
def test_a_slow_hub(inbound, narrow, seed):
    net = settle(hub("2Mbit", inbound), seed)
    assert access(net, narrow).capacity_pps == approx(500, rel=0.2)
    assert {
        flow.limit for flow in net.routers["b" if inbound else "a"].status(net.now, 9).flows
    } == {access(net, narrow).link}


@BOTH_WAYS
def test_with_two_branches_one_of_them_slow_the_other_gets_the_rest(inbound, narrow):
    """And when the weights are swapped, the slow one gives way."""
    case = hub(LINE, inbound, weights=(3, 1), **{own("b", inbound): "1.5Mbit"})
    net, _, flows = case.start()
    net.run(7)
    assert net.rates(flows, 3) == approx([375, 625], rel=0.1)
    flows[1].source.controller.prefer(
        replace(flows[1].source.controller.preferences, weight=12), net.now
    )
    net.run(3)
    assert net.rates(flows, 3) == approx([200, 800], rel=0.1)


@BOTH_WAYS
def test_two_slow_branches_leave_the_hub_without_a_price(inbound, narrow, seed):
    slow = {own("b", inbound): "1.5Mbit", own("c", inbound): "3Mbit"}
    net, lines, _ = hub(FAST, inbound, weights=(1, 2), **slow).start(seed)
    net.run(10)
    prices = []
    net.every(0.25, lambda: prices.append(access(net, narrow).price))
    net.run(20)
    assert not any(prices)
    assert all(lines[name].use(10, 29) > 0.97 and lines[name].wait(10, 29) < 0.03 for name in slow)


@BOTH_WAYS
def test_shares_follow_flows_and_the_line_within_three_seconds(inbound, narrow, seed):
    case = hub([["0s", "6Mbit"], ["15s", "3Mbit"]], inbound)
    net, _, light = replace(case, flows=case.flows[1:]).start(seed)
    net.run(7)
    heavy = net.source(case.flows[0].ends, weight=5)
    net.run(2.5)
    assert net.rates([heavy, *light], 0.5) == approx([937, 187, 187, 187], rel=0.15)
    net.close(heavy)
    net.run(2.5)
    assert net.rates(light, 0.5) == approx([500] * 3, rel=0.15)
    net.run(4.5)
    assert net.rates(light, 0.5) == approx([250] * 3, rel=0.15)


@BOTH_WAYS
def test_a_link_that_had_the_line_to_itself_soon_shares_it_by_weight(inbound, narrow):
    case = hub(LINE, inbound, weights=(1, 4))
    net, _, flows = replace(case, flows=case.flows[:1]).start()
    net.run(8)
    flows.append(net.source(case.flows[1].ends, weight=4))
    net.run(2.5)
    assert net.rates(flows, 1) == approx([200, 800], rel=0.15)


@pytest.mark.parametrize("seed", [11, 13])
def test_a_line_that_is_full_both_ways_keeps_its_queues_short_enough_for_a_call(seed):
    bulk = (Flow(ends) for branch in "cde" for ends in ("a" + branch, branch + "a"))
    net, lines, _ = replace(hub("3Mbit"), flows=(*bulk,)).start(seed)
    calls = [net.source(ends, max_rate="50pps") for ends in ("ab", "ba")]
    net.run(6)
    assert net.rates(calls, 10) == approx([50, 50], rel=0.02)
    assert max(lines[name].wait(6, 15.5) for name in ("a*", "*a")) < 0.04


def test_a_call_to_one_branch_goes_before_a_backup_to_another():
    """The line falls, and the backups do not hear of it."""
    case = hub([["0s", LINE], ["7s", "2.5Mbit"]], weights=(1,) * 4)
    net, _, bulk = replace(case, flows=case.flows[1:]).start()
    call, waits = net.source("ab", weight=100, max_rate="200pps"), []
    net.run(7)
    for flow in bulk:
        flow.on_control = lambda packet, now: None

    def tap(sender, peer, sent):
        for packet in packets(sent) if peer == net.address("b") else ():
            if kind_of(packet) in DATA_KINDS:
                waits.append(net.now - memoryview(packet[24:32][::-1]).cast("d")[0])

    net.run(0.6)
    net.tap, before = tap, call.source.data_packets
    net.run(0.5)
    assert min(net.link(f"a{branch}").queue_delay_seconds for branch in "cde") > 0.05
    assert len(waits) >= call.source.data_packets - before - 4 > 50 and max(waits) < 0.03


@BOTH_WAYS
def test_beside_tcp_the_site_competes_once(inbound, narrow, seed):
    case = replace(hub(LINE, inbound), impairments={narrow: {"buffer": 80_000}})
    net, lines, flows = case.start(seed)
    line, line.delay = lines[narrow], 0.01
    Cubic(net, line, 7, 22)
    net.run(12)
    assert shares(net.rates(flows, 10)) == approx(shares([5, 1, 1, 1]), rel=0.1)
    net.run(8)
    assert 0.3 < line.use(12, 22) < 0.55 and line.use(12, 22, "tcp") > 0.45
    assert line.wait(27, 29) < 0.04


@BOTH_WAYS
@pytest.mark.parametrize("has_been_full", [False, True])
def test_calls_are_not_priced_out_while_tcp_fills_the_line(inbound, narrow, has_been_full):
    """TCP's start slows their own links for some seconds, with or without an access line."""
    case = replace(hub(LINE, inbound), impairments={narrow: {"buffer": 150_000}})
    net, lines, bulk = replace(case, flows=case.flows * has_been_full).start()
    net.run(5)
    for flow in bulk:
        net.close(flow)
    calls = [net.source(flow.ends, max_rate="50pps") for flow in case.flows[:2]]
    line, line.delay = lines[narrow], 0.01
    Cubic(net, line, 10, 30)
    net.run(5)
    assert net.rates(calls, 15) == approx([50, 50], rel=0.15)


@BOTH_WAYS
def test_more_calls_than_the_line_carries_do_not_fill_its_buffer(inbound, narrow):
    case = hub("1Mbit", inbound)
    net, lines, _ = replace(case, flows=()).start()
    calls = [net.source(flow.ends, max_rate="100pps") for flow in case.flows]
    net.run(10)
    assert net.rates(calls, 8) == approx([62] * 4, rel=0.15) and lines[narrow].wait(10, 17) < 0.1


@BOTH_WAYS
@pytest.mark.parametrize(
    ("delay", "most"), [(0.0003, "5Mbit"), (0.01, "2Mbit")], ids=["full LAN", "another way out"]
)
def test_a_neighbour_that_is_not_behind_the_line_neither_hides_nor_pays_it(
    inbound, narrow, delay, most
):
    case = replace(hub("3Mbit", inbound, weights=(4, 1, 1)), links="ab ac ad ae")
    net, _, flows = case.start(lines={ends: FakeLine("4Mbit", delay) for ends in ("ae", "ea")})
    net.local |= {"ae", "ea"}
    flows.append(net.source("ea" if inbound else "ae", max_rate=most))
    net.run(9)
    assert net.rates(flows, 8) == approx([500, 125, 125, 1000 if delay < 0.001 else 500], rel=0.1)
    assert access(net, narrow).lines == ["a>b", "a>c", "a>d"]


@BOTH_WAYS
@pytest.mark.parametrize(
    "trouble", [{"jitter": 0.02}, {"jitter": 0.01, "reorders": True}, {"loss": 0.03}], ids=str
)
def test_a_neighbour_on_a_radio_neither_hides_a_queue_nor_invents_one(inbound, narrow, trouble):
    settle(replace(hub(LINE, inbound), impairments={"ca" if inbound else "ac": trouble}))


@BOTH_WAYS
@pytest.mark.parametrize("step", [0.012, 0.03, -0.008])
@pytest.mark.parametrize("moved", ["c", "bcde"])
def test_a_new_route_is_no_queue_and_hides_none(inbound, narrow, moved, step):
    net, lines, flows = hub(LINE, inbound).start()
    net.run(6)
    for branch in moved:
        lines[branch + "a" if inbound else "a" + branch].delay += step
    net.run(5)
    assert net.rates(flows, 6) == approx([625, 125, 125, 125], rel=0.1)
    assert lines[narrow].wait(11, 16) < 0.04


@BOTH_WAYS
def test_idle_and_silent_neighbours_change_nothing(inbound, narrow):
    case = replace(hub(LINE, inbound), links="ab ac ad ae af ag")
    net, _, flows = case.start()
    net.at(4, net.kill, "g")
    net.run(7)
    assert net.rates(flows, 8) == approx([625, 125, 125, 125], rel=0.06)


@BOTH_WAYS
@pytest.mark.parametrize("old", "bc")
def test_a_neighbour_that_gives_and_takes_no_advice_has_its_share(inbound, narrow, old):
    """So does one of an earlier release."""
    net, lines, flows = hub(LINE, inbound).start()

    def tap(sender, peer, sent):
        is_old = net.address(old) in (sender, peer) and max(sender[1], peer[1]) < 40000
        for at in range(0, len(sent), 500) if is_old else ():
            if kind_of(sent[at : at + 1]) is Kind.HELLO:
                sent[at + ADVICE_AT : at + ADVICE_AT + ADVICE.sizeof()] = bytes(ADVICE.sizeof())

    net.tap = tap
    net.run(9)
    assert net.rates(flows, 8) == approx([625, 125, 125, 125], rel=0.15)
    assert lines[narrow].wait(9, 16) < 0.04


def test_a_neighbour_that_ignores_the_downlinks_price_does_not_starve_the_others():
    case = replace(hub(LINE, True, weights=(1, 1, 1)), links="ab ac ad ae")
    case = replace(case, impairments={"*a": {"buffer": 100_000}})
    net, _, flows = case.start(links={"ae": 'capacity = "950pps"\nmin_capacity = "950pps"'})
    net.run(6)
    hog = net.source("ea", weight=1000)
    crossing = net.routers["a"].neighbours["e"].first.crossing
    crossing.__class__ = type("Unpaid", (type(crossing),), {"paid_downlink": None})
    net.run(10)
    *others, greedy = net.rates([*flows, hog], 8)
    assert greedy > 900 and min(others) > 25


@BOTH_WAYS
@pytest.mark.parametrize(
    "trouble", [{"buffer": 4000}, {"buffer": 15_000, "policer": True}], ids=str
)
def test_an_access_line_that_drops_and_does_not_delay_is_found(inbound, narrow, trouble, seed):
    """Its drops fall unevenly, so weights hold only roughly. With no price, all would get 250."""
    net, lines, flows = replace(hub(LINE, inbound), impairments={narrow: trouble}).start(seed)
    net.run(18)
    assert net.rates(flows, 8)[0] > 2 * 250
    assert lines[narrow].use(18, 25) > 0.9 and lines[narrow].dropped(18, 25) < 0.03


@BOTH_WAYS
def test_policers_at_two_branches_are_not_taken_for_one_at_the_hub(inbound, narrow):
    slow = {own("b", inbound): "1.5Mbit", own("c", inbound): "3Mbit"}
    policers = {name: {"buffer": 15_000, "policer": True} for name in slow}
    net, lines, _ = replace(
        hub(FAST, inbound, weights=(3, 1), **slow), impairments=policers
    ).start()
    net.run(21)
    assert all(lines[n].use(8, 20) > 0.95 and lines[n].dropped(8, 20) < 0.02 for n in slow)


@BOTH_WAYS
def test_weights_hold_on_a_cellular_line(inbound, narrow, seed):
    case = hub("20Mbit", inbound, **{narrow: cellular(1000, 25, Random(seed))})
    net, lines, flows = case.start(seed)
    net.run(7)
    assert shares(net.rates(flows, 12)) == approx(shares([5, 1, 1, 1]), rel=0.15)
    assert lines[narrow].use(7, 18) > 0.65


def lines_of(*ends):
    return "lines = [" + ", ".join(f'{{ends = ["{a}", "{b}"]}}' for a, b in ends) + "]"


@BOTH_WAYS
def test_a_bonded_branch_pays_the_hubs_line_once(inbound, narrow):
    bond = lines_of(("127.0.0.1", "127.0.1.98"), ("127.0.0.1", "127.0.2.98"))
    lines = {}
    for place, (rate, delay) in enumerate([("2Mbit", 0.01), ("1.5Mbit", 0.04)], 1):
        lines |= {ends + str(place): FakeLine(rate, delay) for ends in ("ab", "ba")}
    net, _, flows = hub(LINE, inbound).start(links={"ab": bond}, lines=lines)
    net.run(8)
    assert net.rates(flows, 8) == approx([625, 125, 125, 125], rel=0.1)


@BOTH_WAYS
@pytest.mark.parametrize(
    ("providers", "optimum"),
    [
        (["1", "1", "2", "2"], [1667, 333, 500, 500]),
        (["12"] * 4, [1875, 375, 375, 375]),
        (["12", "1", "1", "1"], [1875, 375, 375, 375]),
    ],
    ids=["apart", "all bonded", "one bonded"],
)
def test_a_node_with_two_providers_has_two_access_lines(inbound, narrow, providers, optimum):
    links = {
        f"a{branch}": lines_of(*((f"127.0.{n}.97", "127.0.0.1") for n in places))
        for branch, places in zip("bcde", providers, strict=True)
    }
    lines = {}
    for place, (rate, delay) in enumerate([("8Mbit", 0.01), (LINE, 0.03)], 1):
        lines |= {name + str(place): FakeLine(rate, 0) for name in ("a*", "*a")}
        lines |= {e + str(place): FakeLine(FAST, delay) for n in links for e in (n, n[::-1])}
    net, _, flows = hub(FAST, inbound).start(links=links, lines=lines)
    net.run(9)
    assert net.rates(flows, 8) == approx(optimum, rel=0.1)
    priced = {each.end for each in net.routers["a"].access() if each.price}
    assert priced == {f"127.0.{n}.97" for n in "12" if "".join(providers).count(n) > 1}


def test_a_flow_pays_once_for_a_queue_that_both_ends_could_claim():
    """Only the way from a to b is narrow, and the other lines of both are idle."""
    case = Sites("ab ac bd", {"ab": "3Mbit", "a*": "3.3Mbit", "*b": "3.3Mbit"}, (Flow("ab"),))
    net = settle(case)
    prices = [each.price for node in "ab" for each in net.routers[node].access()]
    assert sum(prices) + net.link("ab").price == approx(2 / 750, rel=0.2)


def test_a_group_and_a_minimum_rate_hold_across_links():
    net, _, _ = replace(hub(LINE), flows=()).start(end="[groups.staff]")
    flows = [net.source(ends, group="staff") for ends in ("ab", "ac")]
    flows += [net.source("ad"), net.source("ae", weight=0.01, min_rate="200pps")]
    net.run(8)
    assert net.rates(flows, 8) == approx([200, 200, 400, 200], rel=0.1)


@BOTH_WAYS
def test_reports_of_a_hub_of_fifty_take_little_of_its_line(inbound, narrow, monkeypatch):
    case, hellos, greet = crowded_hub(inbound), Counter(), Neighbour.greet
    net, _, flows = case.start()
    net.run(6)

    def counted(self, line, now):
        hellos[line.link.sender == "a"] += 1
        greet(self, line, now)

    monkeypatch.setattr(Neighbour, "greet", counted)
    rates = net.rates(flows, 4)
    assert shares(rates) == approx(shares(case.optimum()[0]), rel=0.05) and sum(rates) > 0.9 * 4000
    assert max(hellos.values()) / 4 < 0.04 * 4000
