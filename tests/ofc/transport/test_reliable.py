"""Bytes and datagrams on the in-memory network."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ofc.transport import reliable
from ofc.transport.reliable import PAYLOAD, ByteStream
from protocol.wire import batch, packet
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net

EDGES = [0, 1, PAYLOAD - 1, PAYLOAD, PAYLOAD + 1, 8 * PAYLOAD + 1]


def connect(net, ends="ac", service=Service.STREAM, **words):
    sink, near = net.sink(ends[1], 7, service), net.source(ends, 7, service, **words)
    net.run_until(lambda: near.established)
    return near, sink.accepted[0]


def write(net, flow, data, finish=True):
    flow.payload.send_buffer.pending += data
    flow.payload.send_buffer.finishing = finish
    net.wake(flow)


def read(net, flow):
    data = flow.payload.receive_buffer.read(1 << 30, net.now)
    net.wake(flow)
    return data


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**32),
    sizes=st.tuples(*[st.sampled_from(EDGES) | st.integers(0, 300_000)] * 2),
    loss=st.sampled_from([0, 0.02, 0.2]),
    duplication=st.sampled_from([0, 0.2]),
    jitter=st.sampled_from([0, 0.03]),
    outage=st.tuples(st.floats(0, 1), st.sampled_from([0, 1, 5])),
)
def test_the_same_bytes_arrive_in_both_directions(seed, sizes, loss, duplication, jitter, outage):
    net = Net("ab", seed=seed)
    net.loss, net.duplication, net.jitter, net.delay = loss, duplication, jitter, 0.01
    ends, sent = connect(net, "ab"), [Random(seed).randbytes(size) for size in sizes]
    net.at(net.now + outage[0], net.cut.add, "ab")
    net.at(net.now + sum(outage), net.cut.clear)
    for flow, data in zip(ends, sent, strict=True):
        write(net, flow, data)
    net.run_until(lambda: all(flow.payload.send_buffer.delivered for flow in ends))
    assert [read(net, flow) for flow in reversed(ends)] == sent
    assert all(flow.payload.receive_buffer.finished for flow in ends)


@pytest.mark.parametrize("kind", [Kind.SEGMENT, Kind.ACK])
@pytest.mark.parametrize("size", EDGES)
def test_the_last_segment_or_the_last_ack_is_lost(size, kind):
    net = Net()
    near, far = connect(net, "ab")
    net.run(1)
    until = net.now + 0.5

    def lose(sender, peer, sent):
        if net.now < until and max(sender[1], peer[1]) < 40000:
            sent[:] = batch.join(p for p in batch.packets(sent) if packet.kind_of(p) is not kind)

    net.tap = lose
    write(net, near, bytes(size))
    net.run(0.49)
    assert not near.payload.send_buffer.delivered
    net.run_until(lambda: near.payload.send_buffer.delivered, 2)
    assert read(net, far) == bytes(size)


def test_sequence_numbers_wrap():
    near, far, data = (
        ByteStream(0, 2**32 - 5),
        ByteStream(0, 2**32 - 5),
        Random(0).randbytes(20 * PAYLOAD),
    )
    head = packet.head(Kind.SEGMENT, Envelope())
    near.send_buffer.pending += data
    segments = near.take(20, head, 0, 0)
    del segments[500 * 3 : 500 * 8]
    far.put(segments, 0)
    near.on_ack(packet.build(Kind.ACK, Envelope(), *far.acks()), 0)
    far.put(near.take(20, head, 0, 0), 0)
    assert far.receive_buffer.read(len(data), 0) == data


@given(st.lists(st.tuples(st.integers(0, 40 * PAYLOAD), st.integers(1, 60 * PAYLOAD)), max_size=12))
def test_reads_of_any_size_give_what_has_arrived_in_order(turns):
    near, far, random, unread = ByteStream(0), ByteStream(0), Random(0), b""
    head = packet.head(Kind.SEGMENT, Envelope())
    for written, wanted in turns:
        near.send_buffer.pending += (data := random.randbytes(written))
        while near.send_buffer.pending:
            far.put(near.take(20, head, 0, 0), 0)
        unread += data
        assert far.receive_buffer.read(wanted, 0) == unread[:wanted]
        unread = unread[wanted:]
        assert len(far.receive_buffer) == len(unread)


def test_loss_does_not_lower_the_rate():
    net = Net("ab", "5000pps", 'delay = "50ms"\nloss = "2%"\nrepair = false')
    near, far = connect(net, "ab")
    write(net, near, bytes(30_000_000))
    net.run(6)  # in which the link tries once whether slowing down cures the loss
    read(net, far)
    assert net.rates([near], 5) == approx([5000], rel=0.01)
    assert len(read(net, far)) == approx(5 * 5000 * 0.98 * PAYLOAD, rel=0.04)
    assert "policed" not in net.drops()


def test_a_slow_reader_slows_the_sender_and_frees_the_link(monkeypatch):
    monkeypatch.setattr(reliable, "WINDOW", 200)
    net = Net()
    net.sink("b")
    (near, far), other = connect(net, "ab"), net.source("ab")
    write(net, near, data := Random(0).randbytes(400_000))
    net.run(15)
    assert len(far.payload.receive_buffer) == 200 * PAYLOAD and net.rates([other], 1)[0] > 380
    got = []
    net.every(0.1, lambda: got.append(read(net, far)))
    net.run_until(lambda: near.payload.send_buffer.delivered)
    assert b"".join(got) + read(net, far) == data


@pytest.mark.parametrize("node", "abc")
def test_a_transfer_survives_the_restart_of_any_daemon(node):
    net = Net("ab bc")
    near, far = connect(net)
    write(net, near, data := Random(0).randbytes(500_000))
    net.run(1)
    net.kill(node)
    net.run(3)
    net.start(node)
    net.run_until(lambda: near.payload.send_buffer.delivered)
    assert read(net, far) == data


def test_a_restarted_sink_breaks_the_stream_and_takes_none_of_it():
    net = Net()
    near, far = connect(net, "ab")
    write(net, near, bytes(5_000_000))
    net.run(1)
    net.vanish(far.endpoint)
    again = net.sink("b", 7, Service.STREAM)
    net.run(5)
    assert "the sink has restarted" in str(near.error) and not again.accepted


def test_the_way_back_is_priced_with_the_openers_weight():
    net = Net("ab", "2000pps")
    net.sink("a")
    (_, far), rival = connect(net, "ab", weight=3), net.source("ba")
    write(net, far, bytes(10_000_000))
    net.run(2)
    assert net.rates([far, rival], 2) == approx([1500, 500], rel=0.02)


def test_datagrams_keep_their_boundaries():
    net = Net("ab", "5000pps")
    net.jitter = 0.005
    (near, far), got = connect(net, "ab", Service.UDP), []
    far.payload.deliver = lambda *arrival: got.append(arrival)
    net.run(1)
    sent = [(size, Random(size).randbytes(size)) for size in (0, 1, 467, 468, 469, 65507)]
    for channel, data in sent:
        near.payload.send(channel, data, 5000, net.now)
    net.wake(near)
    net.run(1)
    assert sorted(got) == sent


@pytest.mark.slow
@pytest.mark.parametrize("idle", [5, 5.13, 5.27, 5.4])
def test_datagrams_within_the_share_wait_while_an_idle_flow_wins_it_back(idle):
    net = Net("ab bc", "2500pps")
    net.sink("c", 2), net.source("ac", 2)
    (near, far), ages = connect(net, "ac", Service.UDP), []
    far.payload.deliver = lambda channel, data: ages.append(net.now - float(data))
    net.run(idle)
    for _ in range(3000):  # four fifths of its share
        near.payload.send(0, b"%f" % net.now, near.source.controller.share_pps, net.now)
        net.wake(near)
        net.run(0.001)
    net.run(0.1)
    assert len(ages) == 3000 and max(ages[-500:]) < 0.02


def test_datagrams_beyond_the_share_are_dropped_and_counted_not_queued():
    net = Net()
    (near, far), ages = connect(net, "ab", Service.UDP), []
    far.payload.deliver = lambda channel, data: ages.append(net.now - float(data))
    net.run(1)
    for _ in range(5000):
        near.payload.send(0, b"%f" % net.now, 400, net.now)
        net.wake(near)
        net.run(0.001)
    net.run(1)
    assert len(ages) + near.payload.dropped == 5000
    assert len(ages) == approx(2000, rel=0.05) and max(ages) < 0.15


def test_a_copy_of_an_early_segment_is_not_kept():
    near, far = ByteStream(0), ByteStream(0)
    near.send_buffer.pending += (data := Random(0).randbytes(30 * PAYLOAD))
    sent = near.take(30, packet.head(Kind.SEGMENT, Envelope()), 0, 0)
    for part in sent[500:], sent[2500:3000], sent[:500], sent[:1000]:
        far.put(part, 0)
    assert far.receive_buffer.read(len(data) + 1, 0) == data and not far.receive_buffer._early
