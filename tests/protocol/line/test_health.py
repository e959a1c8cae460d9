"""A line's health: its states, what an idle line costs, and how soon a fault is found."""

import math

import pytest

from protocol.line.health import Health, State
from tests.rigs.fakenet import Net, datagrams


def states(heard, overdue_at, times):
    health, found = Health(0.0), []
    for tick in range(round(max(times) * 20) + 1):
        health.need(now := tick / 20)
        if heard(now):
            health.on_heard(now)
        health.advance(False, overdue_at(now), now)
        found += [health.state] * (now in times)
    return found


def test_a_line_that_falls_silent_and_returns():
    found = states(lambda t: 2 <= t < 3 or t >= 5, lambda t: math.inf, [1, 1.5, 2, 4, 4.5, 5])
    assert found == [State.NEW, State.DOWN, State.UP, State.UP, State.DOWN, State.UP]


def test_a_line_that_is_heard_but_brings_no_reports():
    found = states(lambda t: True, lambda t: 1 if t < 4 else math.inf, [0.5, 1.5, 3, 4])
    assert found == [State.UP, State.STALLED, State.DEAF, State.UP]


def megabytes_a_day(net, seconds):
    """With the headers of UDP and IPv4."""
    sizes = []
    net.tap = lambda sender, peer, sent: sizes.extend(size + 28 for _, size in datagrams(sent))
    net.run(seconds)
    return sum(sizes) / seconds * 86_400 / 1e6


def test_an_idle_link_suits_a_metered_line():
    """Under 15 MB a day is under half a gigabyte a month."""
    net = Net(keyed="ab")
    net.delay = 0.02
    net.run(10)
    assert megabytes_a_day(net, 300) < 14.6 and net.link("ab").up and net.link("ba").up
    net.kill("b")
    assert megabytes_a_day(net, 120) < 40 and not net.link("ab").up


@pytest.mark.parametrize("seed", range(3))
def test_an_idle_link_stays_up_on_a_lossy_line(seed, caplog):
    net = Net(keyed="ab", seed=seed)
    net.delay, net.loss = 0.1, 0.05
    net.run(10)
    caplog.clear()
    net.run(300)
    assert "is down" not in caplog.text


@pytest.mark.parametrize("idle", [10, 10.6, 11.3])
@pytest.mark.parametrize("traffic_for", [0, 0.3, 3])
def test_under_traffic_a_cut_is_found_in_a_second_and_a_half(idle, traffic_for):
    net = Net()
    net.delay = 0.02
    net.sink("b")
    net.run(idle)
    net.source("ab")
    net.run(traffic_for)
    net.cut.add("ab")
    net.run(1.55)
    assert not net.link("ab").up


def test_an_idle_link_is_found_down_in_four_seconds_and_up_in_two():
    net = Net(keyed="ab")
    net.run(20)
    net.cut.add("ab")
    net.run(4)
    assert not net.link("ab").up and not net.link("ba").up
    net.run(300)
    net.cut.clear()
    net.run(2)
    assert net.link("ab").up and net.link("ba").up


@pytest.mark.parametrize("idle", [20.1, 20.6, 21.1, 21.6])
def test_traffic_does_not_bring_a_long_idle_line_down(caplog, idle):
    net = Net()
    net.delay = 0.8
    net.sink("b")
    net.run(idle)
    caplog.clear()
    net.source("ab")
    net.run(10)
    assert "is down" not in caplog.text
