"""One step of each published law, worked by hand, and what a link does around its law."""

import pytest

from protocol.network.priced_link import PricedLink
from protocol.parsing.choices import choose
from protocol.schemes.laws import LAWS, LinkState
from protocol.wire.packet import Envelope
from protocol.wire.probe import Probe
from tests.rigs.fakenet import network_text, parse


def state(price, rate, queue=0):
    return LinkState(100, 1, 1, price, rate, queue)


@pytest.mark.parametrize(
    ("law", "link", "price"),
    [
        ("gradient:step=0.1", state(2, 110), 3),
        ("gradient:step=0.1", state(2, 0), 0),
        ("gradient:step=0.1,max_price=2.5", state(2, 110), 2.5),
        ("penalty:step=0.1,epsilon=2", state(2, 35), 3),
        ("load:epsilon=10", state(9, 95), 0.05),
        ("load:epsilon=10", state(9, 80), 0),
        ("backlog:step=0.1", state(9, 0, queue=30), 3),
        ("rem:step=0.1,alpha=0.5,target=10", state(2, 110, queue=30), 4),
    ],
)
def test_one_update(law, link, price):
    assert choose("law", LAWS, law).update(link, 0) == pytest.approx(price)


def test_newton_divides_by_the_slope_it_has_seen():
    law = choose("law", LAWS, "newton:step=1,epsilon=2")
    assert law.update(state(0, 120), 0) == 20 / 2
    assert law.update(state(10, 80), 1) == 10 - 20 / 4


def priced(keys):
    network = parse(network_text(top=f'law = "gradient"\nstep = 1\n{keys}'))
    return PricedLink(network.links["a", "b"], network, 0)


def test_a_late_update_divides_by_the_time_that_really_passed():
    link = priced("")
    link.arrived += 1000
    link.advance(2, 0)
    assert (link.rate_pps, link.price, link.deadline) == (500, 50, 2.5)


def test_only_the_measurement_interval_counts():
    link = priced('feedback_interval = "1s"\nmeasurement_interval = "250ms"')
    link.arrived += 9999
    link.advance(link.deadline, 0)
    link.arrived += 110
    link.advance(link.deadline, 0)
    assert (link.rate_pps, link.price) == (440, 20)


@pytest.mark.parametrize(("average", "price"), [(1, 200), (2, 150)])
def test_declared_rates(average, price):
    link = priced(f'estimate = "declared"\naverage = {average}')
    for rate in 100, 600, 800:
        link.stamp(Probe(Envelope(), 1, rate_pps=rate), 0)
    link.advance(0.5, 0)
    assert link.price == price
