"""Pacing, counting and the ends of a flow, on the virtual clock."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofc.transport import endpoint, payload
from ofc.transport.endpoint import Endpoint
from ofc.transport.flow import State
from protocol.errors import BadInput, OfcError
from protocol.ranges import Ranges
from protocol.wire import batch, packet
from protocol.wire.packet import Envelope, Kind
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net


def bursts_of(net, flow):
    sizes = []
    net.tap = lambda sender, _, sent: (
        sender == flow.endpoint.address and sizes.append(batch.count(sent))
    )
    return sizes


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "seconds"), [(3, 400), (10, 100), (1000, 5), (300_000, 4)])
def test_the_mean_rate_is_exact_though_timers_wake_late(rate, seconds):
    net = Net("ab", "10Gbit")
    net.lateness = lambda: (
        0.003 if net.random.random() < 0.1 else 0.001 * (rate < 1e5 or net.random.random() < 0.5)
    )
    net.sink("b")
    flow = net.source("ab", max_rate=f"{rate}pps")
    net.run(1 + seconds / 4)
    sizes = bursts_of(net, flow)
    assert net.rates([flow], seconds) == approx([rate], rel=0.005)
    assert max(sizes) <= 0.007 * rate + 5 and net.drops() == {}


@pytest.mark.parametrize("rate", [10, 400])
def test_probes_are_at_least_one_an_interval_and_at_most_a_tenth_more(rate):
    net = Net("ab", f"{rate}pps")
    net.sink("b")
    flow = net.source("ab")
    net.run(2)
    before = flow.source.controller.probes
    net.run(20)
    assert 40 <= flow.source.controller.probes - before <= 40 + 2 * rate


def test_a_stopped_process_does_not_catch_up():
    net = Net("ab", "1000pps")
    net.sink("b")
    flow = net.source("ab")
    net.run(2)
    before = flow.source.packets
    net.pause(flow.endpoint, 2)
    net.run(0.1)
    assert flow.source.packets - before <= 130
    net.run(1)
    assert net.rates([flow], 1) == approx([1000], rel=0.01)


@pytest.mark.parametrize("first", [1, 2**32 - 2])
@pytest.mark.parametrize("together", [False, True])
def test_loss_duplicates_and_reordering(first, together):
    sent = payload.TestTraffic(0, True, first).take(6, packet.head(Kind.DATA, Envelope()), 0, 0)
    arrivals = [batch.packets(sent)[number - 1] for number in (1, 3, 2, 2, 5)]
    counter = payload.TestTraffic(0, False, first)
    for part in [batch.join(arrivals)] if together else arrivals:
        counter.put(part, 0)
    lost = counter.lost((first + 6) % 2**32, 5, final=True)
    assert (lost, counter.duplicates, counter.reordered) == (2, 1, 1)


def test_both_ends_agree_on_the_loss_and_jitter_is_measured():
    net = Net(top="repair = false")
    net.loss, net.jitter = 0.05, 0.003
    sink, flow = net.sink("b"), net.source("ab")
    net.run(10)
    net.close(flow)
    net.run(1.5)
    [far] = sink.accepted
    assert flow.source.lost == far.sink.lost == flow.source.data_packets - far.sink.data_packets > 0
    assert far.payload.jitter == approx(0.001, rel=0.5)  # a third of a uniform spread
    assert far.state is flow.state is State.CLOSED and not far.error and not flow.error


def test_a_source_backs_off_and_then_gives_the_likely_cause():
    net = Net("ab bc")
    net.sink("c")
    flow = net.source("ac")
    net.run(2)
    net.kill("c")
    net.run(3)
    assert net.rates([flow], 1)[0] < 400 / 8
    net.run(5.5)
    assert flow.error is None
    net.run(0.6)
    assert "for 10 s: link b>c is down" in str(flow.error)


def test_each_missing_piece_has_its_own_message():
    net = Net(nodes={"z": ""})
    with pytest.raises(BadInput, match="unknown node 'q'"):
        net.source("aq")
    with pytest.raises(OfcError, match="no route from a to z"):
        net.source("az")
    net.sink("b", 2, Service.FILE)
    sinkless, mismatched = net.source("ab"), net.source("ab", 2)
    net.run(11)
    assert "no sink on port 5001 of node b" in str(sinkless.error)
    assert "the sink takes a file" in str(mismatched.error)
    orphan = net.source("ab")
    net.kill("a")
    net.run(11)
    assert "has stopped answering" in str(orphan.error)


def test_a_sink_ends_the_flow_of_a_killed_source_as_partial():
    net = Net()
    sink, flow = net.sink("b"), net.source("ab")
    net.run(1)
    net.vanish(flow.endpoint)
    net.run(10.1)
    assert "no answer" in str(sink.accepted[0].error) and not sink.flows


def test_a_source_waits_for_a_sink_that_has_its_port_but_does_not_listen_yet():
    net = Net()
    sink, flow = net.client("b", 5001), net.source("ab")
    net.run(0.1)
    sink.listen(Service.TEST, lambda accepted: None)
    net.run(1)
    assert flow.established and flow.error is None


@pytest.mark.parametrize(("gone_for", "fails"), [(0.1, False), (3, True)])
def test_a_source_that_ends_in_a_silence_says_so(gone_for, fails):
    net = Net()
    sink, flow = net.sink("b"), net.source("ab")
    net.run(2)
    net.vanish(sink)
    net.run(gone_for)
    net.close(flow)
    net.run(2)
    assert flow.state is State.CLOSED and ("no answer from b:5001" in str(flow.error)) == fails


def test_a_source_waits_out_a_sink_that_is_leaving():
    net = Net()
    leaving = net.sink("b")
    leaving.stop_listening()
    flow = net.source("ab")
    net.run(1)
    assert "takes no new flows" in flow.hint
    leaving.detach(), net.poll(leaving.address), net.vanish(leaving)
    net.sink("b")
    net.run(1)
    assert flow.established and flow.error is None


def test_either_end_may_start_late_or_restart_on_its_port():
    net = Net()
    old = net.source("ab")
    net.run(3)
    first = net.sink("b")
    net.run(2)
    net.vanish(first)
    second = net.sink("b")
    net.run(5)
    assert net.rates([old], 1) == approx([400], rel=0.02)
    net.close(old)
    new = old.endpoint.open("b", 5001, Service.TEST, old.source.controller.preferences, net.now)
    net.run(2)
    assert [flow.id for flow in second.accepted] == [old.id, new.id]
    assert [flow.sink.lost for flow in second.accepted] == [0, 0]


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 20), st.integers(0, 20))))
def test_ranges_act_as_a_set(steps):
    ranges, model = Ranges(), set()
    for adding, start, stop in steps:
        (ranges.add if adding else ranges.remove)(start, stop)
        (model.update if adding else model.difference_update)(range(start, stop))
        assert [n for run in ranges for n in range(*run)] == sorted(model)
        assert [n for n in range(21) if n in ranges] == sorted(model)
        assert len(ranges) == len(model - {n + 1 for n in model})


# Long waits


def download(net, **words):
    sink, near = net.sink("b", 7, Service.STREAM), net.source("ab", 7, Service.STREAM, **words)
    net.run(0.1)
    sink.accepted[0].payload.send_buffer.pending += bytes(15_000_000)
    return near, sink.accepted[0]


@pytest.mark.slow
@pytest.mark.parametrize("bid", [{"weight": 4}, {"min_rate": "320pps"}])
def test_a_flow_that_nobody_hears_frees_its_share_and_wins_it_back(bid):
    net = Net()
    net.timeout = math.inf
    net.sink("a")
    (near, far), rival = download(net, **bid), net.source("ba")
    net.run(3)
    assert net.rates([far, rival], 1) == approx([320, 80], rel=0.05)
    net.vanish(near.endpoint)
    net.run(2.5)
    assert net.rates([rival], 0.5)[0] > 380
    newcomer = net.source("ba", min_rate="300pps")
    net.run(1)
    assert newcomer.established
    net.close(newcomer)
    net.run(30)
    net.machines[near.endpoint.address] = near.endpoint
    net.poll(near.endpoint.address)
    net.run(3)
    assert net.rates([far, rival], 1) == approx([320, 80], rel=0.05)


def test_a_flow_that_waits_for_its_sink_reserves_nothing():
    net = Net()
    net.timeout = math.inf
    net.sink("b")
    waiting = net.source("ab", 9, min_rate="300pps")
    net.run(3)
    assert "b:9: no sink on port 9" in waiting.endpoint.waiting_for(net.now)
    running = net.source("ab", min_rate="300pps")
    net.run(1)
    net.sink("b", 9)
    net.run(2)
    assert running.established and "does not fit" in str(waiting.error)
    assert waiting.source.data_packets == 0


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["a", "b", "ab"])
def test_with_no_timeout_a_stream_outlives_any_outage(fault):
    net = Net()
    net.timeout = math.inf
    near, far = download(net)
    net.run(1)
    net.cut.add(fault) if fault == "ab" else net.kill(fault)
    net.run(1000)
    assert ("a daemon at" if fault == "a" else "is down") in near.endpoint.waiting_for(net.now)
    net.cut.clear() if fault == "ab" else net.start(fault)
    net.run(2)
    assert net.rates([far], 1) == approx([400], rel=0.05)
    assert near.endpoint.waiting_for(net.now) == ""


def test_dead_flows_do_not_fill_a_sink_for_good(monkeypatch):
    monkeypatch.setattr(endpoint, "MAX_FLOWS", 1)
    net = Net()
    net.timeout = math.inf
    near, _ = download(net)
    refused = net.source("ab", 7, Service.STREAM)
    net.run(1)
    net.vanish(near.endpoint)
    net.run(5)
    taken = net.source("ab", 7, Service.STREAM)
    net.run(1)
    assert "at its limit" in str(refused.error) and taken.established


def test_a_client_that_was_paused_says_so():
    net = Net()
    near, _ = download(net)
    net.run(1)
    net.pause(near.endpoint, 15)
    net.run(2)
    assert "this program was itself paused for 15 s" in str(near.error)


def test_the_way_back_is_admitted_too():
    net = Net()
    net.sink("a")
    net.source("ba", min_rate="300pps")
    net.run(1)
    near, _ = download(net, min_rate="300pps")
    net.run(1)
    assert "does not fit on link b>a" in str(near.error) and not near.established


def test_a_client_tries_every_address_of_its_daemon():
    net = Net()
    client = Endpoint(("127.0.0.2", 40998), 0, net.random)
    client.locate([client.daemon, net.address("a"), ("127.0.0.3", 40998)])
    net.machines["127.0.0.1", 40999] = client
    net.poll(("127.0.0.1", 40999))
    net.run(1)
    assert client.ready and client.daemon == net.address("a")
