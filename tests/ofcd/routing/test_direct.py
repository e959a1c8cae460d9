"""Direct links through NATs, on the virtual clock. The hub is h."""

import gc
import weakref
from itertools import pairwise

import pytest

from ofcd.routing.direct import MAX_DIRECT
from protocol.wire.letters import build_letter
from protocol.wire.packet import DATA_KINDS, kind_of
from protocol.wire.rendezvous import NO_TOKEN, Offer, Step, build_knock
from protocol.wire.sealed import KNOCK, Sealed
from tests.rigs.internet import Internet
from tests.rigs.lines import FakeLine


def calling(net, ends="ab", rate="50pps"):
    """Returns the times at which the call's packets arrive, as a list that grows."""
    net.run(1)
    sink, times = net.sink(ends[1]), []
    net.flow = net.source(ends, max_rate=rate)

    def tap(_, peer, batch):
        if peer == sink.address and kind_of(batch) in DATA_KINDS:
            times.append(net.now)

    net.tap = tap
    return times


def longest_gap(times, since, until):
    return max(b - a for a, b in pairwise([since, *(t for t in times if t > since), until]))


def go_direct(net, ends="ab", seconds=5):
    times = calling(net, ends)
    net.run_until(
        lambda: net.reach(ends).reached == net.reach(ends[::-1]).reached == "direct", seconds
    )
    return times


@pytest.mark.parametrize("ends", ["ab", "ba"])
@pytest.mark.parametrize(("routers", "delays"), [(1, "even"), (1, "uneven"), (0, "even")])
def test_two_easy_nats_go_direct_and_a_call_does_not_notice(ends, routers, delays):
    net = Internet("ah bh")
    net.routers_between = routers
    if delays == "uneven":  # so that one end's first datagram is long before the other's
        net.lines["ha"] = lambda now, *_: now + 0.1
    times = go_direct(net, ends)
    net.run(1)
    before = net.sent["ah"] + net.sent["bh"], net.sent[ends]
    net.run(10)
    assert longest_gap(times, times[0], net.now) < 0.2
    assert net.sent["ah"] + net.sent["bh"] - before[0] < 0.02 * (net.sent[ends] - before[1])
    assert net.link(ends).direct and net.link(ends).encrypted and not net.drops()


@pytest.mark.parametrize("seed", range(4))
def test_loss_does_not_keep_them_apart(seed):
    net = Internet("ah bh", seed=seed)
    net.loss = 0.1
    go_direct(net, seconds=10)


@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_hard_nat_reaches_a_node_that_has_an_address(ends):
    net = Internet("ah bh", public="h" + ends[0])
    net.places[ends[1]].nat.hard = True
    go_direct(net)


@pytest.mark.slow
def test_two_hard_nats_keep_to_the_hub_and_try_ever_less_often():
    net, quiet = Internet("ah bh"), Internet("ah bh", top="")
    costs = []
    for each in net, quiet:
        each.places["a"].nat.hard = each.places["b"].nat.hard = True
        times = calling(each, rate="5pps")
        each.run(60)
        before = each.sent.total()
        each.run(60)
        costs.append(8 * (each.sent.total() - before) / 60)
        assert longest_gap(times, times[0], each.now) < 0.5
    assert 0 < costs[0] - costs[1] < 1000
    assert net.reach("ab").reached == "via h" and "changes ports" in net.reach("ab").why
    assert "direct = true" in quiet.reach("ab").why


def test_one_lan_is_used_and_so_is_ipv6():
    net = Internet("ah bh ch", nodes={"b": 'ip = "10.1.0.1/24"\nsubnets = ["192.168.1.0/24"]'})
    a, b, c = (net.places[node] for node in "abc")
    b.nat, b.host, a.nat.hard, c.nat.hard = a.nat, "192.168.1.3", True, True
    a.six, b.six, c.six = (f"2001:db8::{n}" for n in "abc")
    go_direct(net), go_direct(net, "ac")
    assert net.link("ab").address.startswith("192.168.1.3:")
    assert net.link("ac").address.startswith("[2001:db8::c]:")


