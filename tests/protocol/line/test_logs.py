"""What the two logs of a line make of its packets, and what the parts read from that."""

import pytest
from pytest import approx

from protocol.line.delay import Delay
from protocol.line.delivery import Delivery
from protocol.line.logs import ArrivalLog, SendLog
from protocol.line.stalls import Stalls
from protocol.wire import packet
from protocol.wire.packet import Envelope, Kind
from protocol.wire.report import Report


def news_of(sends, arrivals, now):
    """By way of the wire."""
    arrivals.report(now).write(hello := packet.build(Kind.HELLO, Envelope()))
    return sends.on_report(Report.read(hello), now)


@pytest.mark.parametrize("drift", [200e-6, -200e-6])
def test_clocks_may_differ_and_drift(drift):
    sends, arrivals, delay = SendLog(0), ArrivalLog(1), Delay()
    for step in range(15_000):
        now, queue = step / 50, 0.025 * (step % 100 == 99)
        sends.on_sent(1, now)
        arrivals.on_packets(1, there := 7200 + (now + 0.02 + queue) * (1 + drift))
        if news := sends.on_report(arrivals.report(there + 0.03 * (not queue) + 0.006), now + 0.08):
            delay.update(news, 50, 0, 0, now)
            assert delay.queue == approx(queue, abs=0.001)
    assert delay.queue == approx(0.025, abs=0.001)


def test_times_are_left_out_where_a_daemon_was_held_up():
    sends, arrivals = SendLog(0), ArrivalLog(1)
    for position in range(1, 7):
        sends.on_sent(1, position)
        if position == 2:
            sends.on_late(2)
        arrivals.on_packets(1, position + 0.5, is_timed=position not in (4, 6))
    news = news_of(sends, arrivals, 7)
    assert [each.position for each in news.timed] == [1, 3, 5] and news.packets == 6


@pytest.mark.parametrize("first", [5, 2**31, 2**32 - 10**6, 10**6])
def test_losses_show_whatever_the_first_position(first):
    """The far end may report before it has had a marker, and so before it knows the position."""
    sends, arrivals, lost = SendLog(first), ArrivalLog(1), []
    news_of(sends, arrivals, 0)
    for now in 1, 2, 3:
        sends.on_sent(9, now)
        arrivals.on_packets(8, now)
        arrivals.on_marker(sends.mark(now) % 2**32, 0, now)
        lost.append(news_of(sends, arrivals, now).lost)
    assert lost[0] <= 7 and lost[1:] == [2, 2]


def test_a_marker_that_overtakes_data_does_not_lower_the_base():
    """The data is then taken for the packet after the marker, which left 50 ms later."""
    sends, arrivals, delay = SendLog(0), ArrivalLog(1), Delay()
    for step in range(40):
        now = step / 10
        sends.on_sent(1, now)
        marker = sends.mark(now + 0.001)
        sends.on_sent(1, now + 0.05)
        times = [now + 0.06, now + 0.061, now + 0.11]
        for index, time in enumerate(times):
            arrivals.on_packets(1, time)
            if index == (step != 30):
                arrivals.on_marker(marker, 0, time)
        if news := news_of(sends, arrivals, now + 0.12):
            delay.update(news, 50, 0, 0, now)
    assert delay.queue < 0.002


def test_the_residual_of_regular_stalls():
    """Stalls of 112 ms twice a second count as 100 ms: 0.1^2 / (2 x 0.5) is 10 ms."""
    sends, arrivals, delivery, stalls = SendLog(0), ArrivalLog(1), Delivery(), Stalls()
    for step in range(10_000):
        sends.on_sent(1, now := step / 500)
        arrivals.on_packets(1, arrived := max(now, now // 0.5 * 0.5 + 0.112))
        if step % 10 == 0 and (news := news_of(sends, arrivals, arrived)):
            delivery.update(news)
            stalls.update(news, delivery, now)
    assert stalls.residual == approx(0.01, rel=0.15) and stalls.erratic(500) > 0.9
