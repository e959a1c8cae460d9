"""Routes by price, in whole networks on the virtual clock. Expected rates are closed forms."""

from collections import Counter, defaultdict
from itertools import combinations
from random import Random

import pytest
from pytest import approx

from ofc.cli.top import rows
from protocol.schemes.preferences import Preferences
from protocol.wire.batch import packets
from protocol.wire.order import CARE_AT, Care, write_care
from protocol.wire.packet import DATA_KINDS, Envelope, Kind, build, kind_of
from protocol.wire.probe import Probe, Service
from protocol.wire.steering import Survey, has_route, id_on, relabel, write_route
from tests.ofc.services.test_gateway import NODES, Site, datagram
from tests.ofc.transport.test_reliable import connect, read, write
from tests.rigs.fakenet import Net
from tests.rigs.lines import FakeLine
from tests.rigs.triangle import BY_PRICE, carried, triangle
from tests.test_hostile_packets import WORDS


def stated(direct=200, detour=400, **more):
    """A triangle whose links know their capacities, in packets a second."""
    rates = {"ab": direct, "ac": detour, "cb": detour}
    links = {name: f'capacity = "{rate}pps"\n' for name, rate in rates.items()}
    for name, keys in more.pop("links", {}).items():
        links[name] = links.get(name, "") + keys
    net = triangle("1Gbit", "1Gbit", links=links, **more)
    net.sink("b"), net.sink("c")
    return net


def detour_share(net, seconds=2):
    counts = carried(net, seconds)
    return counts["ac"] / (counts["ab"] + counts["ac"])


# Several paths


@pytest.mark.parametrize(("top", "rate_pps"), [(BY_PRICE, 600), ("", 200)])
def test_a_flow_fills_both_ways_only_if_the_file_says_so(top, rate_pps):
    net = stated(top=top)
    flow = net.source("ab")
    net.run(4)
    assert net.rates([flow], 2) == approx([rate_pps], rel=0.04)
    assert not net.drops()


def test_a_download_fills_both_ways_too():
    net = stated()
    near, far = connect(net, "ba")
    write(net, far, bytes(3_000_000))
    net.run(4)
    assert net.rates([far], 1) == approx([600], rel=0.05) and not near.error


def test_a_flow_has_one_weight_however_many_paths_it_takes():
    """The other flows are held to one path each, by their feedback."""
    net = stated(300, 300)
    flows = [net.source(ends, feedback="max") for ends in ("ab", "ac")]
    flows.append(net.source("ab", weight=2))
    net.run(6)
    assert net.rates(flows, 2) == approx([150, 150, 300], rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "rates_pps"),
    [
        ({"max_rate": "450pps", "weight": 100}, [450, 150]),
        ({"min_rate": "180pps", "weight": 0.01}, [180, 420]),
        ({"group": "capped", "weight": 100}, [350, 250]),
        ({"group": "half", "weight": 100}, [200, 400]),
    ],
    ids=str,
)
def test_limits_and_groups_hold_for_the_sum(words, rates_pps):
    net = stated(
        end='[groups.capped]\nweight = 9\nmax_rate = "350pps"\n[groups.half]\nweight = 0.5'
    )
    flows = [net.source("ab", **words), net.source("ab")]
    net.run(7)
    assert net.rates(flows, 3) == approx(rates_pps, rel=0.1)


@pytest.mark.slow
def test_a_flow_takes_at_most_three_paths():
    net = Net(f"ab {' '.join(f'a{n} {n}b' for n in 'cdef')}", "150pps", top=BY_PRICE)
    net.delay = 0.005
    net.sink("b")
    flow = net.source("ab")
    net.run(6)
    assert net.rates([flow], 2) == approx([450], rel=0.06)


def test_two_paths_through_one_bottleneck_get_no_more_of_it_than_one():
    net = stated(1000, 1000, links={"da": 'capacity = "400pps"'})
    flows = [net.source("db"), net.source("db", feedback="max")]
    net.run(5)
    assert detour_share(net) == 0 and net.rates(flows, 2) == approx([200, 200], rel=0.03)


def test_a_flows_paths_may_share_a_link():
    net = stated(links={"da": 'capacity = "1000pps"'})
    flow = net.source("db")
    net.run(4)
    assert net.rates([flow], 1) == approx([600], rel=0.05) and not net.drops()
    assert net.link("da").flows == 2


@pytest.mark.slow
def test_a_flow_spills_while_its_path_is_full_and_then_comes_back():
    net = stated(400, 400)
    flow = net.source("ab", max_rate="300pps")
    net.run(2)
    assert detour_share(net) == 0
    rival = net.source("ab", weight=100, max_rate="300pps", feedback="max")
    net.run(5)
    assert net.rates([flow, rival], 2) == approx([300, 300], rel=0.06)
    net.close(rival)
    net.run(5)
    assert detour_share(net) == 0


