"""Flows on several paths, on the virtual clock. Expected rates are closed forms."""

from random import Random

import pytest
from pytest import approx

from ofc.cli.top import rows
from protocol.wire.order import CARE_AT, Care, write_care
from protocol.wire.packet import Envelope, Kind, build
from protocol.wire.probe import Service
from tests.ofc.transport.test_reliable import connect, read, write
from tests.rigs.fakenet import Net
from tests.rigs.gateways import NODES, Site, datagram
from tests.rigs.lines import FakeLine
from tests.rigs.triangle import BY_PRICE, detour_share, stated, triangle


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
