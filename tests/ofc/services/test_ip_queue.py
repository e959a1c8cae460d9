"""The queue of one of the gateway's classes."""

import gc
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ofc.services.gateway import ip
from ofc.services.gateway.queue import MIN_LIMIT, Queue
from ofc.transport.packing import Light
from tests.rigs.gateways import checksum, datagram, fill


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


def test_a_fast_share_is_served_in_turns_that_keep_the_order():
    queue, sent = Queue(), [datagram(number=number, size=1500) for number in range(100)]
    queue.tune(1e8, 0.01, 0, 0)
    [fill(queue, each) for each in sent]
    turns = list(iter(lambda: queue.pop(0), []))
    assert [each for turn in turns for each in turn] == sent and queue.size == 0
    assert len(turns[0]) * 1500 / 1e8 == approx(0.0005, rel=0.05)


@pytest.mark.parametrize(
    "ends",
    [
        lambda n: {"port": n},
        lambda n: {"source": f"10.1.{n}.1"},
        lambda n: {"to": f"10.2.{n}.1"},
    ],
)
def test_none_of_many_newcomers_waits_behind_a_download(ends):
    """With a thousand hashed queues, some ten of them would share a download's."""
    queue = Queue()
    queue.tune(2e6, 0.5, 0, 0)  # makes room for it all
    for n in [*range(100)] * 5:
        fill(queue, datagram(**ends(n)))
    for _ in range(200):
        queue.pop(0)
    for n in range(100, 200):
        fill(queue, sparse := datagram(**ends(n), size=100))
        assert queue.pop(0) == [sparse]


def test_a_flood_of_connections_shares_a_bounded_number_of_queues():
    def queues():
        return sum(type(each).__name__ == "_CoDel" for each in gc.get_objects())

    gc.collect()
    queue, before = Queue(), queues()
    for port in range(3000):
        fill(queue, datagram(port=port, size=28))
    assert 0 < queues() - before <= 1024


def test_a_download_that_began_in_a_flood_keeps_its_order_afterwards():
    queue, sent = Queue(), [datagram(port=5000, number=number) for number in range(10)]
    for port in range(3000):
        fill(queue, datagram(port=port, size=28))
    for each in sent[:-1]:
        fill(queue, each)
    got = [each for _ in range(3004) for each in queue.pop(0)]
    fill(queue, sent[-1])
    got += [each for turn in iter(lambda: queue.pop(0), []) for each in turn]
    assert [each for each in got if len(each) > 28] == sent
