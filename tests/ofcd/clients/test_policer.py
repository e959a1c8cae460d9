import pytest
from pytest import approx

from ofcd.clients import policer
from protocol.schemes.preferences import Preferences
from protocol.wire import packet
from protocol.wire.messages import PORT_HOLD
from protocol.wire.packet import Kind
from protocol.wire.probe import Probe, Service
from tests.rigs.fakenet import Net

LAWS = ['law = "clearing"', 'law = "gradient"\nstep = 2e-5']


def flood(net, endpoint, make, rate_pps):
    net.every(
        0.01, lambda: net.deliver(endpoint.address, endpoint.daemon, make() * (rate_pps // 100))
    )


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", [Kind.DATA, Kind.PROBE, Kind.ECHO, Kind.ACK])
def test_ten_times_the_allowed_rate_leaves_the_honest_flow_its_share(kind, law):
    net = Net(top=law)
    sink = net.sink("b")
    honest, cheat = net.source("ab"), net.source("ab")
    net.run(8)
    junk = cheat.source.probe(net.now) if kind is Kind.PROBE else packet.build(kind, cheat.envelope)
    flood(net, cheat.endpoint, junk.copy, 2000)
    net.run(3)
    before = sink.accepted[0].sink.packets
    net.run(5)
    assert (sink.accepted[0].sink.packets - before) / 5 > 0.9 * 200
    assert honest.error is None and net.drops()["policed"] > 10_000


def test_a_client_that_never_probes_sends_nothing():
    net = Net()
    net.sink("b")
    honest, cheat = net.source("ab"), net.client("a")
    flood(net, cheat, packet.build(Kind.DATA, cheat.envelope_to("b", 5001)).copy, 4000)
    net.run(2)
    assert net.rates([honest], 2) == approx([400], rel=0.01)
    assert net.drops().keys() == {"policed"}


@pytest.mark.slow
@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "bid",
    [
        {"weight": 1000},
        {"min_rate": "390pps"},
        {"utility": "quadratic"},
        {"utility": "linear", "rule": "fair", "weight": 1e-6},
    ],
)
def test_max_weight_bounds_any_bid(bid, law):
    net = Net(top=law, nodes={"a": "max_weight = 3"})
    net.sink("b")
    flows = [net.source("ab", **bid), net.source("ab")]
    net.run(15)
    assert net.rates(flows, 3) == approx([300, 100], rel=0.03)


@pytest.mark.parametrize("field", ["source", "source_port"])
@pytest.mark.parametrize("kind", [Kind.DATA, Kind.PROBE, Kind.NOTICE])
def test_a_client_cannot_pose_as_another(kind, field):
    net = Net()
    flow = net.source("ab")
    forged = packet.build(kind, flow.envelope._replace(**{field: 7}))
    net.deliver(flow.endpoint.address, net.address("a"), forged)
    assert net.drops() == {"forged": 1}


def test_a_client_cannot_grant_itself_an_allowance():
    net = Net()
    net.sink("b")
    flow, _ = net.source("ab"), net.source("ab")
    net.run(2)
    own = flow.envelope._replace(destination=flow.envelope.source, port=flow.envelope.source_port)
    free = Probe(own, flow.id, price=0).build(Kind.ECHO)
    net.deliver(flow.endpoint.address, net.address("a"), free)
    assert net.routers["a"].status(net.now).clients[0].allowed_pps == approx(200, rel=0.05)


def test_a_port_has_one_holder_and_falls_free_when_that_is_killed():
    net = Net()
    first, second = net.sink("b"), net.sink("b")
    net.run(4)
    assert "port 5001 is in use" in str(second.attachment.error)
    net.vanish(second), net.vanish(first)
    third = net.sink("b")
    net.run(PORT_HOLD + 0.5)
    assert third.ready and third.attachment.error is None


def test_a_clients_flows_are_bounded(monkeypatch):
    monkeypatch.setattr(policer, "MAX_FLOWS", 3)
    net = Net()
    net.sink("b")
    client = net.client("a")
    flows = [client.open("b", 5001, Service.TEST, Preferences(), 0) for _ in range(4)]
    net.run(1)
    assert [flow.established for flow in flows] == [True, True, True, False]
    assert "at most 3 flows" in str(flows[3].error)


def test_a_crowd_of_honest_flows_loses_nothing_as_it_joins():
    net = Net("ab", "600pps")
    net.sink("b")
    client = net.client("a")
    for _ in range(100):
        client.open("b", 5001, Service.TEST, Preferences(), net.now)
        net.poll(client.address)
        net.run(0.02)
    net.run(1)
    assert net.link("ab").flows == 100 and "policed" not in net.drops()
