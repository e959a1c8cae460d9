"""Steered packets neither loop nor stray, whatever changes and whoever sends them."""

from collections import defaultdict
from itertools import combinations
from random import Random

import pytest
from pytest import approx

from protocol.schemes.preferences import Preferences
from protocol.wire.batch import packets
from protocol.wire.packet import DATA_KINDS, Envelope, Kind, kind_of
from protocol.wire.probe import Probe, Service
from protocol.wire.steering import Survey, has_route, id_on, relabel, write_route
from tests.rigs.fakenet import Net
from tests.rigs.lines import FakeLine
from tests.rigs.triangle import BY_PRICE, carried, stated
from tests.test_hostile_packets import WORDS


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
