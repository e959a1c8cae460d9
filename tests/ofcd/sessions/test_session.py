"""Encrypted links, in whole networks on the virtual clock."""

import itertools

import pytest
from pytest import approx

from ofcd.links import gate
from ofcd.routing.tables import Settings
from protocol.network.file import parse_network
from protocol.network.keys import public_key_of
from protocol.parsing.document import parse_toml
from protocol.wire import packet
from protocol.wire.noise import mac
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Service
from protocol.wire.sealed import INITIATION, RESPONSE, Sealed
from tests.rigs.fakenet import Net, datagrams, network_text, private_key
from tests.rigs.lines import FakeLine

ELSEWHERE = "127.0.0.9", 7000 + ord("z")


def overhear(net, sender="a", receiver="b"):
    heard = []

    def tap(one, other, sent):
        if (one[1], other[1]) == (net.address(sender)[1], net.address(receiver)[1]):
            heard.extend(part for part, _ in datagrams(sent))

    net.tap = tap
    return heard


def running(*shape, ends="ab", **more):
    net = Net(*shape, **{"keyed": "ab"} | more)
    net.delay = 0.02
    sink, flow = net.sink(ends[1]), net.source(ends)
    net.run(2)
    return net, flow, sink.accepted[0].sink


def test_nothing_on_the_link_is_plain():
    net = Net("ab", "4000pps", keyed="ab")
    heard, sink = overhear(net), net.sink("b", service=Service.STREAM)
    flow = net.source("ab", service=Service.STREAM)
    flow.payload.send_buffer.pending += (secret := b"a secret" * 50_000)
    net.run(1)
    assert sink.accepted[0].payload.receive_buffer.read(10**6, net.now) == secret
    assert not any(b"secret" in each.data or bytes(8) in each.data for each in heard)
    assert max(each.size for each in heard) == 1024 and net.link("ab").encrypted


def test_an_idle_link_costs_under_5_kbit_a_second():
    net = Net(keyed="ab", hidden="a")
    heard = overhear(net)
    net.run(300)
    assert sum(each.size + 14 + 40 + 8 for each in heard) * 8 / 300 < 5000  # Ethernet and IPv6
    assert net.link("ab").up and net.link("ba").up


@pytest.mark.slow
def test_a_rekey_every_two_minutes_loses_nothing():
    net, flow, sink = running("ab", "60pps")
    net.jitter, handshakes = 0.05, []
    net.tap = lambda one, other, sent: (
        isinstance(sent, Sealed) and (sent.data[0] == RESPONSE and handshakes.append(net.now))
    )
    net.run(250)
    assert handshakes == approx([120, 240], abs=2)
    net.close(flow)
    net.run(2)
    assert sink.data_packets == flow.source.data_packets > 10_000 and "forged" not in net.drops()


def test_keys_do_not_outlive_three_minutes():
    net, _, _ = running("ab", "10pps")
    net.cut.add("ab")
    net.run(180)
    assert not net.routers["a"].neighbours["b"].session.ciphers
    net.cut.clear()
    net.run(1)
    assert net.link("ab").up


def test_two_handshakes_at_once_give_one_session():
    net = Net(keyed="ab")
    net.delay = 0.05
    net.run(1)
    a, b = (net.routers[x].neighbours[y].session.current for x, y in ("ab", "ba"))
    hello = packet.build(Kind.HELLO, Envelope())
    assert b.open(a.seal(hello, 0), 0) == (hello, 0)


@pytest.mark.parametrize("hidden", ["", "a"])
@pytest.mark.parametrize("node", "ab")
@pytest.mark.parametrize("set_back", [0, 86_400])
def test_a_restart(node, hidden, set_back):
    net, flow, sink = running(hidden=hidden)
    net.epoch -= set_back
    net.start(node)
    net.run(2.5)
    before = sink.data_packets
    net.run(1)
    assert sink.data_packets - before > 350 and flow.is_open


@pytest.mark.parametrize("sender", [ELSEWHERE, ("127.0.0.1", 7097)])
@pytest.mark.parametrize("restart", [False, True])
def test_a_recording_gets_no_answer_and_moves_nothing(sender, restart):
    net = Net(keyed="ab", hidden="a")
    heard = overhear(net)
    net.sink("b"), net.source("ab")
    net.run(2)
    recording, answers = heard.copy(), []
    if restart:
        net.start("b")
        net.run(3)
    net.tap = lambda one, other, sent: answers.append(other)
    before = sum(net.drops().values())
    for each in recording:
        net.deliver(sender, net.address("b"), each)
    assert recording[0].data[0] == INITIATION and not answers
    assert sum(net.drops().values()) - before == len(recording)
    assert net.link("ba").address == "127.0.0.1:7097"


