"""Flows that doze, and that claim their share when they have a backlog."""

import math

import pytest
from pytest import approx

from protocol.schemes.preferences import Preferences
from protocol.wire.label import Label
from protocol.wire.messages import SERVICE_PORT
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net, tunnel_text


def dozing_tunnel(capacity="4000pps", **shape):
    net = Net("ab", capacity, end=tunnel_text(), **shape)
    net.delay, net.timeout = 0.02, math.inf
    sink, client = net.sink("b", SERVICE_PORT, Service.TCP), net.client("a", SERVICE_PORT)
    flow = client.open("b", SERVICE_PORT, Service.TCP, Preferences(), net.now, Label("t", 1))
    flow.endpoint = client
    net.wake(flow)
    net.run_until(lambda: sink.accepted)
    for end in (ends := (flow, sink.accepted[0])):
        end.source.may_doze = True
    net.run(6)
    return net, *ends


def seconds_to_carry(net, sender, receiver, size):
    began = net.now
    sender.payload.send_buffer.pending += bytes(size)
    net.wake(sender)
    net.run_until(lambda: len(receiver.payload.receive_buffer) == size)
    receiver.payload.receive_buffer.read(size, net.now)
    return net.now - began


def test_a_dormant_flow_is_all_but_silent_and_links_forget_it():
    net, near, far = dozing_tunnel()
    before = near.source.packets + far.source.packets
    net.run(100)
    assert near.source.packets + far.source.packets - before <= 8
    assert net.link("ab").flows == 0 and near.is_open and not near.is_waiting(net.now)
    [row] = net.routers["a"].status(net.now).flows
    assert (row.name, row.link, row.rate_pps) == ("t", "", 0)


@pytest.mark.parametrize("way", ["ab", "ba"])
def test_a_keystroke_waits_for_no_price_and_a_request_wins_its_share_at_once(way):
    net, *ends = dozing_tunnel()
    ends = ends if way == "ab" else ends[::-1]
    net.sink(way[1])
    backup = net.source(way)
    net.run(2)
    assert seconds_to_carry(net, *ends, 40) <= 0.031
    net.run(6)
    # A round trip for the price, 212 packets at half of the link, and the way there.
    assert seconds_to_carry(net, *ends, 100_000) == approx(0.04 + 0.106 + 0.02, abs=0.025)
    net.run(1)
    assert net.rates([backup], 1) == approx([4000], rel=0.02) and "queue_full" not in net.drops()


@pytest.mark.parametrize("keyed", ["", "ab"])
def test_a_connection_moves_within_two_seconds_of_the_end_of_a_long_outage(keyed):
    net, near, far = dozing_tunnel(keyed=keyed)
    net.cut.add("ab")
    near.payload.send_buffer.pending += bytes(50_000)
    net.wake(near)
    net.run(600)
    net.cut.clear()
    net.run(2)
    assert len(far.payload.receive_buffer) == 50_000


def test_only_an_operator_may_have_the_service_port():
    net = Net()
    squatter = net.client("a", SERVICE_PORT, account=1000)
    assert squatter.attachment.attached  # until the file has work for it
    net.reload(end=tunnel_text())
    net.run(1)
    assert not squatter.attachment.attached
    operator = net.client("a", SERVICE_PORT)
    net.start("a")
    net.pause(operator, 1)
    net.run(1)
    assert operator.attachment.attached and not squatter.attachment.attached
