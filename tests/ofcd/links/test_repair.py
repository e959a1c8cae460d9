"""Repair, with whole daemons on the virtual clock."""

import math
import struct
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofcd.links import repair
from ofcd.links.resequencer import Resequencer
from protocol.errors import BadInput
from protocol.wire import order, receipt
from protocol.wire.batch import count, join, packets
from protocol.wire.order import MAX_SPAN, NUMBERS
from protocol.wire.packet import DATA_KINDS, KEPT, TYPE_AT, Envelope, Kind, build, kind_of
from protocol.wire.receipt import Offer, Receipt
from tests.rigs.fakenet import Net, lines_text, network_text, parse
from tests.rigs.lines import FakeLine

LINE_PPS = 500


class Watched:
    """A network whose last node has a sink. It notes each packet that the sink is given."""

    def __init__(self, links="ab", delay=0.03, back=None, buffer=100_000, loss=0.0, **more):
        impairments = {key: more.pop(key) for key in ("burst", "jitter", "reorders") if key in more}
        self.net = net = Net(links, "auto", **more)
        ways = ["ab1", "ba1", "ab2", "ba2"] if "ends" in str(links) else ["ab", "ba"]
        for seed, way in enumerate(ways):
            rate = (way[0] == "b" and back) or f"{LINE_PPS}pps"
            net.lines[way] = FakeLine(rate, delay, buffer, loss=loss, seed=seed, **impairments)
        self.sink, self._arrivals = net.sink(max("".join(links))), defaultdict(list)
        net.tap = self._tap

    def _tap(self, sender, peer, batch):
        for packet in packets(batch) if peer == self.sink.address else ():
            if kind_of(packet) in DATA_KINDS:
                flow, number, sent = struct.unpack_from(">IId", packet, 16)
                self._arrivals[flow].append((number, sent, self.net.now - sent))

    def numbers(self, flow, start=0.0, end=math.inf):
        return [number for number, sent, _ in self._arrivals[flow.id] if start <= sent < end]

    def delays(self, flow, start=0.0, end=math.inf):
        return sorted(delay for _, sent, delay in self._arrivals[flow.id] if start <= sent < end)

    def is_whole(self, flow, start, end):
        """Each packet that was sent in that time has come, once and in order."""
        numbers = self.numbers(flow, start, end)
        return len(numbers) > 100 and numbers == [*range(numbers[0], numbers[0] + len(numbers))]

    def has_no_duplicate(self, flow):
        return len({*self.numbers(flow)}) == len(self.numbers(flow)) > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{"keyed": "ab"}, {"key": b"0123456789abcdef"}], ids=["encrypted", "key_file"]
)
def test_bulk_arrives_whole_and_the_link_sells_what_repair_leaves(more):
    net = (watched := Watched(loss=0.05, **more)).net
    heavy, light = net.source("ab", weight=4), net.source("ab")
    net.run(6)
    before, rates = net.link("ab").repair_packets, net.rates([heavy, light], 5)
    assert watched.is_whole(heavy, 3, 10) and watched.is_whole(light, 3, 10)
    assert rates[0] / rates[1] == approx(4, rel=0.05)
    link = net.link("ab")
    assert (link.repair_packets - before) / 5 == approx(0.05 * LINE_PPS, rel=0.3)
    assert link.capacity_pps + link.repair_pps == approx(net.routers["a"].lines()[0].rate_pps, 0.02)
    assert link.loss > 0.02 and link.loss_after_repair < 0.001 and net.lines["ab"].use(6, 10) > 0.9


def test_bursts_of_loss_are_repaired():
    net = (watched := Watched(loss=0.05, burst=0.03)).net
    flow = net.source("ab")
    net.run(9)
    assert watched.is_whole(flow, 2, 8) and net.link("ab").repair_packets > 50


