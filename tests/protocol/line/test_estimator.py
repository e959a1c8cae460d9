"""The estimator on one line, with no daemons or clients around it."""

import pytest
from pytest import approx

from protocol.line.estimator import Mode
from tests.rigs.bare import BareLink
from tests.rigs.fakenet import Clock
from tests.rigs.lines import Cubic, FakeLine

TARGET = 0.015  # the default `target_delay`


@pytest.fixture(params=range(3))
def seed(request):
    return request.param


class Bench(Clock):
    def __init__(self, line, round_trip=0.04, seed=0, back="1Gbit", stated="auto", **impairments):
        super().__init__()
        self.line = FakeLine(line, round_trip / 2, seed=seed, **impairments)
        self.link = BareLink(self, self.line, FakeLine(back, round_trip / 2), seed, capacity=stated)

    @property
    def estimate_pps(self):
        return self.link.near.estimator.estimate_pps

    def modes(self, seconds):
        """Those that it passes through in the next while."""
        found = set()
        for _ in range(round(50 * seconds)):
            self.run(0.02)
            found.add(self.link.near.estimator.mode)
        return found


@pytest.mark.parametrize("round_trip", [0.002, 0.04, 0.3])
@pytest.mark.parametrize("capacity_pps", [400, 5000])
def test_it_finds_the_capacity_and_holds_a_queue_under_the_target(capacity_pps, round_trip):
    bench = Bench(f"{capacity_pps}pps", round_trip)
    bench.run(start := 3 + 30 * round_trip)
    assert bench.modes(2) <= {Mode.PROBING, Mode.DRAINING}
    assert bench.line.use(start, start + 1.5) > 0.98
    assert max(bench.line.waits(start, start + 2)) < 2 * TARGET
    assert bench.estimate_pps == approx(capacity_pps, rel=0.05)


def test_a_fall_is_followed_and_its_queue_drained(seed):
    bench = Bench([[0, "2000pps"], [4, "300pps"]], seed=seed)
    bench.run(4)
    assert Mode.DRAINING in bench.modes(3)
    assert max(bench.line.waits(6, 7)) < 2 * TARGET
    assert bench.estimate_pps == approx(300, rel=0.1)


@pytest.mark.parametrize("round_trip", [0.04, 0.2])
def test_a_steep_fall_is_not_taken_for_tcp(seed, round_trip):
    """What is on its way then takes seconds to drain, so the queue looks stuck."""
    bench = Bench([[0, "12Mbit"], [12 + seed / 2, "1Mbit"]], round_trip, seed)
    bench.run(25)
    assert bench.line.wait(20, 25) < 0.1 and bench.line.use(15, 24) > 0.9


def test_an_idle_line_keeps_its_estimate():
    bench = Bench("2000pps")
    bench.run(3)
    bench.link.demand_pps = 100
    bench.run(1)
    assert bench.modes(30) == {Mode.IDLE}
    assert bench.estimate_pps == approx(2000, rel=0.2)


def test_a_light_flow_that_fills_a_fallen_line_is_slowed():
    bench = Bench([[0, "5000pps"], [4, "800pps"]])
    bench.run(3)
    bench.link.demand_pps = 1000
    bench.run(4)
    assert max(bench.line.waits(4, 7)) < 0.1


@pytest.mark.parametrize("loss", [0.01, 0.02, 0.05, 0.08])
def test_random_loss_is_learned(seed, loss):
    bench = Bench("2000pps", seed=seed, loss=loss)
    bench.run(14)
    assert bench.line.use(8, 13) > 0.95


@pytest.mark.parametrize("seed", range(6))
def test_random_loss_does_not_slow_the_start(seed):
    bench = Bench("10Mbit", seed=seed, loss=0.03)
    bench.run(3.5)
    assert bench.line.use(2, 3) > 0.85


def test_random_loss_under_a_flow_that_starts_slowly_is_soon_seen_to_be_no_limit(seed):
    bench = Bench("4000pps", 0.15, seed, loss=0.05)
    bench.link.demand_pps = 400
    bench.run_until(lambda: bench.link.near.estimator.loss.limit_pps, 20)
    bench.link.demand_pps = 4000
    bench.run(4.5)
    assert bench.estimate_pps > 2000


@pytest.mark.parametrize("seed", range(6))
def test_a_little_loss_does_not_lower_a_stated_capacity(seed):
    bench = Bench("1Gbit", seed=seed, stated="600pps", loss=0.012)
    bench.link.demand_pps = 400
    bench.run(5)
    assert bench.estimate_pps == 600


def test_loss_in_a_short_buffer_sets_a_limit(seed):
    bench = Bench("2000pps", seed=seed, buffer=5000)
    bench.run(5)
    assert Mode.CAUTIOUS in bench.modes(10)
    assert bench.line.use(5, 14) > 0.9 and bench.line.dropped(5, 15) < 0.01


@pytest.mark.parametrize(("rate", "back"), [("50Mbit", "1Gbit"), ("5Mbit", "0.25Mbit")])
def test_a_policer_is_found_however_many_packets_a_report_covers(rate, back):
    bench = Bench(rate, back=back, buffer=50_000, policer=True)
    bench.run(16)
    assert bench.line.use(6, 15) > 0.9 and bench.line.dropped(6, 16) < 0.03


def test_a_policer_is_found_by_a_flow_that_wants_only_a_little_more(seed):
    bench = Bench("4000pps", seed=seed, buffer=20_000, policer=True)
    bench.link.demand_pps = 4150
    bench.run(15)
    assert bench.line.dropped(5, 15) < 0.01


@pytest.mark.parametrize("comes", [4, 4.3, 4.7, 5, 5.3, 5.7])
def test_it_keeps_its_part_beside_tcp_whenever_that_comes(comes):
    bench = Bench("4Mbit", buffer=50_000)
    Cubic(bench, bench.line, comes, 20)
    bench.run(20)
    assert 0.3 < bench.line.use(comes + 4, 19) < 0.7


def test_times_that_a_daemon_is_not_sure_of_move_nothing():
    bench = Bench([[0, "2000pps"], [4, "1000pps"]])
    bench.run(3)
    bench.every(0.01, lambda: bench.link.near.sends.on_late(3))
    bench.run(0.5)
    before = bench.estimate_pps
    bench.run(2)
    assert bench.estimate_pps == before
