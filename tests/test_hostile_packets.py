"""Arbitrary and mutated packets, fed to a daemon, a source and a sink."""

import struct
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from protocol.wire import batch, packet
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net

NUMBERS = [0, 1e-45, 1e-30, 0.5, 1e12, 1e30, 3e38, float("inf"), float("nan"), -1]
WORDS = [struct.pack(">f", number) for number in NUMBERS] + [b"\xff" * 4, b"\0\0\0\1"]
EDITS = st.lists(
    st.tuples(
        st.integers(0, 90) | st.integers(0, 496) | st.integers(13, 60).map(lambda n: 4 * n + 2),
        st.sampled_from(WORDS) | st.binary(min_size=1, max_size=4),
    ),
    min_size=1,
    max_size=4,
)


def busy_net():
    """Every kind of packet is in flight here. Returns the net and what it has carried."""
    net, carried = Net({"ab": "", "bc": "", "cd": ""}, "100pps"), {}

    def tap(sender, peer, sent):
        for one in batch.packets(sent):
            carried[sender, peer, one[0], bytes(one[10:12])] = one

    net.tap = tap
    net.kill("d")
    for port, service in enumerate([Service.TEST, Service.STREAM, Service.UDP], 1):
        net.sink("c", port, service)
    net.flows = [
        net.source("ac", port, Service(service))
        for port, service in [(1, 0), (2, 1), (3, 4), (4, 0)]
    ]
    net.flows[1].payload.send_buffer.pending += bytes(20_000)
    net.flows[2].payload.send(1, bytes(2000), 100, 0)
    net.run(1.6)
    net.tap = lambda *_: None
    return net, carried


@cache
def samples():
    return sorted(busy_net()[1].items())


def mutate(index, edits):
    (sender, peer, *_), data = samples()[index % len(samples())]
    data = data.copy()
    for at, word in edits:
        data[at : at + len(word)] = word
    return sender, peer, data


def test_the_samples_hold_every_kind():
    assert {packet.kind_of(data) for _, data in samples()} == set(packet.Kind)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(0, 999), EDITS), min_size=30, max_size=60))
def test_no_mutation_crashes_a_program_or_leaves_a_price_wrong(mutations):
    net, _ = busy_net()
    for index, edits in mutations:
        net.deliver(*mutate(index, edits))
        net.run(0.02)
    for flow in net.flows:
        net.vanish(flow.endpoint)
    net.sink("c", 9)
    net.run(6)
    flows = [net.source("ac", 9), net.source("bc", 9, weight=3)]
    net.run(3)
    assert [flow.source.controller.price for flow in flows] == approx([4 / 50] * 2, rel=0.1)


@settings(max_examples=8)
@given(st.randoms(use_true_random=True))
def test_arbitrary_bytes_do_no_harm(random):
    net, _ = busy_net()
    for (sender, peer, *_), _ in samples():
        for kind in range(16):
            junk = bytearray([0x10 | kind]) + random.randbytes(498) + b"\x7e"
            net.deliver(sender, peer, junk)
    net.run(1)
    assert net.flows[0].error is None and net.drops()["malformed"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("number", [float("nan"), float("inf"), -1.0, 3e38])
@pytest.mark.parametrize("at", [4, *range(50, 78, 4), 78, 138, 200, 204])
def test_a_probe_with_one_absurd_number_is_dropped(at, number):
    """At the price, each of the amounts, the curve's two halves and a hop's two numbers."""
    net = Net("ab bc")
    net.sink("c")
    flow = net.source("ac")
    net.run(1)
    probe = flow.source.probe(net.now)
    struct.pack_into(">f", probe, at, number)
    net.deliver(net.address("a"), net.address("b"), probe)
    assert net.drops() == {"malformed": 1}