@pytest.mark.parametrize(
    ("wrong", "words"), [("a", "not that of a neighbour"), ("b", "for another key than")]
)
def test_a_wrong_key_gets_no_answer_and_few_lines_in_the_log(caplog, wrong, words):
    net = Net(keyed="ab", hidden="a")
    net.private_key = lambda name: bytes(range(32))
    net.start(wrong)
    answers = overhear(net, "b", "a")
    net.run(25)
    lines = [line for line in caplog.messages if words in line]
    assert not answers and len(lines) == 3 and "127.0.0.1:7097" in lines[0]


def test_a_flood_of_handshakes_costs_bounded_work_and_stops_no_rekey(monkeypatch):
    net, flow, _ = running("ab", "20pps")
    message = bytes([INITIATION]) + bytes(range(107))
    forged = Sealed.of(message + mac(public_key_of(private_key("b")), message))
    net.run(117)
    tries, begin = [], gate.Identity.handshake
    monkeypatch.setattr(
        gate.Identity, "handshake", lambda *a, **k: tries.append(1) or begin(*a, **k)
    )
    for _ in range(10_000):
        for node in "ab":
            net.deliver(ELSEWHERE, net.address(node), forged)
        net.run(0.0003)
    assert 500 < len(tries) < 700 and flow.is_open
    assert net.routers["a"].neighbours["b"].session.current.born > 119


def test_plain_packets_do_not_talk_a_link_down():
    net = Net(keyed="ab")
    net.run(1)
    net.network = Net().network
    net.start("a")
    net.sink("b")
    flow = net.source("ab")
    net.run(3)
    assert not flow.established and not net.link("ba").up
    assert "but the link is encrypted" in net.routers["b"].neighbours["a"].first.fault(net.now)


@pytest.mark.parametrize(("links", "passes"), [("ab cb", False), ("ab cb ac", True)])
def test_a_neighbour_speaks_only_for_nodes_that_can_lie_behind_it(links, passes):
    net = Net(links, keyed="abc")
    net.run(1)
    ids, a = {name: node.id for name, node in net.network.nodes.items()}, net.routers["a"]
    for kind in Kind.DATA, Kind.ACK:
        for source in "cb":
            posing = packet.build(kind, Envelope(ids["b"], 1, ids[source], 1))
            [(_, sealed)] = a.neighbours["b"].first.transmit([posing])
            net.deliver(net.address("a"), net.address("b"), sealed)
    assert net.routers["b"].drops["forged"] == (2 if passes else 4)


@pytest.mark.parametrize("edit", ["key", "node", "replaced"])
def test_a_node_that_loses_its_key_is_cut_off_at_once(edit):
    net, _, sink = running("ab cb", keyed="abc", hidden="a")
    text = network_text("ab cb", keyed="bc", hidden="a")
    if edit == "node":
        text = text.replace("[nodes.a]", "")
    elif edit == "replaced":
        text = text.replace("[nodes.a]", f'[nodes.a]\npublic_key = "{"B" * 42}A="')
    network = parse_network(parse_toml(text), had_keys="abc")
    net.routers["b"].configure(Settings(network, private_key=private_key("b")), net.now)
    before = sink.packets
    net.run(3)
    assert sink.packets == before and net.link("bc").up