def test_a_repair_takes_the_round_trip_of_its_own_line():
    net = (watched := Watched("ab bc", delay=0.005, loss=0.05)).net
    net.lines |= {way: FakeLine("100Mbit", 0.1) for way in ("bc", "cb")}
    flow = net.source("ac", max_rate="300pps")
    net.run(8)
    delays = watched.delays(flow, 4, 7)
    assert watched.is_whole(flow, 4, 7) and delays[len(delays) * 99 // 100] < 0.105 + 0.1
    assert net.link("bc").repair_packets == 0


@pytest.mark.slow
@pytest.mark.parametrize("is_beside_bulk", [False, True])
def test_a_call_is_copied_in_advance_and_waits_for_nothing(is_beside_bulk):
    net = (watched := Watched(delay=0.075, loss=0.05)).net
    call = net.source("ab", max_rate="50pps", weight=10)
    if is_beside_bulk:
        net.source("ab")
    net.run(14)
    queue = net.lines["ab"].wait(4, 13, 0.99)
    delays, numbers = watched.delays(call, 4, 13), watched.numbers(call, 4, 13)
    on_time = sum(delay < 0.075 + queue + 0.03 for delay in delays)
    assert on_time > 0.995 * (max(numbers) - min(numbers) + 1) and watched.has_no_duplicate(call)


def test_copies_are_spaced_so_that_a_burst_does_not_take_them_all():
    net = Net("ab", "auto")
    net.loss, net.delay, sent = 0.05, 0.03, defaultdict(list)
    net.sink("b"), net.source("ab", max_rate="50pps")
    net.run(4)

    def tap(sender, peer, batch):
        for packet in packets(batch) if peer == net.address("b") != sender else ():
            if kind_of(packet) is Kind.DATA:
                sent[bytes(packet[20:24])].append(net.now)

    net.tap = tap
    net.run(2)
    gaps = [times[1] - times[0] for times in [*sent.values()][2:-2]]
    assert len(gaps) > 80 and all(0.01 < gap < 0.03 for gap in gaps)


def test_the_last_packet_before_a_lull_is_repaired_without_waiting_for_the_next():
    net = (watched := Watched(loss=0.03)).net
    flow = net.source("ab", max_rate="300pps")
    net.run(4)
    net.lines["ab"].loss = 1
    net.run(0.01)
    net.vanish(flow.endpoint)
    net.lines["ab"].loss = net.lines["ba"].loss = 0
    net.run(0.03 + 0.06 + 0.06)
    assert max(watched.numbers(flow)) == flow.source.data_packets - 1
    assert watched.is_whole(flow, 3, 5)


def test_lost_receipts_only_delay_a_repair():
    net = (watched := Watched(loss=0.03)).net
    net.lines["ba"].loss = 0.4
    flow = net.source("ab", max_rate="200pps")
    net.run(8)
    assert watched.is_whole(flow, 3, 7)
    assert net.link("ab").repair_packets < 2 * 0.03 * flow.source.packets


def test_receipts_do_not_fill_a_thin_way_back():
    net = (watched := Watched(loss=0.03, back="60pps")).net
    flow = net.source("ab", max_rate="250pps")
    net.source("ba", 9, max_rate="1pps")
    net.run(12)
    assert watched.is_whole(flow, 6, 10) and net.lines["ba"].wait(6, 11) < 0.1


@pytest.mark.parametrize("more", [{}, {"jitter": 0.02, "reorders": True}], ids=["clean", "late"])
def test_nothing_is_sent_again_that_was_not_lost(more):
    net = (watched := Watched(**more)).net
    flows = net.source("ab"), net.source("ab", max_rate="50pps")
    net.run(5)  # the first packets that are overtaken cannot be told from lost ones
    before = net.link("ab").repair_packets * bool(more)
    net.run(4)
    assert net.link("ab").repair_packets - before <= 0.005 * 4 * LINE_PPS * bool(more)
    assert watched.is_whole(flows[0], 2, 7) and watched.has_no_duplicate(flows[1])


def test_a_line_that_stays_clean_keeps_nothing_until_it_loses_again(monkeypatch):
    monkeypatch.setattr(repair, "CLEAN_AFTER", 1000)
    net = (watched := Watched()).net
    flow, repairer = net.source("ab"), net.routers["a"].neighbours["b"].link.repair
    net.run(4)
    assert not repairer.is_keeping and watched.is_whole(flow, 1, 3.5)
    net.lines["ab"].loss = 0.03
    net.run(4)
    assert watched.is_whole(flow, 5, 7)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{"buffer": 5000}, {"buffer": 15_000, "policer": True}], ids=str)
