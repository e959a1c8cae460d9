import pytest
from pytest import approx

from ofcd.routing.tables import Settings
from protocol.schemes.preferences import Preferences
from protocol.wire import batch, packet
from protocol.wire.messages import Message, Topic
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net, network_text, parse


def data_for(net, node, packets=1, port=9):
    return packet.build(Kind.DATA, Envelope(net.network.nodes[node].id, port)) * packets


def record(net, receiver, kinds=(Kind.DATA,)):
    seen = []

    def tap(sender, peer, sent):
        if peer == receiver:
            seen.extend((net.now, p) for p in batch.packets(sent) if packet.kind_of(p) in kinds)

    net.tap = tap
    return seen


def test_a_link_holds_its_ceiling_and_measures_what_arrives():
    net = Net("ab bc", "1000pps")
    seen = record(net, net.address("c"))
    net.every(0.01, lambda: net.deliver(net.address("a"), net.address("b"), data_for(net, "c", 30)))
    net.run(10)
    link = net.link("bc")
    assert len(seen) == approx(10 * 1050, rel=0.005)
    assert link.rate_pps == approx(3000, rel=0.03)
    assert link.queue_delay_seconds == approx(0.05, abs=0.005)
    assert link.dropped == net.drops()["queue_full"] == approx(10 * 1950, rel=0.01)


def test_probes_skip_the_queue():
    net = Net("ab bc")
    net.sink("c")
    net.every(0.01, lambda: net.deliver(net.address("a"), net.address("b"), data_for(net, "c", 30)))
    flow = net.source("ac")
    net.run(3)
    assert net.link("bc").queue_delay_seconds > 0.04
    assert flow.established and flow.source.controller.round_trip == 0


def test_a_mixed_batch_is_split_and_each_fault_is_counted():
    net = Net("ab bc")
    seen = record(net, net.address("c"))
    spent, unended, foreign, lost = (data_for(net, "c") for _ in range(4))
    spent[1], unended[499], foreign[0], lost[2:4] = 0, 0, 0x20, b"\0\0"
    good = data_for(net, "c")
    mixed = batch.join([good, spent, unended, foreign, lost, data_for(net, "b"), good])
    net.deliver(net.address("a"), net.address("b"), mixed)
    assert [p[1] for _, p in seen] == [good[1] - 1] * 2
    assert net.drops() == {"malformed": 2, "hop_limit": 1, "no_route": 1, "no_sink": 1}


def test_a_stranger_gets_no_reply_unless_the_file_lets_it_in():
    net, stranger = Net(nodes={"b": 'clients = ["192.0.2.0/24"]'}), ("192.0.2.1", 40999)
    seen = record(net, stranger, tuple(Kind))
    for topic in Topic:
        net.deliver(stranger, net.address("a"), Message(topic, 1).build(Kind.REQUEST))
    assert (seen, net.drops()) == ([], {"stranger": len(Topic)})
    net.deliver(stranger, net.address("b"), Message(Topic.ATTACH, 1).build(Kind.REQUEST))
    assert len(seen) == 1


def test_marks_need_links_that_mark():
    net = Net({"ab": 'law = "rem"', "bc": ""})
    net.sink("c")
    flow = net.source("ac", feedback="marks")
    net.run(1)
    assert "link b>c does not mark" in str(flow.error) and flow.source.data_packets == 0


def test_explicit_rate_is_worked_out_on_the_way_back():
    net = Net("ab bc", top='rate_unit = "10pps"')
    sink = net.sink("c")
    probes = record(net, sink.address, (Kind.PROBE,))
    bids = [{"min_rate": f"{minimum}pps"} for minimum in (200, 100)]
    flows = [net.source("ac", utility="nash", feedback="explicit-rate", **bid) for bid in bids]
    net.run(3)
    assert net.rates(flows, 2) == approx([250, 150], rel=0.01)
    assert flows[0].source.controller.price == approx(10 / 50, rel=0.01)
    assert {bytes(p[4:8]) for _, p in probes} == {bytes(4)}


# Faults

RING = "ab bc cd de ea"


def hops(net, flow):
    return "".join(flow.endpoint.directory.name_of(hop.node) for hop in flow.source.controller.hops)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["link", "daemon"])
def test_routes_go_round_a_fault_within_two_seconds_and_come_back(fault):
    net = Net(RING)
    net.sink("c"), net.sink("d")
    flow, other = net.source("ac"), net.source("ed")
    net.run(2.1)
    assert hops(net, flow) == "ab"
    net.cut.add("bc") if fault == "link" else net.kill("b")
    net.run(2)
    assert hops(net, flow) == "aed" and not net.link("cb").up
    net.run(1.5)
    assert net.rates([flow, other], 2) == approx([200, 200], rel=0.02)
    net.cut.clear() if fault == "link" else net.start("b")
    net.run(4)
    assert hops(net, flow) == "ab"
    assert net.rates([flow, other], 2) == approx([400, 400], rel=0.02)


def test_a_loop_ends_at_the_hop_limit():
    net = Net({"ab": "", "bc": "", "ac": "cost = 9"})
    first = net.routers.pop("a")  # a keeps the old file while b takes a new one
    net.routers["a"] = type("Deaf", (), {"configure": lambda *_: None, "drops": first.drops})
    net.reload({"ab": "", "bc": "cost = 9", "ac": ""})
    net.deliver(net.address("a"), net.address("b"), data_for(net, "c"))
    net.run(1)
    assert net.drops() == {"hop_limit": 1}


