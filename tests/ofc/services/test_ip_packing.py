"""How the gateway packs IP packets into a flow's, and which travel apart."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ofc.services.gateway import ip
from ofc.services.gateway.queue import Queue
from ofc.services.gateway.sorter import Sorter
from ofc.transport.packing import PAYLOAD, Ack, IpPackets, Light
from protocol.wire import packet
from protocol.wire.batch import join, packets
from protocol.wire.order import CARE_AT, Care
from protocol.wire.packet import SEQUENCE_AT
from tests.rigs.gateways import HEAD, datagram, fill, unpack


def pack(ip_packets, burst, bytes_per_second=0):
    sender, sent = IpPackets(1), []
    sender.queue = Queue()
    sender.queue.tune(bytes_per_second, 0, 0, 0)
    for each in ip_packets:
        fill(sender.queue, each)
    while sender.ready_at() < 0:
        sent += packets(sender.take(burst, HEAD, 0, 0))
    return sent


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
    assert kinds(0, key, ack) == [Light, Ack] and kinds(0.1, segment(*ends, data=999)) == [bytes]
    assert kinds(0.5, key, ack, segment(*ends, flags=0x11)) == [bytes, Ack, bytes]
    assert kinds(2, key, ack) == [Light, Ack] and kinds(2, *[key] * 20) == [bytes] * 20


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