def test_a_line_that_is_full_drops_hardly_more_than_without_repair(shape):
    def dropped(top):
        net = Net("ab", "auto", top)
        net.lines |= {"ab": FakeLine("4Mbit", **shape), "ba": FakeLine("100Mbit")}
        net.sink("b"), net.source("ab"), net.source("ab", weight=2)
        net.run(25)
        return net.lines["ab"].dropped(4, 24)

    assert dropped("") < dropped("repair = false") + 0.002


def test_with_repair_off_lost_packets_stay_lost():
    net = (watched := Watched(loss=0.05, top="repair = false")).net
    flow = net.source("ab")
    net.run(5)
    link = net.link("ab")
    assert not (watched.is_whole(flow, 2, 4) or link.repair_packets or flow.source.controller.hold)
    assert link.loss_after_repair == link.loss > 0.02


def test_a_neighbour_of_an_earlier_release_is_sent_only_the_kinds_that_it_knows(monkeypatch):
    monkeypatch.setattr(Resequencer, "receipt", lambda self: None)
    net, kinds = Watched(loss=0.05).net, set()
    net.tap = lambda sender, peer, batch: kinds.update(byte & 15 for byte in batch[TYPE_AT::500])
    net.source("ab")
    net.run(3)
    assert Kind.DATA in kinds and max(kinds) <= Kind.REPLY


def test_a_client_cannot_send_what_looks_kept():
    net = Net()
    flow = net.source("ab")
    (packet := build(Kind.DATA, flow.envelope))[TYPE_AT] += KEPT
    for batch in packet, packet * 2:
        net.deliver(flow.endpoint.address, net.address("a"), batch)
    assert net.drops()["malformed"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("keyed", ["", "ab"])
@pytest.mark.parametrize("node", "ab")
def test_a_restart_with_repairs_outstanding(node, keyed):
    net = (watched := Watched(loss=0.05, keyed=keyed)).net
    flows = net.source("ab"), net.source("ab", max_rate="50pps")
    net.run(3)
    net.start(node)
    net.run(6)
    assert all(map(watched.has_no_duplicate, flows)) and watched.is_whole(flows[0], 6, 8)


def test_an_outage_gives_up_what_has_grown_old():
    net = (watched := Watched(loss=0.03)).net
    flow = net.source("ab")
    net.run(3)
    net.lines["ab"].loss = 1
    net.run(4)
    net.lines["ab"].loss = 0.03
    net.run(5)
    assert max(watched.delays(flow)) < 3 and watched.has_no_duplicate(flow)
    assert watched.is_whole(flow, 9.5, 11) and net.link("ab").unrepaired_packets > 10


def test_what_was_on_a_line_that_fails_is_sent_again_on_another():
    net = (watched := Watched({"ab": lines_text("", "")})).net
    flow = net.source("ab", max_rate="300pps")
    net.run(4)
    place = net.routers["a"].neighbours["b"].first.settings.place
    net.cut |= {f"ab{place}", f"ba{place}"}
    net.run(3)
    assert watched.is_whole(flow, 3, 6) and net.link("ab").repair_packets > 10


def test_a_bond_keeps_its_order_when_repair_is_turned_off_and_on():
    links = {"ab": lines_text("", "")}
    net = (watched := Watched(links, loss=0.03)).net
    flow = net.source("ab")
    for top in "repair = false", "":
        net.run(2.5)
        net.reload(links, "auto", top)
    net.run(3)
    off = watched.numbers(flow, 3.5, 4.5)
    assert off == sorted(off) and not watched.is_whole(flow, 3.5, 4.5)
    assert watched.is_whole(flow, 6, 7) and watched.has_no_duplicate(flow)


def test_a_flow_learns_how_long_its_bulk_is_held():
    net = Watched(delay=0.05, loss=0.03).net
    flow = net.source("ab")
    net.run(5)
    assert flow.source.controller.hold == approx(0.1 + 0.03, abs=0.03)


def test_the_key():
    def repairs(keys):
        return parse(network_text({"ab": keys})).links["a", "b"].repairs

    assert repairs("") and not repairs("repair = false") and not repairs('law = "gradient"')
    assert repairs('law = "gradient"\nrepair = true')
    with pytest.raises(BadInput, match="repair: 'often' is not true or false"):
        repairs('repair = "often"')


# The far end, and the receipts, by themselves


def kept(first, length=1, is_ordered=True):
    bodies = (number.to_bytes(4) for number in range(first, first + length))
    order.number(batch := join([build(Kind.DATA, Envelope(), body) for body in bodies]), first)
    order.keep(batch)
    for index in range(length * (not is_ordered)):
        order.let_pass(batch, index)
    return batch


def numbers(batches):
    return [int.from_bytes(packet[16:20]) for batch in batches for packet in packets(batch)]


def offered(first=0, wait=1.0):
    (resequencer := Resequencer()).on_offer(Offer(1, first, wait))
    return resequencer


@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(1, 6))), st.sampled_from([0, NUMBERS - 9])
)
def test_whatever_arrives_each_packet_goes_on_once_and_in_order(runs, first):
    resequencer, out, come = offered(first), [], set()
    for start, length in runs:
        out += resequencer.put(kept(first + start, length), 0, 0)
        come |= {*range(first + start, first + start + length)}
        told = resequencer.receipt()
        assert {*range(first, told.end)} - {n for run in told.missing for n in range(*run)} == come
    assert numbers(out + resequencer.release(1)) == sorted(come)
    assert all(kind_of(each) == each[TYPE_AT] & 15 for batch in out for each in packets(batch))