@pytest.mark.parametrize("service", [Service.TEST, Service.UDP])
def test_calls_and_datagrams_stay_on_one_path(service):
    net = stated(100, 400)
    net.source("ab", feedback="max", weight=9)
    if service is Service.TEST:
        net.source("ab", max_rate="50pps")
    else:
        flow, _ = connect(net, "ab", service)
        net.every(0.005, lambda: (flow.payload.send(0, b"x", 200, net.now), net.wake(flow)))
    assert detour_share(net, 6) == 0


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, b"a key that all the daemons have"])
def test_lateness_on_a_path_that_is_100_ms_longer_is_not_taken_for_loss(key):
    net = stated(delays=(0.01, 0.11), key=key)
    (near, far), data = connect(net, "ab"), Random(0).randbytes(1_500_000)
    write(net, near, data)
    assert detour_share(net, 5) > 0.5
    net.run_until(lambda: near.payload.send_buffer.delivered, 3)
    assert read(net, far) == data and near.source.data_packets < len(data) / 473 + 10


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["ab", "ac", "cb", "c dies", "c restarts", "a restarts"])
def test_a_transfer_outlives_either_path(fault):
    net = stated(keyed="abc")
    (near, far), data = connect(net, "ab"), Random(0).randbytes(1_300_000)
    write(net, near, data)
    net.run(3)
    {"dies": net.kill, "restarts": net.start}.get(fault[2:], lambda _: net.cut.add(fault))(fault[0])
    net.run_until(lambda: near.payload.send_buffer.delivered, 12)
    assert read(net, far) == data and not (near.error or far.error)


@pytest.mark.slow
@pytest.mark.parametrize("narrow", ["a*", "*b"])
def test_a_detour_that_only_moves_the_queue_is_left(narrow):
    net = triangle("100Mbit", "100Mbit")
    line = net.access[narrow] = FakeLine("2Mbit", 0)
    net.sink("b"), net.source("ab")
    net.run(7)
    assert detour_share(net, 12) < 0.05 and line.use(7, 18) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_flow_fills_two_measured_lines_and_they_are_not_taken_for_one(seed):
    net, random = (
        triangle("1.5Mbit", "4.5Mbit", seed=seed, impairments={"jitter": 0.004}),
        Random(3),
    )
    net.lateness = lambda: random.expovariate(1 / 0.004)
    sink, _ = net.sink("b"), net.run(1)
    net.source("ab")
    net.run(10)
    assert sink.accepted[0].sink.data_packets > 0.8 * 1500 * 10
    assert not any(each.is_found for each in net.routers["a"].site.access)


# The best path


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


# Loops, and posing


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_steered_packet_comes_to_a_node_twice_whatever_changes(seed):
    random, nodes = Random(seed), "abcdef"
    links = [
        "ab",
        "bc",
        "cd",
        "de",
        "ef",
        *random.sample([*map("".join, combinations(nodes, 2))], 6),
    ]
    net, ways = Net(" ".join(sorted({*links})), "130pps", top=BY_PRICE), defaultdict(list)
    for ends in (*links, *(link[::-1] for link in links)):
        net.lines[ends] = FakeLine("1Gbit", 0.01)

    def tap(sender, peer, batch):
        for each in packets(batch) if max(sender[1], peer[1]) < 40000 else ():
            if kind_of(each) in DATA_KINDS and each[1] & 0x40:
                ways[bytes(each[10:32])].append((sender[1], peer[1]))

    def upset():
        link = random.choice(links)
        net.lines[link].delay = net.lines[link[::-1]].delay = random.choice([0.001, 0.08])
        net.cut = {random.choice(links)}
        net.start(random.choice("bcde"))

    net.tap = tap
    net.sink("f"), net.source("af")
    net.every(2.5, upset)
    net.run(14)
    assert len(ways) > 500
    for hops in map(dict.fromkeys, ways.values()):  # a repair repeats a hop
        assert len({node for hop in hops for node in hop}) == len(hops) + 1


def test_steered_packets_come_only_from_the_node_before():
    net = stated(links={"dc": 'capacity = "100pps"'}, delays=(0.1, 0.02))
    flow = net.source("ab", max_rate="50pps")
    net.run(3)
    ids, before = {n: node.id for n, node in net.network.nodes.items()}, carried(net, 0.1)
    route = ids["c"], ids["b"]
    probe = write_route(Probe(flow.envelope, 7).build(), route)
    data = relabel(flow.payload.take(1, flow.source._head, 0, 0), id_on(route, flow.id), True)
    for forged in probe, data:
        net.deliver(net.address("d"), net.address("c"), forged)
    assert before["cb"] and net.drops() == {"no_route": 2}


def test_a_client_cannot_send_on_a_steered_path_at_the_rate_of_another_destination():
    net = stated(delays=(0.1, 0.02))
    flow = net.source("ab", max_rate="5pps")
    net.sink("a")
    local = flow.endpoint.open("a", 5001, Service.TEST, Preferences(max_rate_pps=500), net.now)
    net.run(3)
    local.payload.flow = flow.id
    assert carried(net, 1)["ac"] <= 5 and net.drops()["no_route"] > 400


