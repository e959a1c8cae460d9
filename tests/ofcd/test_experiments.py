"""The 1999 experiments, packet by packet, on the virtual clock."""

import pytest
from pytest import approx

from tests.rigs.answers import OPTIMUM, RECURSION, price_for, weight
from tests.rigs.fakenet import Net

PAPER = 'law = "gradient"\nstep = 0.015\nceiling = "none"'
ENDS = {"s1": "ac", "s2": "ac", "s3": "bc"}


def join(net, experiment, name):
    return net.source(
        ENDS[name], utility="log1p", weight=weight(experiment, name), max_rate="800pps"
    )


@pytest.mark.parametrize("rough", [False, True], ids=["clean", "rough"])
@pytest.mark.parametrize("experiment", RECURSION)
@pytest.mark.slow
def test_each_phase_ends_where_the_recursion_does(experiment, rough):
    net, flows = Net("ab bc", top=PAPER), {}
    net.lateness = lambda: 0.01  # fewer, larger batches keep this quick
    if rough:
        net.delay, net.jitter, net.control_loss = 0.02, 0.02, 0.1
    sink = net.sink("c")
    for expected in RECURSION[experiment]:
        for name in flows.keys() - expected:
            net.close(flows.pop(name))
        flows |= {name: join(net, experiment, name) for name in expected if name not in flows}
        net.run(39)
        rates = net.rates(flows.values(), 1)
        assert [rate / 2 for rate in rates] == approx(list(expected.values()), rel=0.04)
        for name, flow in flows.items():
            price = price_for(experiment, name, expected[name])
            assert flow.source.controller.price == approx(price, rel=0.03 if rough else 0.01)
    assert (sum(flow.payload.reordered for flow in sink.accepted) > 0) == rough
    assert "policed" not in net.drops() or rough


@pytest.mark.parametrize("experiment", OPTIMUM)
@pytest.mark.slow
def test_a_long_phase_reaches_the_optimum_and_frees_link_1(experiment):
    net = Net("ab bc", top=PAPER)
    net.lateness = lambda: 0.02
    net.sink("c")
    flows = [join(net, experiment, name) for name in ENDS]
    net.run(180)
    rates, price = OPTIMUM[experiment][2]
    assert [rate / 2 for rate in net.rates(flows, 5)] == approx(list(rates.values()), rel=0.01)
    assert (net.link("ab").price, net.link("bc").price) == (0, approx(price, rel=0.01))