@pytest.mark.parametrize("node", "abc")
def test_flows_return_after_any_daemon_restarts(node):
    net = Net("ab bc", key=b"k" * 16)
    net.sink("c")
    flows = [net.source("ac", min_rate="300pps"), net.source("ac")]
    net.run(2.2)
    net.kill(node)
    net.run(3)
    net.start(node)
    net.run(4)
    assert net.rates(flows, 2) == approx([300, 100], rel=0.02)


def test_a_reload_keeps_flows_and_prices_and_takes_new_nodes():
    net = Net()
    net.sink("b")
    flow = net.source("ab")
    net.run(2)
    price = net.link("ab").price
    net.reload("ab bc", top='law = "gradient"\nstep = 1e-5')
    assert net.link("ab").price == price == approx(1 / 200, rel=0.01)
    assert net.rates([flow], 1) == approx([400], rel=0.02)
    net.reload("ab bc", "800pps")
    net.run(1)
    assert net.rates([flow], 1) == approx([800], rel=0.02)
    assert "c" in flow.endpoint.directory.ids and net.link("bc").up
    assert net.drops() == {}


def test_sources_follow_a_new_interval_and_rate_unit():
    net = Net()
    net.sink("b")
    flow = net.source("ab")
    net.run(2)
    net.reload(top='interval = "100ms"\nrate_unit = "20pps"')
    net.run(2)
    before = flow.source.controller.probes
    net.run(2)
    assert flow.source.controller.probes - before == approx(2 * 3 / 0.1, rel=0.1)
    assert flow.source.price == approx(20 / 400, rel=0.01)


def test_an_idle_stream_outlives_a_shorter_interval():
    net = Net(top='interval = "15s"')
    sink = net.sink("b", 7, Service.STREAM)
    flow = net.source("ab", 7, Service.STREAM, max_rate="1pps")  # so slow that it probes seldom
    net.run(100)
    net.run_until(lambda: net.now - flow.heard > 11)
    net.reload()
    net.run(20)
    assert flow.is_open and sink.accepted[0].is_open


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"links": "ab bc"}, {"top": 'interval = "400ms"'}])
@pytest.mark.parametrize("at", [0.1, 0.25, 0.4])
def test_a_reload_does_not_stall_a_download(change, at):
    net = Net("ab", "2000pps")
    net.delay = 0.1
    sink, near = net.sink("b", 7, Service.STREAM), net.client("a")
    net.run(at)  # the client hears of a reload at some other moment than it probes
    near.open("b", 7, Service.STREAM, Preferences(), net.now)
    net.poll(near.address)
    net.run(1)
    (far := sink.accepted[0]).payload.send_buffer.pending += bytes(10_000_000)
    net.run(2)
    net.reload(**{"capacity": "2000pps"} | change)
    assert min(net.rates([far], 0.05)[0] for _ in range(40)) > 1800


# What a source is told


def test_a_silent_link_is_not_blamed_on_a_daemon():
    net = Net()
    net.cut.add("ab")
    flow = net.source("ab")
    net.run(3)
    assert "nothing comes from b at 127.0.0.1:7098; the line, a firewall or its" in flow.hint


def test_a_link_that_works_one_way():
    net = Net()
    net.cut.add("a>b")
    flow = net.source("ab")
    net.run(3)
    assert flow.hint == "a hears b, but b does not hear it"


def test_a_name_that_does_not_resolve():
    net = Net()
    net.kill("b")
    text = network_text().replace("127.0.0.1:7098", "b.test:7098")
    net.routers["a"].configure(Settings(parse(text)), 0)
    net.routers["a"].locate(("b.test", 7098), [])
    flow = net.source("ab")
    net.run(3)
    assert flow.hint == "link a>b is down: cannot look up b.test"


@pytest.mark.parametrize("host", ["127.0.0.1", "192.0.2.1"])
def test_a_neighbour_whose_packets_come_from_elsewhere(host, caplog):
    net = Net()
    net.cut.add("ab")
    net.tap = lambda sender, peer, sent: (
        sender == net.address("b") and net.at(net.now, net.deliver, (host, 40999), peer, sent)
    )
    flow = net.source("ab")
    net.run(30)
    words = f"hellos in b's name come from {host}:40999, but the file says 127.0.0.1:7098"
    assert words in str(flow.error) and caplog.text.count(words) == 1


def test_a_send_that_the_kernel_refuses():
    net = Net()
    net.kill("b")
    flow = net.source("ab")
    net.every(0.25, lambda: net.routers["a"].on_send_error(net.address("b"), "No route", net.now))
    net.run(3)
    assert flow.hint == "link a>b is down: a cannot send to b: No route"


@pytest.mark.parametrize(
    ("edit", "keys"),
    [({"capacity": "500pps"}, "capacity"), ({"top": 'law = "rem"'}, "law"), ({}, "")],
)
def test_neighbours_whose_files_disagree_say_so_once(edit, keys, caplog):
    net = Net()
    net.routers["b"].configure(Settings(parse(network_text(**edit))), 0)
    net.run(10)
    assert sorted(caplog.messages) == [
        f"{name}'s network file differs from this one in: {keys}" for name in "ab" if keys
    ]