def test_a_light_packet_passes_those_that_wait_and_its_copy_does_not():
    resequencer = offered()
    assert numbers(resequencer.put(kept(1) + kept(2, is_ordered=False), 0, 0)) == [2]
    assert numbers(resequencer.put(kept(2, is_ordered=False) + kept(0), 0, 0)) == [0, 1]


def test_the_wait_ends_when_the_sender_gives_up_or_its_time_does():
    resequencer = offered(wait=60)
    assert not resequencer.put(kept(1) + kept(3), 0, 0)
    resequencer.on_offer(Offer(1, 2, 60))
    assert numbers(resequencer.release(0)) == [1] and resequencer.deadline < 2
    assert numbers(resequencer.release(2)) == [3] and resequencer.receipt().given_up == 2
    assert numbers(resequencer.put(kept(0, 4) + kept(0, 4), 0, 2)) == [0, 2]  # they were only late


def test_both_ends_hold_a_bounded_number_of_packets():
    resequencer = offered()
    out = [resequencer.put(kept(n, 1000), 0, 0) for n in range(1, 3 * MAX_SPAN, 1001)]
    assert 1000 * len(out) - sum(count(batch) for part in out for batch in part) <= MAX_SPAN
    net = Net()
    net.run(1)
    link = net.routers["a"].neighbours["b"].link
    for _ in range(40):
        link.number(build(Kind.DATA, Envelope()) * 1000, link.bond.first, net.now)
    assert 40_000 > link.repair.offer(net.now).oldest >= 40_000 - MAX_SPAN


@given(st.lists(st.integers(1, 700), max_size=400), st.integers(0, 2**32 - 1))
def test_a_receipt_tells_all_that_fits_and_nothing_false(steps, first):
    edges = [first]
    for step in steps:
        edges.append(edges[-1] + step)
    missing, end = [*zip(edges[:-1:2], edges[1::2], strict=True)], edges[-1]
    packed = receipt.pack(offer := Offer(7, 5, 0.25), Receipt(9, first, missing, end, 3))
    hello, samples = build(Kind.HELLO, Envelope()), receipt.samples_beside(packed)
    receipt.write(hello, samples, packed)
    assert samples >= receipt.LEAST_SAMPLES and not any(hello[467:499])
    told_offer, told = receipt.read(hello, samples)
    assert told_offer == offer and (told.end == end or not told.is_whole)
    expected = [n for run in missing for n in range(*run) if n < told.end]
    assert [n for run in told.missing for n in range(*run)] == expected
