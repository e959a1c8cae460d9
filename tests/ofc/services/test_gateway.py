"""Whole gateways on the virtual clock: what they carry, refuse and report."""

import struct
from ipaddress import ip_address
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofc.services.gateway import icmp, ip
from ofc.services.gateway.routes import Surroundings
from ofcd.metrics import collect
from tests.rigs.fakenet import Net, lines_text
from tests.rigs.gateways import NODES, Site, checksum, datagram, sites
from tests.rigs.lines import FakeLine, cellular


def test_the_first_packet_arrives_and_one_after_a_silence_does_not_wait():
    net, a, b, c = sites()
    a.send(six := datagram("fd88::1", "fd88::2"), far := datagram(to="10.201.0.3"))
    net.run(20)
    assert (b.got, c.got) == ([six], [far])
    a.send(small := datagram(size=84))
    net.run(0.0101)
    assert b.got == [six, small]


def test_a_packet_is_taken_only_from_the_node_whose_address_it_has():
    net, a, b, _ = sites()
    a.send(*(datagram(source) for source in ("10.201.0.3", "10.2.0.9", "192.0.2.1")))
    a.send(datagram(to="10.201.0.9"), b"", b"\x45junk")
    net.run(1)
    assert not b.got and b.gateway.drops == {"forged": 3}
    assert a.gateway.drops == {"no_route": 1, "malformed": 2}


def test_the_daemons_own_packets_never_loop(caplog):
    net, a, b, _ = sites()
    own = datagram("10.201.0.1")
    a.send(own[:20] + (7097).to_bytes(2) + own[22:])
    net.run(1)
    assert not b.got and "b's subnets cover 10.2.0.1" in caplog.text


@pytest.mark.parametrize(
    ("source", "port", "loops"),
    [("192.168.9.5", 7097, True), ("192.168.9.5", 7600, True), ("10.1.0.5", 7097, False)],
    ids=["behind NAT", "a line's own port", "another host's daemon"],
)
def test_nor_do_those_of_any_line(source, port, loops):
    lines = lines_text("", "").replace('"127.0.2.97"', '"192.0.2.1:7600"')
    net = Net({"ab": lines, "bc": ""}, nodes=NODES)
    a, own = Site(net, "a"), datagram(source)
    a.gateway.know_host(Surroundings({ip_address("192.168.9.5")}, []))
    a.send(own[:20] + port.to_bytes(2) + own[22:])
    assert a.gateway.drops["loop"] == loops


def icmp_is_sound(error):
    if error[0] >> 4 == 4:
        return checksum(error[:20]) == checksum(error[20:]) == 0
    return checksum(error[8:40] + struct.pack(">II", len(error) - 40, 58) + error[40:]) == 0


@pytest.mark.parametrize(
    ("source", "to", "header"), [("10.1.0.1", "10.201.0.9", 20), ("fd88::1", "fd88::9", 40)]
)
def test_an_address_that_nobody_has_is_unreachable(source, to, header):
    _, a, _, _ = sites()
    a.send(sent := datagram(source, to))
    [error] = a.got
    assert ip.addresses(error) == ip_address(to).packed + ip_address(source).packed
    assert list(error[header : header + 2]) == ([3, 1] if header == 20 else [1, 3])
    assert sent.startswith(error[header + 8 :]) and len(error) in (576, 1280)
    assert icmp_is_sound(error)
    a.send(*[sent] * 1000, datagram("fe80::1", "ff02::2"))
    assert len(a.got) <= 50 and a.gateway.drops["no_route"] == 1001


def too_big(router, to, failed):
    header = 40 if ":" in to else 20
    kind = [2, 0, 0, 0, 0, 0, 5, 20] if header == 40 else [3, 4, 0, 0, 0, 0, 5, 20]
    outer = datagram(router, to, protocol=58 if header == 40 else 1, size=header + 8 + 100)
    return outer[:header] + bytes(kind) + datagram(to, failed)[:100]


@pytest.mark.parametrize(
    ("router", "to", "failed", "seems_from"),
    [
        ("172.16.0.1", "10.1.0.1", "10.2.0.1", "10.201.0.2"),
        ("2001:db8::1", "fd88::1", "fd88::2", "fd88::2"),
        ("172.16.0.1", "10.1.0.1", "10.201.0.3", None),  # that is another node's business
    ],
)
def test_errors_of_routers_outside_subnets_get_through(router, to, failed, seems_from):
    net, a, b, _ = sites()
    b.send(sent := too_big(router, to, failed))
    net.run(1)
    assert len(a.got) == bool(seems_from)
    for error in a.got:
        assert ip.addresses(error) == ip_address(seems_from).packed + ip_address(to).packed
        assert error[-104:] == sent[-104:] and icmp_is_sound(error)


@given(st.binary(max_size=60), st.sampled_from([("192.0.2.9", "10.2.0.1"), ("::9", "fd88::9")]))
def test_any_icmp_is_read_without_harm(body, ends):
    header = 40 if ":" in ends[0] else 20
    start = datagram(*ends, protocol=58 if header == 40 else 1, size=header + len(body))[:header]
    connection = ip.Reader().read(start + body)
    error = icmp.unreachable(start + body, connection)
    assert error is None or (ip.Reader().read(error) and not icmp.unreachable(error, connection))
    assert len(icmp.failed_destination(start + body)) in (0, len(connection.source))