def test_an_address_of_the_network_is_never_tried_and_nor_are_many():
    net = Internet("ah bh", nodes={"h": 'ip = "10.1.0.1/24"\nsubnets = ["10.2.0.0/16"]'})
    net.run(1)
    hosts = "10.1.0.9", "10.2.3.4", "127.0.0.53", "224.0.0.1", "255.255.255.255", "0.0.0.0"
    candidates = (*((host, 53) for host in hosts), *((f"203.0.113.{n}", 9) for n in range(14)))
    for number in range(300):
        for step in range(Step.MEET, Step.CLOSE):
            offer = Offer(bytes([number % 255 + 1]) * 16, NO_TOKEN, step, 0, candidates)
            (
                net.routers["a"]._control.send(build_letter(offer, 2, 1), net.now),
                net.poll(net.address("a")),
            )
        net.run(0.03)
    tried = {
        host: n for (node, host), n in net.targets.items() if node == "b" and "198.18" not in host
    }
    assert {*tried} == {"203.0.113.0", "203.0.113.1"} and max(tried.values()) < 10 * 9


def test_a_knock_from_outside_gets_no_answer_even_if_it_is_a_recording():
    net, knocks = Internet("ah bh"), []
    net.cut.add("ab"), calling(net)
    over_udp = net._over_udp
    net._over_udp = lambda node, peer, part, size: (
        knocks.append(part)
        if node == "b" and part.data[0] == KNOCK
        else over_udp(node, peer, part, size)
    )
    net.run_until(lambda: knocks)
    [socket] = net.routers["a"].rendezvous.sockets
    forged = Sealed.of(build_knock(bytes(16), 99))
    for host, knock in (
        ("203.0.113.1", forged),
        ("203.0.113.2", knocks[0]),
        ("203.0.113.3", knocks[0]),
    ):
        net.deliver((host, 9, socket), net.address("a"), knock)
    net.run(1)
    assert [net.targets["a", f"203.0.113.{n}"] > 0 for n in (1, 2, 3)] == [False, True, False]


@pytest.mark.parametrize("fault", ["ab", "a>b", "b>a", "a", "b"])
def test_a_call_is_back_within_two_seconds_of_a_cut_or_a_move(fault):
    (net := Internet("ah bh")).delay = 0.16  # half way round the world
    times = go_direct(net, seconds=10)
    net.run(12)
    assert net.reach("ab").reached == "direct"
    if fault in net.places:
        net.places[fault].nat.host = "198.18.9.9"
    net.cut.add(fault)
    net.run(8)
    assert longest_gap(times, net.now - 8, net.now) < 2 and net.flow.is_open
    assert net.reach("ab").reached == ("direct" if fault in net.places else "via h")


@pytest.mark.parametrize(
    ("delay", "loss", "reached"), [(0.06, 0.03, "direct"), (0.2, 0, "via h"), (0.01, 0.3, "via h")]
)
def test_a_direct_line_that_is_far_worse_than_the_hub_is_not_used(delay, loss, reached):
    net = Internet("ah bh")
    net.lines = {ends: FakeLine("1Gbit", delay, loss=loss) for ends in ("ab", "ba")}
    times = calling(net)
    net.run(12), times.clear(), net.run(5)
    assert net.reach("ab").reached == reached and len(times) > 0.8 * 50 * 5


def test_a_transfer_keeps_its_rate_as_it_moves():
    net = Internet("ah bh", capacity="auto")
    net.lines = dict.fromkeys(("ah", "ab"), FakeLine("1500pps"))
    net.cut.add("ab"), net.run(1), net.sink("b")
    flow = net.source("ab")
    net.run(3), net.cut.clear(), net.run_until(lambda: net.reach("ab").reached == "direct")
    assert net.rates([flow], 0.5)[0] > 0.8 * 1500 and not net.drops()


def test_a_link_in_use_outlives_the_hub_and_an_idle_one_goes():
    times = go_direct(net := Internet("ah bh"))
    net.kill("h"), net.run(12)
    assert longest_gap(times, net.now - 12, net.now) < 0.2
    net.start("h"), net.close(net.flow), net.run(33)
    for node in "ab":
        router = net.routers[node]
        assert [*router.neighbours] == ["h"] and not router.rendezvous.records
    go_direct(net, "ba")


def test_a_link_that_goes_frees_its_memory_at_once():
    """A daemon looks for cycles among its older objects only once an hour."""
    go_direct(net := Internet("ah bh"))
    neighbour = net.routers["a"].neighbours["b"]
    parts = [*map(weakref.ref, (neighbour, neighbour.link, neighbour.first, neighbour.session))]
    del neighbour
    gc.disable()
    try:
        net.close(net.flow), net.run(33)
        assert [part() for part in parts] == [None] * 4
    finally:
        gc.enable()


