"""Bonded links, in whole networks on the virtual clock."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofc.lab import optimum, results
from ofc.lab.scenario import load
from ofc.lab.simulator import Simulation
from ofcd.links.resequencer import Resequencer
from protocol.errors import BadInput
from protocol.wire import order
from protocol.wire.batch import count, join
from protocol.wire.order import MAX_SPAN, NUMBERS, Usage
from protocol.wire.packet import Envelope, Kind, build
from tests.rigs.fakenet import Net, lines_text, network_text, parse
from tests.rigs.lines import FakeLine

pytestmark = pytest.mark.slow


def bond(*lines, keys=None, hidden=False, **more):
    """Each line is a rate and a one-way delay."""
    text = lines_text(*keys or [""] * len(lines), hidden=hidden)
    net = Net({"ab": text}, "auto", **more | ({"keyed": "ab", "hidden": "a"} if hidden else {}))
    for place, (rate, delay) in enumerate(lines, 1):
        net.lines |= {f"{way}{place}": FakeLine(rate, delay) for way in ("ab", "ba")}
    return net, net.sink("b"), [net.lines[f"ab{n + 1}"] for n in range(len(lines))]


def received_pps(net, flow, seconds):
    before = flow.sink.data_packets
    net.run(seconds)
    return (flow.sink.data_packets - before) / seconds


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("lines", "more"),
    [
        ([("2Mbit", 0.02), ("2Mbit", 0.02)], {"key": b"0123456789abcdef"}),
        ([("1Mbit", 0.06), ("4Mbit", 0.01)], {"hidden": True}),
        ([("8Mbit", 0.02), ("0.2Mbit", 0.02)], {}),
    ],
)
def test_a_flow_fills_each_line_and_arrives_in_order(lines, more, seed):
    net, sink, lines = bond(*lines, seed=seed, **more)
    net.source("ab")
    net.run(6)
    [flow] = sink.accepted
    before = flow.payload.reordered
    assert received_pps(net, flow, 4) > 0.88 * sum(line.capacity.rates_pps[0] for line in lines)
    assert all(line.use(6, 9.5) > 0.85 for line in lines)
    assert flow.payload.reordered == before and flow.payload.duplicates == flow.sink.lost == 0


@pytest.mark.parametrize("rates", [("8Mbit", "8Mbit"), ("0.5Mbit", "8Mbit")])
def test_min_capacity_is_paced_as_it_is_sold(rates):
    net = Net({"ab": 'min_capacity = "1000pps"\n' + lines_text("", "")}, "auto")
    for place, rate in enumerate(rates, 1):
        net.lines |= {f"{way}{place}": FakeLine(rate) for way in ("ab", "ba")}
    sink = net.sink("b")
    net.run(1)
    assert sum(line.capacity_pps for line in net.link("ab").lines) >= 1000
    assert net.link("ab").capacity_pps == approx(1000)
    net.source("ab", max_rate="950pps")
    net.run(3)
    dropped = net.link("ab").dropped
    assert received_pps(net, sink.accepted[0], 2) > 900 and net.link("ab").dropped == dropped


def call_delays(net, sink):
    """Of a light flow, which starts now."""
    net.source("ab", weight=10, max_rate="50pps")
    net.run(0.5)
    payload, delays = sink.accepted[-1].payload, []
    put = payload.put

    def note(batch, now):
        sent = (
            memoryview(batch[at : at + 8][::-1]).cast("d")[0] for at in range(24, len(batch), 500)
        )
        delays.extend(now - time for time in sent)
        put(batch, now)

    payload.put = note
    return sink.accepted[-1], delays


def test_a_call_stays_on_the_quickest_line_beside_a_flow_that_fills_both():
    net, sink, _ = bond(("2Mbit", 0.08), ("3Mbit", 0.01))
    net.source("ab")
    net.run(4)
    _, delays = call_delays(net, sink)
    net.run(4)
    assert sorted(delays)[int(0.95 * len(delays))] < 0.01 + 0.03


@pytest.mark.parametrize("cut", [{"ab1", "ba1"}, {"ab1"}])
def test_a_line_is_cut_under_a_call_and_returns(cut):
    net, sink, lines = bond(("3Mbit", 0.02), ("2Mbit", 0.04))
    net.run(1)
    call, _ = call_delays(net, sink)
    net.run(3)
    net.cut |= cut
    net.run(4)
    assert net.link("ab").repair_packets > 0 and call.sink.lost == 0
    assert [line.up for line in net.link("ab").lines] == [False, True] and net.link("ab").up
    net.source("ab")
    net.run(3)
    net.cut.clear()
    net.run(5)
    assert lines[0].use(net.now - 2, net.now - 1) > 0.9


def test_two_lines_through_one_bottleneck_add_up_to_it():
    net, _, lines = bond(("3Mbit", 0.02), ("3Mbit", 0.02))
    net.lines["ab2"] = lines[0]
    net.source("ab")
    net.run(14)
    assert net.link("ab").capacity_pps == approx(750, rel=0.15)
    assert lines[0].use(6, 13) > 0.9 and lines[0].wait(6, 13) < 0.05


@pytest.mark.parametrize("hidden", [False, True])
def test_a_standby_line_costs_little_until_the_others_are_down(hidden):
    net, sink, lines = bond(
        ("1Mbit", 0.04), ("1Mbit", 0.01), keys=["", ", standby = true"], hidden=hidden
    )
    net.source("ab", max_rate="20pps")
    net.run(210)
    both = [*lines[1].record, *net.lines["ba2"].record]
    assert sum(size + 28 for time, _, _, size in both if time > 10) / 200 * 31 * 86400 < 150e6
    assert [(line.up, line.standby) for line in net.link("ab").lines] == [(1, 0), (1, 1)]
    net.cut.add("ab1")
    net.run(3)
    assert received_pps(net, sink.accepted[0], 2) > 12
    net.cut.clear()
    net.run(8)
    assert net.link("ab").lines[1].standby and net.link("ba").lines[1].standby


@pytest.mark.parametrize("hidden", [False, True])
def test_lines_come_and_go_on_reload(hidden):
    net, sink, _ = bond(("1Mbit", 0.02), ("2Mbit", 0.02), ("1Mbit", 0.02), keys=[""], hidden=hidden)
    net.source("ab")
    more = {"keyed": "ab", "hidden": "a"} if hidden else {}
    for places, rate in ([1, 2], 750), ([2, 3], 750), ([3], 250):
        net.run(1)
        net.reload(
            {"ab": lines_text(*[""] * len(places), places=places, hidden=hidden)}, "auto", **more
        )
        net.run(4)
        assert received_pps(net, sink.accepted[0], 2) == approx(0.9 * rate, rel=0.12)


def numbered(first, packets=1):
    bodies = (n.to_bytes(4) for n in range(first, first + packets))
    batch = join([build(Kind.DATA, Envelope(), body) for body in bodies])
    order.number(batch, first)
    return batch


def numbers(batches):
    return [int.from_bytes(b[at : at + 4]) for b in batches for at in range(16, len(b), 500)]


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(1, 5), st.booleans())), st.booleans())
def test_order_is_restored_and_a_loss_holds_nothing_up_once_both_lines_have_passed_it(runs, wraps):
    resequencer, first, arrivals = Resequencer(), NUMBERS - 9 if wraps else 0, []
    resequencer.is_bonded = True
    resequencer.put(numbered(first), 0, 0)
    resequencer.on_usage(Usage(0b11, 0.3), 0)
    first += 1
    for turn, (line, packets, lost) in enumerate([*runs, (0, 1, False), (1, 1, False)]):
        arrivals += [] if lost else [(turn + 5 * line, line, numbered(first, packets))]
        first += packets
    sent = numbers(batch for *_, batch in arrivals)
    out = [part for _, line, batch in sorted(arrivals) for part in resequencer.put(batch, line, 0)]
    assert numbers(out) == sent


def test_the_wait_and_the_memory_are_bounded():
    resequencer = Resequencer()
    resequencer.is_bonded = True
    resequencer.on_usage(Usage(0b11, 0.1), 0)
    assert not resequencer.put(numbered(5), 0, 0) and resequencer.deadline == 0.1
    assert numbers(resequencer.release(0.1)) == [5]
    out = [resequencer.put(numbered(n, 100), 0, 0.1) for n in range(10, 60_000, 101)]
    assert 100 * len(out) - sum(count(batch) for part in out for batch in part) <= MAX_SPAN


def test_the_built_in_scenario():
    loaded = load("bonded")
    optima = optimum.solve(loaded)
    assert [sum(each.rates.values()) for each in optima] == approx([3000, 2250, 3000, 1000, 3000])
    for phase in results.summarize(loaded, optima, Simulation(loaded).run(), "").phases:
        assert phase.measured.rates == approx(phase.rates, rel=0.1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lines = []", "write each as"),
        ("lines = [{}]", "needs its `ends`"),
        ('lines = [{ends = ["%a", "%b"]}]', "at least one end must be an address"),
        ('lines = [{ends = ["%a/b", "192.0.2.1"]}]', "is not a device"),
        ('lines = [{ends = ["[2001:db8::1]", "192.0.2.1"]}]', "one family"),
        (lines_text("", hidden=True), "must be encrypted"),
        (lines_text("", "", places=[1, 1]), "the same ends"),
        (lines_text(", standby = true"), "all on standby"),
        (lines_text(", stanby = true"), "did you mean 'standby'"),
    ],
)
def test_lines_that_cannot_work(text, words):
    with pytest.raises(BadInput, match=words):
        parse(network_text({"ab": text}))
