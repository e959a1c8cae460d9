from pytest import approx

from protocol.wire import batch, packet
from protocol.wire.packet import DATA_KINDS, Envelope, Kind
from tests.rigs.fakenet import Net

KEY = b"0123456789abcdef"


def overhear(net):
    """The control packets from a to b."""
    heard = []

    def tap(sender, peer, sent):
        if (sender, peer) == (net.address("a"), net.address("b")):
            heard.extend(p for p in batch.packets(sent) if packet.kind_of(p) not in DATA_KINDS)

    net.tap = tap
    return heard


def inject(net, packets):
    net.deliver(net.address("a"), net.address("b"), batch.join(packets))


def test_flows_run_with_a_key_under_reordering():
    net = Net("ab bc", key=KEY)
    net.jitter = 0.01
    net.sink("c")
    net.run(1)
    flow = net.source("ac")
    net.run(2)
    assert net.rates([flow], 1) == approx([400], rel=0.02)
    assert net.drops() == {}


def test_a_daemon_with_another_key_is_suspected_of_it():
    net = Net(key=KEY)
    net.key = b"another key, as long"
    net.start("b")
    flow = net.source("ab")
    net.run(3)
    assert flow.hint == "link a>b is down: packets from b fail authentication; compare the keys"


def test_a_forged_address_moves_neither_prices_nor_routes():
    outsider = Net("ab bc ac", key=b"another key, as long")  # makes well-formed packets
    outsider.cut.add("ac")
    outsider.sink("c"), outsider.source("ac")
    forged = overhear(outsider)
    outsider.run(4)
    assert {Kind.HELLO, Kind.PROBE, Kind.ADVERT} <= set(map(packet.kind_of, forged))
    forged += [packet.build(Kind.DATA, Envelope(outsider.network.nodes["c"].id))] * 1000

    net = Net("ab bc ac", key=KEY, seed=1)
    net.run(1)
    inject(net, forged)
    net.run(0.5)
    assert net.drops() == {"forged": len(forged)}
    assert (net.link("bc").flows, net.link("bc").rate_pps, net.link("bc").price) == (0, 0, 0)


def test_replays_are_refused_even_after_a_restart():
    net = Net("ab bc", key=KEY)
    heard = overhear(net)
    net.sink("c"), net.source("ac")
    net.run(3)
    net.kill("a")
    net.run(2)
    inject(net, heard)
    assert net.routers["b"].drops["forged"] == len(heard)
    net.start("b")
    inject(net, heard)
    assert not net.link("ba").up and net.link("bc").flows == 0
    net.start("a")
    net.run(2)
    assert net.link("ba").up and net.link("ab").up


def test_a_daemon_whose_clock_went_back_is_accepted_again():
    net = Net(key=KEY)
    net.run(100)
    net.start("a")
    net.run(2)
    net.routers["a"].neighbours["b"].authenticator._counter = 0
    net.run(5)
    assert net.link("ba").up and net.link("ab").up


def test_no_client_learns_the_links_password():
    net, seen = Net(key=KEY), {}
    sink, _ = net.sink("b"), net.source("ab")

    def tap(sender, peer, sent):
        data = [p for p in batch.packets(sent) if packet.kind_of(p) is Kind.DATA]
        seen.setdefault(peer, set()).update(bytes(p[4:8]) for p in data)

    net.tap = tap
    net.run(2)
    assert seen[sink.address] == {bytes(4)} != seen[net.address("b")]