def test_a_client_can_neither_route_its_own_probes_nor_answer_a_survey():
    net, seen = stated(top=""), []
    flow = net.source("ab", max_rate="10pps")
    net.tap = lambda sender, peer, batch: seen.extend(packets(batch) * (sender == net.address("a")))
    ids = {name: node.id for name, node in net.network.nodes.items()}
    probe = write_route(Probe(flow.envelope, 7).build(), (ids["c"], ids["b"]))
    for forged in probe, Survey({ids["b"]: 9.0}).build(ids["c"], ids["a"]):
        net.deliver(flow.endpoint.address, net.address("a"), forged)
    probes = [each for each in seen if kind_of(each) is Kind.PROBE]
    assert probes and not any(map(has_route, probes)) and net.drops() == {"forged": 1}


def test_a_route_that_names_a_node_twice_is_malformed():
    net = stated()
    a, b, c = (net.network.nodes[name].id for name in "abc")
    probe = write_route(Probe(Envelope(b, 1, a, 1), 7).build(), (c, a, c, b))
    net.deliver(net.address("a"), net.address("c"), probe)
    assert net.drops() == {"malformed": 1}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_mutated_packets_of_a_spread_flow_crash_nothing_and_leave_no_trace(seed):
    unmeasured = {"ab": 'min_capacity = "100pps"'} | dict.fromkeys(
        ["ac", "cb"], 'min_capacity = "200pps"'
    )
    net, random, seen = stated(100, 200, links=unmeasured), Random(seed), {}
    flow = net.source("ab")

    def tap(sender, peer, batch):
        seen.update({(sender, peer, each[0], each[10], each[14]): each for each in packets(batch)})

    net.tap = tap
    net.run(3)
    net.tap = lambda *_: None
    for _ in range(1500):
        (sender, peer, kind, *_), packet = random.choice([*seen.items()])
        if kind & 15 != Kind.HELLO:
            at, word = random.randrange(random.choice([40, 90, 470])), random.choice(WORDS)
            net.deliver(sender, peer, packet[:at] + word + packet[at + len(word) :])
            net.run(0.002)
    net.vanish(flow.endpoint)
    net.run(30)
    planes = [router._control for router in net.routers.values()]
    assert not any(e.steering.flows or e.pins._pins or e.pins.mergers.flows for e in planes)
    net.sink("b", 9)
    flow = net.source("ab", 9)
    net.run(5)
    assert net.rates([flow], 2) == approx([300], rel=0.06)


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


# The gateway, and the views


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "added", "spreads"), [(0.04, 0, True), (0.11, 0, False), (0.04, 0.1, False)]
)
def test_a_connection_stays_in_order_and_a_call_beside_it_does_not_wait(delay, added, spreads):
    net = stated(delays=(0.01, delay), nodes=NODES)
    net.at(2, setattr, net.lines["ac"], "delay", delay / 2 + added)
    a, b, sent, numbers = Site(net, "a"), Site(net, "b"), {}, iter(range(1 << 16))

    def send(**shape):
        sent[number := next(numbers)] = net.now
        a.send(datagram(number=number, **shape))

    got = []
    b.gateway._write = lambda ip_packets: got.extend((net.now, each) for each in ip_packets)
    net.every(0.005, lambda: send(size=1400))
    net.every(0.02, lambda: send(size=100, port=5060))
    net.run(7)
    got.clear()
    assert (detour_share(net, 3) > 0.5) is spreads
    bulk = [int.from_bytes(each[4:6]) for _, each in got if len(each) > 100]
    call = [at - sent[int.from_bytes(each[4:6])] for at, each in got if len(each) == 100]
    assert bulk == sorted(bulk) and len(call) > 145 and sorted(call)[140] < 0.03


def test_a_light_packet_passes_the_bulk_of_its_own_flow_in_a_links_queue():
    net = triangle()
    link, bulk = net.routers["a"].neighbours["b"].link, build(Kind.FRAGMENT, Envelope())
    write_care(light := bulk.copy(), CARE_AT, Care.LIGHT)
    assert [len(link.offer(batch, 0)[0]) for batch in (bulk * 20, bulk, light)] == [0, 0, 500]


def test_status_and_top_show_each_path_with_its_rate_and_price():
    net = stated()
    net.source("ab")
    net.run(5)
    status = net.routers["a"].status(net.now, 9)
    [flow] = (each for each in status.flows if each.paths)
    assert [path.nodes for path in flow.paths] == [["a", "b"], ["a", "c", "b"]]
    assert [path.rate_pps for path in flow.paths] == approx([200, 400], rel=0.08)
    assert [path.price for path in flow.paths] == approx([2 / 600] * 2, rel=0.05)
    assert {(e.link, e.destination) for e in status.flows} == {("a>b", "b:5001"), ("a>c", "b:5001")}
    assert sorted(each.rate_pps for each in status.flows) == approx([200, 400], rel=0.08)
    assert any(text.split()[:2] == ["path", "a>c>b"] for text, _ in rows(status, 24, 80))