def test_two_hidden_nodes_reach_each_other_through_a_third():
    net, flow, _ = running("ab cb", ends="ac", keyed="abc", hidden="ac")
    assert net.rates([flow], 1) == approx([400], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_new_address_costs_under_a_second_and_the_new_line_is_measured(ends):
    net = Net("ab", "auto", keyed="ab", hidden="a")
    net.lines = {way: FakeLine("3Mbit") for way in ("ab", "ba")}
    sink, _ = net.sink(ends[1]), net.source(ends)
    net.run(5)
    net.hosts["a"], before = "127.0.0.2", sink.accepted[0].sink.packets
    net.lines = {way: FakeLine("2Mbit", delay=0.06) for way in ("ab", "ba")}
    net.run(5)
    assert sink.accepted[0].sink.packets - before > 4 * 480
    assert net.link("ba").address == "127.0.0.2:7097"
    assert net.lines[ends].wait(7, 10) < 0.03


def test_from_a_shared_key_to_public_keys_one_link_at_a_time():
    net, flow, sink = running("ab bc", ends="ac", keyed="", key=b"0123456789abcdef")
    plain = "encrypt = false"
    for links in {"ab": plain, "bc": plain}, {"ab": "", "bc": plain}, {"ab": "", "bc": ""}:
        net.reload(links, keyed="abc")
        net.run(1)
        before = sink.packets
        net.run(1)
        assert sink.packets - before == approx(400, rel=0.05) and flow.is_open
        assert [net.link(name).encrypted for name in links] == [not x for x in links.values()]


def old_initiations(net, sender, receiver, number):
    session = net.routers[sender].neighbours[receiver].session
    times = range(-number - 1, -1)
    return [Sealed.of(session.initiate(net.random.randbytes(3), time)) for time in times]


@pytest.mark.slow
@pytest.mark.parametrize(("per_second", "round_trip"), [(190, 0.12), (190, 0.6), (1500, 0.12)])
@pytest.mark.parametrize("hidden", "ab")
def test_a_replay_of_many_initiations_does_not_keep_a_link_down(hidden, per_second, round_trip):
    net, hub = Net(keyed="ab", hidden=hidden), "ab".replace(hidden, "")
    net.delay = round_trip / 2
    recordings = {to: old_initiations(net, one, to, 1500) for one, to in ("ab", "ba")}
    for node in "ab":
        net.start(node)
        replay = itertools.cycle(recordings[node])
        net.every(
            1 / per_second,
            lambda to=node, replay=replay: net.deliver(ELSEWHERE, net.address(to), next(replay)),
        )
    net.cut.add("ab")
    net.run(0.6)  # so that the flood is there first
    net.cut.clear()
    net.run_until(lambda: net.link("ab").up and net.link("ba").up, limit=0.6 + 2 * round_trip)
    assert net.link(hub + hidden).address == f"127.0.0.1:{net.address(hidden)[1]}"


@pytest.mark.parametrize("host", [ELSEWHERE[0], "127.0.0.1"])
def test_a_flood_beyond_the_budget_leaves_room_for_a_caller(host):
    net = Net(keyed="ab", hidden="a")
    net.delay = 0.02
    net.kill("a")
    message = bytes([INITIATION]) + bytes(range(107))
    forged = Sealed.of(message + mac(public_key_of(private_key("b")), message))
    net.every(0.0003, lambda: net.deliver((host, ELSEWHERE[1]), net.address("b"), forged))
    net.run(1.1022)  # not just as a token comes
    net.start("a")
    net.run(0.2)
    assert net.link("ab").up


def test_a_recorded_initiation_costs_at_most_one_x25519(monkeypatch):
    net = Net(keyed="ab", hidden="a")
    heard = overhear(net)
    net.run(1)
    recording = [heard[0], *old_initiations(net, "a", "b", 20)]
    tries, begin = [], gate.Identity.handshake
    monkeypatch.setattr(
        gate.Identity, "handshake", lambda *a, **k: tries.append(1) or begin(*a, **k)
    )
    for each in recording * 5:
        net.deliver(ELSEWHERE, net.address("b"), each)
        net.run(0.02)
    assert len(tries) == 20  # the first was read when it was new


def test_no_two_sessions_share_an_index():
    net = Net("ab cb db eb", keyed="abcde", hidden="acde")
    random = net.routers["b"].neighbours["a"].session.identity.random
    draw = random.randbytes
    random.randbytes = lambda size: bytes([0, 0, draw(1)[0] % 4]) if size == 3 else draw(size)
    net.run(2)
    assert all(net.link(f"b{node}").up for node in "acde") and not net.drops()


@pytest.mark.parametrize("delay", [0.01, 0.05, 0.3])
@pytest.mark.parametrize("mover", "ab")
def test_an_address_is_followed_after_two_handshakes_at_once(delay, mover):
    net, other = Net(keyed="ab"), "ab".replace(mover, "")
    net.delay = delay
    net.run(3)
    net.hosts[mover] = "127.0.0.2"
    net.run(0.3 + delay)
    assert net.link(other + mover).address.startswith("127.0.0.2")
