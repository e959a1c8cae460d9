"""The estimator by itself, on a bottleneck whose queue is worked out packet by packet."""

import math
from collections import deque
from random import Random

import pytest
from pytest import approx

from protocol.line.estimator import FIRST_PPS, Estimator, Mode
from protocol.line.logs import Arrival, Feedback

TARGET, REPORT_GAP = 0.015, 0.02


class Bench:
    """A sender that keeps to the rate and the window at once, and sends no pulses."""

    def __init__(self, capacity_pps, round_trip=0.04, seed=0):
        self.capacity_pps, self.round_trip, self.random = capacity_pps, round_trip, Random(seed)
        self.demand_pps, self.buffer, self.loss, self.is_timed = math.inf, math.inf, 0.0, True
        self.estimator = Estimator(FIRST_PPS, TARGET)
        self.now = self._free = self._next = 0.0
        self._sent = self._reported = 0
        self._flying = deque()

    def run(self, seconds):
        """Returns the waits of the packets that the line served, and the modes passed through."""
        waits, modes = [], set()
        for _ in range(round(seconds / REPORT_GAP)):
            self.now += REPORT_GAP
            self._send(waits)
            self._report()
            modes.add(self.estimator.mode)
        return waits, modes

    def _send(self, waits):
        while self._next < self.now:
            sent = self._next
            self._next += 1 / min(self.estimator.rate_pps, self.demand_pps)
            if self._sent - self._reported >= self.estimator.window:
                continue
            self._sent += 1
            if self._free - sent <= self.buffer:
                self._free = max(self._free, sent) + 1 / self.capacity_pps
                waits.append(self._free - sent)
                if self.random.random() >= self.loss:
                    self._flying.append(Arrival(self._sent, sent, self._free + 1000))

    def _report(self):
        arrivals = []
        while self._flying and self._flying[0].arrived - 1000 + self.round_trip <= self.now:
            arrivals.append(self._flying.popleft())
        if arrivals:
            last = arrivals[-1]
            packets, self._reported = last.position - self._reported, last.position
            timed, trip = arrivals * self.is_timed, last.delay - 1000 + self.round_trip
            news = Feedback(arrivals, timed, packets, packets - len(arrivals), trip)
            self.estimator.update(news, False, self.now)


@pytest.mark.parametrize("round_trip", [0.002, 0.04, 0.3])
@pytest.mark.parametrize("capacity_pps", [400, 5000])
def test_it_finds_the_capacity_and_holds_a_queue_under_the_target(capacity_pps, round_trip):
    bench = Bench(capacity_pps, round_trip)
    bench.run(2 + 25 * round_trip)
    waits, modes = bench.run(1)
    assert len(waits) == approx(capacity_pps, rel=0.02) and max(waits) < 2 * TARGET
    assert bench.estimator.estimate_pps == approx(capacity_pps, rel=0.05)
    assert modes <= {Mode.PROBING, Mode.DRAINING}


def test_a_fall_is_followed_and_its_queue_drained():
    bench = Bench(2000)
    bench.run(2)
    bench.capacity_pps = 300
    _, modes = bench.run(2)
    assert Mode.DRAINING in modes
    assert max(bench.run(0.3)[0]) < 2 * TARGET
    assert bench.estimator.estimate_pps == approx(300, rel=0.1)


def test_an_idle_line_keeps_its_estimate():
    bench = Bench(2000)
    bench.run(2)
    bench.demand_pps = 100
    bench.run(1)
    assert bench.run(30)[1] == {Mode.IDLE}
    assert bench.estimator.estimate_pps == approx(2000, rel=0.2)


def test_a_light_flow_that_fills_a_fallen_line_is_slowed():
    bench = Bench(5000)
    bench.run(3)
    bench.demand_pps = 1000
    bench.run(1)
    bench.capacity_pps = 800
    assert max(bench.run(3)[0]) < 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loss", [0.01, 0.05])
def test_random_loss_is_learned(seed, loss):
    bench = Bench(2000, seed=seed)
    bench.loss = loss
    bench.run(8)
    assert len(bench.run(5)[0]) > 0.9 * 5 * 2000


def test_loss_in_a_short_buffer_sets_a_limit():
    bench = Bench(2000)
    bench.buffer = 0.002
    bench.run(5)
    sent = bench._sent
    waits, modes = bench.run(10)
    assert Mode.CAUTIOUS in modes and len(waits) > 0.9 * 10 * 2000
    assert len(waits) > 0.98 * (bench._sent - sent)


def test_times_that_a_daemon_is_not_sure_of_move_nothing():
    bench = Bench(2000)
    bench.run(2)
    bench.is_timed, bench.capacity_pps, before = False, 1000, bench.estimator.estimate_pps
    bench.run(1)
    assert bench.estimator.estimate_pps == before
