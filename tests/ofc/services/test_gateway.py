"""The gateway's packing, classing and queueing, on the virtual clock with lists for devices."""

import struct
from collections import Counter
from ipaddress import ip_address
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofc.services.gateway import icmp, ip
from ofc.services.gateway.core import Gateway
from ofc.services.gateway.queue import MIN_LIMIT, Queue, keys_of
from ofc.services.gateway.routes import Surroundings
from ofc.services.gateway.sorter import Sorter
from ofc.transport.packing import PAYLOAD, Ack, IpPackets, Light
from ofcd.metrics import collect
from protocol.wire import packet
from protocol.wire.batch import join, packets
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.order import CARE_AT, Care
from protocol.wire.packet import SEQUENCE_AT, Envelope, Kind
from tests.rigs.fakenet import Net, lines_text
from tests.rigs.lines import FakeLine, cellular

NODES = {
    "a": 'ip = ["10.201.0.1/24", "fd88::1/64"]\nsubnets = ["10.1.0.0/16"]',
    "b": 'ip = ["10.201.0.2/24", "fd88::2/64"]\nsubnets = ["10.2.0.0/16"]',
    "c": 'ip = "10.201.0.3/24"',
}
HEAD = packet.head(Kind.FRAGMENT, Envelope())


def checksum(header):
    """RFC 1071, word by word."""
    total = sum(struct.unpack(f">{len(header) // 2}H", header))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def datagram(source="10.1.0.1", to="10.2.0.1", port=9, size=1500, tos=0, protocol=17, **more):
    ends, body = ip_address(source).packed + ip_address(to).packed, struct.pack(">HH", 999, port)
    if ":" in source:
        start = struct.pack(">IHBB", 6 << 28 | tos << 20, size - 40, protocol, 64) + ends
        return (start + more.get("extension", b"") + body).ljust(size, b".")
    fields = 0x45, tos, size, more.get("number", 0), more.get("fragment", 0), 64, protocol
    start = struct.pack(">BBHHHBB", *fields)
    return (start + checksum(start + ends).to_bytes(2) + ends + body).ljust(size, b".")


def fill(queue, ip_packet, now=0.0):
    queue.push(keys_of(ip.Reader().read(ip_packet)), [ip_packet], now)


def pack(ip_packets, burst, bytes_per_second=0):
    sender, sent = IpPackets(1), []
    sender.queue = Queue()
    sender.queue.tune(bytes_per_second, 0, 0, 0)
    for each in ip_packets:
        fill(sender.queue, each)
    while sender.ready_at() < 0:
        sent += packets(sender.take(burst, HEAD, 0, 0))
    return sent


def unpack(batches):
    receiver, got = IpPackets(1), []
    receiver.deliver = got.extend
    for batch in batches:
        receiver.put(batch, 0)
    return got


