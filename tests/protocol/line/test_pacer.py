import math

import pytest
from pytest import approx

from protocol.line.logs import SendLog
from protocol.line.pacer import Pacer


def sent_in_a_second(lateness, may_catch_up):
    """At 1,000 packets a second, with a burst of three. Returns them, and the largest burst."""
    pacer, now, bursts = Pacer(SendLog(0), 0), 0.0, []
    pacer.adjust(1000, 3, math.inf, 0)
    pacer.may_catch_up = may_catch_up
    while (now := max(pacer.ready(), now) + lateness) < 1:
        bursts.append(pacer.take(10_000, now))
    return sum(bursts), max(bursts)


@pytest.mark.parametrize("lateness", [0.0001, 0.004, 0.008])
def test_a_daemon_that_wakes_late_keeps_its_rate(lateness):
    assert 850 < sent_in_a_second(lateness, True)[0] <= 1000


def test_no_more_than_ten_milliseconds_are_made_up_and_none_behind_a_short_buffer():
    assert sent_in_a_second(0.1, True)[1] == approx(10, abs=1)
    assert sent_in_a_second(0.1, False)[1] == 3