def test_every_packet_is_delivered_or_counted_in_the_daemons_status():
    net, a, b, _ = sites()
    for _ in range(300):
        a.send(*[datagram(port=1), datagram(port=2, tos=2)] * 3)
        net.run(0.01)
    a.send(datagram(to="10.201.0.9"))
    net.run(2)
    status = net.routers["a"].status(net.now).gateway
    assert status.marked == sum(each[1] == 3 for each in b.got) > 0
    assert sum(status.dropped.values()) == 1801 - len(b.got)
    assert all(status.dropped[reason] for reason in ("codel", "queue_full", "no_route"))
    samples = {s.name: s for m in collect(net.routers["a"].status(net.now)) for s in m.samples}
    assert samples["ofcd_gateway_marked_packets_total"].value == status.marked


CLASSES = """
[classes.voice]
protocol = "udp"
ports = [5060, "10000-20000"]
weight = 3
[classes.marked]
dscp = "EF"
hosts = ["10.2.7.0/24", "fd88::2"]
[classes.ping]
protocol = "icmp"
"""


FRAGMENT_6 = bytes([17, 0, 0, 1, 0, 0, 0, 7]), bytes([17, 0, 5, 0, 0, 0, 0, 7])


@pytest.mark.parametrize(
    ("name", "sent"),
    [
        ("voice", [datagram(port=20000, to="10.2.7.1", tos=46 << 2)]),
        ("default", [datagram(port=20001), datagram(port=5060, protocol=6), datagram(tos=46 << 2)]),
        ("marked", [datagram(to="10.2.7.1", tos=46 << 2), datagram("fd88::1", "fd88::2", tos=184)]),
        ("ping", [datagram(protocol=1), datagram("fd88::1", "fd88::2", protocol=58)]),
        ("voice", [datagram(port=5060, fragment=0x2000), datagram(port=1, fragment=185)]),
        (
            "voice",
            [
                datagram("fd88::1", "fd88::2", port, protocol=44, extension=header)
                for port, header in zip((5060, 1), FRAGMENT_6, strict=True)
            ],
        ),
    ],
)
def test_classing(name, sent):
    net, a, b, _ = sites(CLASSES)
    a.send(*sent)
    net.run(1)
    assert sorted(b.got) == sorted(sent)
    assert [row.name for row in net.routers["a"].status(net.now).flows if row.link] == [name]


def test_classes_share_by_weight_and_follow_a_reload():
    net, a, b, _ = sites(CLASSES)
    net.every(
        0.01, lambda: a.send(*[datagram(port=5060), *(datagram(port=n) for n in range(8))] * 4)
    )

    def ratio():
        net.run(1)
        b.got.clear()
        net.run(1)
        voice = sum(each[22:24] == (5060).to_bytes(2) for each in b.got)
        return voice / (len(b.got) - voice)

    assert ratio() == approx(3, rel=0.05)
    net.reload("ab bc", "1000pps", nodes=NODES, end=CLASSES.replace("weight = 3", "weight = 0.5"))
    a.configure()
    assert ratio() == approx(0.5, rel=0.05)


def test_a_call_does_not_wait_for_the_repair_of_the_bulk_in_its_class():
    net, a, b, _ = sites()
    net.lines |= {way: FakeLine("20Mbit", 0.05, loss=0.05, seed=way) for way in ("ab", "ba")}
    sent, delays = {}, []

    def send():
        sent[voice := datagram(port=5060, size=200, number=len(sent))] = net.now
        a.send(voice, *[datagram(number=len(sent))] * 4)

    def listen():
        delays.extend(net.now - sent[each] for each in b.got if sent.get(each, 0) > 3)
        b.got.clear()

    net.every(0.02, send), net.every(0.002, listen)
    net.run(8)
    assert sum(delay < 0.05 + 0.03 for delay in delays) > 0.99 * 247


def seconds_of_a_call_lost(lines, bulk, before, after):
    """When line 1 is cut. It runs so long `before` the cut, and `after` it."""
    net = Net({"ab": lines_text("", ""), "bc": ""}, "auto", nodes=NODES)
    net.lines |= lines
    a, b, sent = Site(net, "a"), Site(net, "b"), []

    def send():
        sent.append(datagram(port=5060, size=200, number=len(sent)))
        a.send(sent[-1], *[datagram()] * bulk)

    net.every(0.02, send), net.run(before)
    net.lines["ab1"].loss = net.lines["ba1"].loss = 1.0
    net.run(after)
    settled = sent[50 * before : 50 * (before + after - 1)]  # the last second's may yet arrive
    return 0.02 * len({*settled} - {*b.got})


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 7])
def test_a_call_is_not_dropped_with_its_class_s_bulk_when_a_bond_loses_its_big_line(seed):
    lines = {way: FakeLine("10Mbit", 0.01) for way in ("ab1", "ba1")}
    small = cellular([250, 400][seed % 2], 10, Random(seed))
    lines |= {"ab2": FakeLine(small), "ba2": FakeLine("2Mbit")}
    assert seconds_of_a_call_lost(lines, bulk=18, before=3, after=4) < 0.3


@pytest.mark.slow
def test_nor_is_it_when_the_small_line_is_steady_and_twenty_times_slower():
    rates = "20Mbit", "1Mbit"
    lines = {f"{w}{n}": FakeLine(r) for w in ("ab", "ba") for n, r in enumerate(rates, 1)}
    assert seconds_of_a_call_lost(lines, bulk=30, before=4, after=5) < 0.3


def test_codel_drops_nothing_while_a_new_link_finds_its_line():
    """The load grows as TCP's does at its start, and so keeps ahead of the estimate."""
    net = Net("ab bc", "auto", nodes=NODES)
    net.lines |= {way: FakeLine("100Mbit", 0.075) for way in ("ab", "ba")}
    a, b = Site(net, "a"), Site(net, "b")
    a.send(datagram(size=60))
    net.run(1)
    for window in 30, 40, 60, 80, 110:
        for _ in range(window // 10):
            a.send(*[datagram()] * 10)
            net.run(2.5 / window)
    net.run(2)
    assert len(b.got) == 321