@given(st.lists(st.integers(44, 1500), max_size=30), st.integers(1, 9), st.sets(st.integers(0, 60)))
def test_packing_wastes_nothing_and_a_loss_costs_only_what_it_held(sizes, burst, lost):
    originals = [datagram(size=size, number=n) for n, size in enumerate(sizes)]
    sent = pack(originals, burst)
    assert len(sent) == -(-sum(sizes) // PAYLOAD) and sent == pack(originals, burst, 1e7)
    spans = [(sum(sizes[:n]), sum(sizes[: n + 1]) - 1) for n in range(len(sizes))]
    whole = [not lost & {*range(a // PAYLOAD, b // PAYLOAD + 1)} for a, b in spans]
    arrived = [each for n, each in enumerate(sent) if n not in lost]
    batches = [join(arrived[at : at + 3]) for at in range(0, len(arrived), 3)]
    assert unpack(batches) == [each for each, kept in zip(originals, whole, strict=True) if kept]


@given(st.lists(st.integers(44, 4000), max_size=20), st.integers(1, 3), st.randoms())
def test_packets_in_any_order_lose_no_ip_packet(sizes, together, random):
    originals = [datagram(size=size, number=n) for n, size in enumerate(sizes)]
    sent = [each for at in range(0, len(sizes), 5) for each in pack(originals[at : at + 5], 4)]
    for sequence, each in enumerate(sent):  # they were packed apart, so that some are padded
        each[SEQUENCE_AT : SEQUENCE_AT + 4] = ((sequence - 9) % 2**32).to_bytes(4)
    batches = [join(sent[at : at + together]) for at in range(0, len(sent), together)]
    random.shuffle(batches)
    assert sorted(unpack(batches)) == sorted(originals)


@given(st.lists(st.binary(max_size=60) | st.sampled_from([b"\x45\0\0\x30", b"\x60\0\0\0\0\x10"])))
def test_any_bytes_are_read_without_harm(parts):
    data = b"".join(parts)
    for size in range(len(data) + 1):
        ip.Reader().read(data[:size])
    body = (bytes(10) + data).ljust(packet.BODY_SIZE, b".")[: packet.BODY_SIZE]
    assert all(ip.Reader().read(each) for each in unpack([packet.finish(HEAD + body)]))


@given(st.integers(0, 0xFFFF), st.integers(0, 255))
def test_a_mark_keeps_the_checksum_right(number, tos):
    four, six = (
        ip.marked(datagram(*ends, tos=tos, number=number)) for ends in [(), ("::1", "::2")]
    )
    if tos & 3:
        assert (four[1], checksum(four[:20])) == (tos | 3, 0)
        assert six == datagram("::1", "::2", tos=tos | 3)
    else:
        assert four is six is None


def test_hosts_share_and_then_their_connections_and_a_sparse_one_goes_first():
    queue, served = Queue(), Counter()
    for turn in range(3000):
        fill(queue, datagram("10.1.0.1", port=1000 + turn, size=200))  # a new one each time
        fill(queue, datagram("10.1.0.1", port=5000 + turn, size=1500))
        fill(queue, datagram("10.1.0.2", port=1, size=1500))
        fill(queue, datagram("10.1.0.2", port=2, size=500))
        assert queue.size <= MIN_LIMIT
        [got] = queue.pop(0)
        served[got[15], got[23] if got[15] == 2 else 0] += len(got)
    assert [served[key] / served[1, 0] for key in [(2, 1), (2, 2)]] == approx([0.5, 0.5], rel=0.1)
    fill(queue, call := datagram("10.1.0.3", size=100))
    assert queue.pop(0) == [call]


@pytest.mark.parametrize("hosts, share", [(1, 1 / 2), (8, 1 / 9)])
def test_a_call_counts_for_eight_downloads_of_its_own_host_but_not_of_others(hosts, share):
    queue, served = Queue(), Counter()
    for _ in range(2000):
        for number in range(8):
            fill(queue, datagram(f"10.1.{number + 1 if hosts > 1 else 0}.1", port=number, size=400))
        fill(queue, Light(datagram("10.1.0.1", port=5060, size=400)))
        served[type(queue.pop(0)[0])] += 1
    assert served[Light] / 2000 == approx(share, rel=0.1)


@pytest.mark.parametrize("tos", [0, 2])
def test_codel_signals_as_its_control_law_says(tos):
    queue, signals, expected = Queue(), [], 0
    for step in range(1000):
        for number in range(2 * step, 2 * step + 2) if step < 30 else [step + 30]:
            fill(queue, datagram(tos=tos, number=number), step / 1000)
        [got] = queue.pop(step / 1000)
        if got[1] == 3 or int.from_bytes(got[4:6]) != expected:
            signals.append(step)
        expected = int.from_bytes(got[4:6]) + 1
    # The wait passes 5 ms at step 10, and then come 100 ms / sqrt(count).
    assert signals[:5] == approx([110, 210, 281, 338, 388], abs=2)


class Site:
    def __init__(self, net, node):
        self.net, self.got, self.endpoint = net, [], net.client(node, SERVICE_PORT)
        self.gateway = Gateway(self.endpoint, node, self.got.extend)
        self.endpoint.listen(None, self.gateway.accept)
        self.configure()

    def configure(self):
        self.gateway.configure(self.net.network, self.net.traffic, self.net.now)

    def send(self, *ip_packets):
        self.gateway.send([[each] for each in ip_packets], self.net.now)
        self.net.poll(self.endpoint.address)


def sites(classes=""):
    net = Net("ab bc", "1000pps", nodes=NODES, end=classes)
    net.delay, net.timeout = 0.01, float("inf")
    return net, *(Site(net, node) for node in "abc")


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


@pytest.mark.parametrize(("runs_dry", "signals"), [(False, True), (True, False)])
def test_a_signal_that_leaves_the_queue_dry_makes_codel_more_patient(runs_dry, signals):
    def hold(start, wait):
        """Keep so many milliseconds queued for half a second. Returns whether any is marked."""
        queue.tune(1.5e6, 0.04, 0, start)
        for _ in range(wait - queue.size // 1500):
            fill(queue, datagram(tos=2), start)
        marks = 0
        for now in (start + step / 1000 for step in range(500)):
            fill(queue, datagram(tos=2), now)
            marks += queue.pop(now)[0][1] == 3
        return marks > 0

    queue = Queue()
    assert hold(0, 25)
    while runs_dry and queue.pop(0.5):
        pass
    assert hold(0.5, 25) == signals


def segment(source="10.1.0.1", to="10.2.0.1", flags=0x10, data=0):
    head = 40 if ":" in source else 20
    packet = bytearray(datagram(source, to, size=head + 32 + data, protocol=6))
    packet[head + 12 : head + 14] = 8 << 4, flags
    return bytes(packet)


@pytest.mark.parametrize("ends", [(), ("fd88::1", "fd88::2")], ids=["IPv4", "IPv6"])
def test_a_connection_is_light_until_it_sends_much_and_then_only_its_acks_may_pass(ends):
    def kinds(now, *run):
        return [type(each) for each in sorter.sort([*run], now)]

    sorter, ack, key = Sorter(), segment(*ends), segment(*ends, data=36)
    assert kinds(0, key, ack) == [Light, Light] and kinds(0.1, segment(*ends, data=999)) == [bytes]
    assert kinds(0.5, key, ack, segment(*ends, flags=0x11)) == [bytes, Ack, bytes]
    assert kinds(2, key) == [Light] and kinds(2, *[ack] * 20) == [Ack] * 20


@given(st.lists(st.tuples(st.integers(44, 1500), st.booleans()), max_size=30), st.integers(1, 9))
def test_light_packets_travel_apart_and_all_arrive(shapes, burst):
    originals = [
        (Light if is_light and size <= PAYLOAD else bytes)(datagram(size=size, number=n))
        for n, (size, is_light) in enumerate(shapes)
    ]
    sender, sent = IpPackets(1), []
    sender.queue, sender.is_sorted = Queue(), True
    for each in originals:
        fill(sender.queue, each)
    while sender.ready_at() < 0:
        sent += (batch := packets(sender.take(burst, HEAD, 0, 0)))
        assert 0 < len(batch) <= burst
    for care, kind in (Care.LIGHT, Light), (Care.ORDERED, bytes):
        arrived = unpack(each for each in sent if each[CARE_AT] == care)
        assert arrived == [each for each in originals if type(each) is kind]


def test_acks_wait_for_nothing_unless_they_travel_with_data():
    sender = IpPackets(1)
    sender.queue, sender.is_sorted = Queue(), True
    for other, care in (Ack(segment()), Care.UNORDERED), (segment(data=9), Care.ORDERED):
        fill(sender.queue, Ack(segment())), fill(sender.queue, other)
        assert sender.take(9, HEAD, 0, 0)[CARE_AT] == care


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


@pytest.mark.slow
@pytest.mark.parametrize("seed", [6, 7])
def test_a_call_is_not_dropped_with_its_class_s_bulk_when_a_bond_loses_its_big_line(seed):
    net = Net({"ab": lines_text("", ""), "bc": ""}, "auto", nodes=NODES)
    net.lines |= {way: FakeLine("10Mbit", 0.01) for way in ("ab1", "ba1")}
    small = cellular([250, 400][seed % 2], 10, Random(seed))
    net.lines |= {"ab2": FakeLine(small), "ba2": FakeLine("2Mbit")}
    a, b, sent = Site(net, "a"), Site(net, "b"), []

    def send():
        sent.append(datagram(port=5060, size=200, number=len(sent)))
        a.send(sent[-1], *[datagram()] * 18)

    net.every(0.02, send), net.run(3)
    net.lines["ab1"].loss = net.lines["ba1"].loss = 1.0
    net.run(4)
    assert 0.02 * len({*sent[150:300]} - {*b.got}) < 0.3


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
