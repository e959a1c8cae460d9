from hypothesis import given
from hypothesis import strategies as st

from ofcd.routing.merger import MAX_HELD, Mergers
from protocol.wire.batch import join, number, packets
from protocol.wire.packet import SEQUENCE_AT, WRAP, Envelope, Kind, build

KEY, LEAD, OTHER = (1, 2, 3), 3, 4


def run(first, count=1):
    number(batch := build(Kind.DATA, Envelope()) * count, SEQUENCE_AT, first)
    return batch


def numbers(batch):
    return [int.from_bytes(each[SEQUENCE_AT : SEQUENCE_AT + 4]) for each in packets(batch)]


def started(first=0):
    mergers = Mergers()
    mergers.on_probe(KEY, OTHER, 0)
    assert numbers(mergers.put(KEY, run(first), LEAD, 0)) == [first]
    return mergers


@given(st.lists(st.sampled_from([LEAD, OTHER, None]), max_size=40), st.randoms())
def test_packets_leave_in_order_and_a_loss_holds_none_for_long(paths, random):
    first, ways = WRAP - 9, {LEAD: [], OTHER: [], None: []}
    mergers, out = started(first), []
    for place, path in enumerate(paths, first + 1):
        ways[path].append(place % WRAP)
    for path in random.sample(sent := [path for path in paths if path], len(sent)):
        out.append(mergers.put(KEY, run(ways[path].pop(0)), path, 0.1))
    mergers.release(0.1)
    out.append(mergers.release(0.5)[0])
    assert numbers(join(out)) == [n % WRAP for n, path in enumerate(paths, first + 1) if path]


def test_a_gap_is_passed_as_soon_as_both_paths_have_brought_later_packets():
    mergers = started()
    assert not mergers.put(KEY, run(2), LEAD, 0)
    assert numbers(mergers.put(KEY, run(3), OTHER, 0)) == [2, 3]
    assert numbers(mergers.put(KEY, run(1), OTHER, 0)) == [1]


def test_light_packets_pass_even_if_one_came_first():
    mergers = started(WRAP // 2)
    assert numbers(mergers.put(KEY, run(5), OTHER, 0)) == [5]
    assert not mergers.put(KEY, run(7), LEAD, 0)
    assert numbers(mergers.put(KEY, run(WRAP // 2 + 3), LEAD, 0)) == [WRAP // 2 + 3]


def test_memory_is_bounded_and_is_given_back():
    mergers, out = started(), 0
    for first in range(2, 2 + MAX_HELD + 2000, 1000):
        out += len(mergers.put(KEY, run(first, 1000), LEAD, 0))
        mergers.release(0)
    assert out
    mergers.release(1), mergers.expire(2)
    assert not mergers.flows


def test_a_path_that_has_become_the_lead_may_bring_light_packets():
    mergers = started()
    assert not mergers.put(KEY, run(2), OTHER, 0.9)
    mergers.on_probe(KEY, LEAD, 0.9), mergers.expire(1.1)
    assert numbers(mergers.put(KEY, run(WRAP // 2), OTHER, 1.1)) == [WRAP // 2]
    assert numbers(mergers.put(KEY, run(1), LEAD, 1.1)) == [1, 2]


def test_no_packet_waits_longer_because_an_earlier_one_has_come():
    mergers = started()
    mergers.put(KEY, run(9), LEAD, 0), mergers.put(KEY, run(5), LEAD, 0.3)
    assert numbers(mergers.release(0.4)[0]) == [5, 9]