def test_a_direct_link_carries_no_transit():
    net = Internet("ah bh cb", public="hb")
    go_direct(net, "ba")
    net.places["c"].nat.hard = net.places["a"].nat.hard = True
    net.close(net.flow), net.run(1)
    before = net.link("ba").packets, net.link("bh").packets
    net.source("ca", max_rate="100pps"), net.run(2)
    assert net.link("ba").packets - before[0] < 10 < 150 < net.link("bh").packets - before[1]

    router = net.routers["a"]
    router._tables.first_hop[net.network.nodes["c"].id] = router.neighbours["b"]
    flow = (net.sink("c"), net.source("ac"))[1]
    net.run(1)
    assert not flow.established and net.routers["b"].drops["no_route"]


def test_a_direct_link_is_priced_as_any_other_and_a_reload_keeps_it():
    go_direct(net := Internet("ah bh", capacity="600pps"))
    net.close(net.flow)
    flows = [net.source("ab", weight=weight) for weight in (1, 2)]
    net.run(3), net.reload(**net.shape), net.run(1)
    assert net.rates(flows, 3) == pytest.approx([200, 400], rel=0.08)
    assert net.link("ab").flows == 2 and not net.link("ah").flows


@pytest.mark.parametrize("left", ["ah", "abh"])
def test_removing_a_node_or_its_last_link_ends_its_direct_links(left):
    go_direct(net := Internet("ah bh"))
    net.reload(**net.shape | {"links": "ah", "nodes": {n: net.shape["nodes"][n] for n in left}})
    net.run(5)
    assert [*net.routers["a"].neighbours] == ["h"] and net.reach("ba").reached == "no"


def test_a_link_of_the_file_between_two_nats_comes_up_stays_and_comes_back():
    times = calling(net := Internet("ah bh", top=""))
    net.run(2), net.reload(**net.shape | {"links": "ah bh ab"})
    net.run_until(lambda: net.link("ab").up and net.link("ba").up, 5)
    assert longest_gap(times, times[0], net.now) < 0.4
    net.close(net.flow), net.run(40)
    assert net.link("ab").up and not net.link("ab").direct
    net.kill("b"), net.run(10), net.start("b")
    net.run_until(lambda: net.link("ab").up and net.link("ba").up, 6)

    net.run(1)
    socket, arrive = net.routers["b"].neighbours["a"].first.remote.socket, net._arrive
    net._arrive = lambda name, source, port, part: (
        port == socket[1] or arrive(name, source, port, part)
    )
    net.run(12)
    assert net.link("ab").up and net.link("ba").up


@pytest.mark.slow
def test_state_and_idle_traffic_grow_with_the_pairs_that_talk():
    def measure(count):
        names = [chr(0x4E00 + n) for n in range(count)]
        net = Internet(" ".join(name + "h" for name in names))
        net.run(1), [net.sink(name) for name in names]
        pairs = [
            name + names[(n + step) % count] for n, name in enumerate(names) for step in (1, 2, 3)
        ]
        flows = [net.source(pair, max_rate="6pps") for pair in pairs]
        net.run_until(lambda: all(net.reach(pair).reached == "direct" for pair in pairs), 5)
        [net.close(flow) for flow in flows], net.run(7)
        before = net.sent.total()
        net.run(4)
        routers = [net.routers[name] for name in names]
        assert {(len(r.neighbours), len(r.rendezvous.records)) for r in routers} == {(7, 6)}
        return (net.sent.total() - before) / count

    assert measure(16) == pytest.approx(measure(8), rel=0.15)


@pytest.mark.slow
def test_a_node_that_talks_to_very_many_has_a_bounded_number_of_links():
    names = [chr(0x4E00 + n) for n in range(MAX_DIRECT + 4)]
    net = Internet(" ".join(name + "h" for name in ["a", *names]))
    net.run(1)
    [(net.sink(name), net.source("a" + name, max_rate="5pps")) for name in names]
    net.run(16)
    reached = [net.reach("a" + name).reached for name in names]
    assert (reached.count("direct"), reached.count("via h")) == (MAX_DIRECT, 4)
