"""Groups in the solver, the simulator and whole networks on the virtual clock."""

import json
from random import Random

import cvxpy
import pytest
from pytest import approx

from ofc.lab import optimum, results
from ofc.lab.scenario import parse_scenario
from ofc.lab.simulator import Simulation
from protocol.errors import BadInput
from protocol.wire.label import Label
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net, network_text, parse

MBIT = 50  # packets/s: a fifth of the real thing, to keep the tests quick
GROUPS = """
[groups.office]
weight = 3
[groups.video]
parent = "office"
weight = 2
[groups.web]
parent = "office"
[groups.guests]
"""
CAP = f'max_rate = "{2 * MBIT}pps"\n'
VIDEO, WEB, GUEST = ({"group": name} for name in ("video", "web", "guests"))


def only(flow, mbit):
    return flow | {"max_rate": f"{mbit * MBIT}pps"}


KNOWN = [  # on 12 Mbit/s
    ("", [VIDEO, WEB, *[GUEST | {"weight": 100}] * 10], [6, 3, *[0.3] * 10]),
    ("", [only(VIDEO, 2), WEB, GUEST], [2, 7, 3]),
    ("", [only(VIDEO, 2), only(WEB, 2), GUEST], [2, 2, 8]),
    (CAP, [VIDEO, WEB, GUEST], [20 / 3, 10 / 3, 2]),
    (CAP, [GUEST, GUEST | {"weight": 3}], [0.5, 1.5]),
    ("", [only(VIDEO | {"weight": 9}, 5.5), VIDEO, only(WEB, 2.5), {}], [5.5, 1, 2.5, 3]),
    ("", [WEB | {"min_rate": f"{8 * MBIT}pps"}, WEB, GUEST], [8, 1, 3]),
    ("", [WEB, GUEST | {"min_rate": f"{11 * MBIT}pps"}], [9, 3]),
    ("", [VIDEO | {"utility": "alpha:a=2"}, WEB | {"utility": "quadratic"}, GUEST], [6, 3, 3]),
]


def scenario(groups, flows, links="ab", capacity=f"{12 * MBIT}pps"):
    text = network_text(links, capacity, 'duration = "6s"\ndelay = "5ms"', end=groups)
    for flow in flows:
        keys = {"from": "a", "to": "b"} | flow
        text += "[[flows]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())
    return parse_scenario(text)


def solved(loaded):
    return list(optimum.solve(loaded)[0].rates.values())


def simulated(loaded):
    summary = results.summarize(loaded, optimum.solve(loaded), Simulation(loaded).run(), "")
    return list(summary.phases[0].measured.rates.values())


@pytest.mark.slow
@pytest.mark.parametrize(("more", "flows", "answer"), KNOWN)
def test_known_answers(more, flows, answer):
    loaded, answer = scenario(GROUPS + more, flows), [MBIT * rate for rate in answer]
    assert solved(loaded) == approx(answer, rel=1e-4)
    assert simulated(loaded) == approx(answer, rel=0.02)
    net = Net("ab", f"{12 * MBIT}pps", end=GROUPS + more)
    net.delay = 0.005
    net.sink("b")
    sources = [net.source("ab", **flow) for flow in flows]
    net.run(2)
    assert net.rates(sources, 3) == approx(answer, rel=0.02, abs=0.5)
    assert "policed" not in net.drops()


@pytest.mark.parametrize("seed", range(8))
def test_two_bottlenecks_against_cvxpy(seed):
    """With `log` flows that can use all they get, a flow's weight is its part of its group's."""
    random, shape = Random(seed), {"ab": 'capacity = "700pps"', "bc": 'capacity = "400pps"'}
    names = [random.choice(["video", "web", "guests", None]) for _ in range(7)]
    flows = [
        {"to": random.choice("bc"), "weight": random.randint(1, 9), "max_rate": "9000pps"}
        | ({"group": name} if name else {"from": random.choice("ab"), "to": "c"})
        for name in names
    ]
    loaded = scenario(GROUPS + CAP, flows, shape)
    inside = {"video": 2, "web": 1}
    office = sum(weight for name, weight in inside.items() if name in names)
    budgets = {"guests": 1} | {name: 3 * weight / (office or 1) for name, weight in inside.items()}
    totals = {n: sum(f["weight"] for f in flows if f.get("group") == n) for n in budgets}
    weights = [
        f["weight"] * (budgets[n] / totals[n] if (n := f.get("group")) else 1) for f in flows
    ]
    x, paths = cvxpy.Variable(len(flows)), [flow.path for flow in loaded.flows]
    rows = [([ends in path for path in paths], c) for ends, c in [(("a", "b"), 7), (("b", "c"), 4)]]
    rows.append(([name == "guests" for name in names], 2 * MBIT / 100))
    limits = [x @ list(map(float, row)) <= most for row, most in rows]
    cvxpy.Problem(cvxpy.Maximize(cvxpy.log(x) @ weights), limits).solve("CLARABEL")
    assert solved(loaded) == approx(100 * x.value, rel=2e-3)
    assert simulated(loaded) == approx(100 * x.value, rel=0.02)


@pytest.mark.parametrize("seed", range(12))
def test_the_daemons_way_and_the_solvers_agree_on_any_tree(seed):
    random, groups = Random(seed), ""
    for n in range(6):
        groups += f"[groups.g{n}]\nweight = {random.randint(1, 4)}\n"
        groups += f'parent = "g{random.randrange(n)}"\n' if n > 1 else ""
        groups += f'max_rate = "{random.randint(80, 400)}pps"\n' * (random.random() < 0.3)
    flows = [
        {"to": random.choice("bc"), "group": f"g{random.randrange(6)}"}
        | {"utility": random.choice(["log", "log1p"]), "weight": random.randint(1, 3)}
        | {"max_rate": f"{random.choice([30, 100, 2000, 2000])}pps"}
        for _ in range(8)
    ]
    loaded = scenario(groups, flows, {"ab": 'capacity = "900pps"', "bc": 'capacity = "300pps"'})
    assert simulated(loaded) == approx(solved(loaded), rel=0.02, abs=0.5)


def network(more="", delay=0.0):
    net = Net("ab", "600pps", end=GROUPS + more)
    net.delay = delay  # before the first hello, or it would be a change of route
    net.sink("b")
    return net


@pytest.mark.parametrize("edit", ["", "[groups.new]\nparent = 'office'", 'max_rate = "500pps"'])
def test_a_reload_that_leaves_the_shares_alone_slows_no_flow(edit):
    net = network(delay=0.02)
    flows = [net.source("ab", **words) for words in (VIDEO, WEB, WEB, GUEST, GUEST)]
    net.run(4)
    shares = [300, 75, 75, 75, 75]
    net.reload("ab", "600pps", end=GROUPS + edit)
    for _ in range(100):
        net.run(0.01)
        rates = [flow.source.controller.rate_pps(net.now) for flow in flows]
        assert rates == approx(shares, rel=0.05)


def test_a_group_that_a_reload_moves_takes_its_flows_along():
    net = network()
    flows = [net.source("ab", **words) for words in (VIDEO, WEB, GUEST)]
    net.run(2)
    net.reload(
        "ab", "600pps", end=GROUPS.replace('web]\nparent = "office"', 'web]\nparent = "guests"')
    )
    net.run(2)
    assert net.rates(flows, 1) == approx([450, 75, 75], rel=0.05)


def test_a_reload_changes_the_shares_within_a_second():
    net = network()
    flows = [net.source("ab", **flow) for flow in (WEB, GUEST)]
    net.run(2)
    net.reload("ab", "600pps", end=GROUPS + "weight = 9")
    net.run(1)
    assert net.rates(flows, 1) == approx([150, 450], rel=0.02)
    rows = {row.name: row for row in net.routers["a"].status(net.now).groups}
    assert (rows["office"].flows, rows["office"].rate_pps) == (1, approx(150, rel=0.08))
    net.reload("ab", "600pps")
    net.run(1)
    assert net.rates(flows, 1) == approx([300, 300], rel=0.02)


@pytest.mark.parametrize("rule", ["users = [0]", 'clients = ["127.0.0.0/8"]'])
def test_a_client_that_a_group_names_is_in_it_whatever_it_asks(rule):
    net = network(f"{CAP}{rule}\n")
    flows = [net.source("ab", **flow) for flow in ({}, WEB, GUEST, {"weight": 1e6})]
    net.run(2)
    assert sum(net.rates(flows, 2)) == approx(2 * MBIT, rel=0.07)


def test_nobody_else_may_join_it_but_the_way_back_is_in_it():
    net = network(f"{CAP}users = [0]\n")
    net.account = 1000
    stranger, sink = net.source("ab", **GUEST), net.sink("b", 2, Service.STREAM)
    net.account = 0
    net.source("ab", 2, Service.STREAM)
    net.run(1)
    assert "group guests is only for its `users`" in str(stranger.error)
    [back] = sink.accepted
    back.source.controller.label = Label()  # as a sink of the first release would have it
    back.payload.send_buffer.pending += bytes(1_000_000)
    net.wake(back)
    net.run(2)
    assert net.rates([back], 2) == approx([2 * MBIT], rel=0.02)
    with pytest.raises(BadInput, match="did you mean 'guests'"):
        net.source("ab", group="guest")


@pytest.mark.parametrize("trick", ["churn", "silence", "modesty"])
def test_a_group_gains_nothing_by_tricks(trick):
    """Its clients ignore what they are granted, and send all that the daemon lets through."""
    net, guests = network(), []
    sink = net.sink("b", 2)
    net.source("ab", **WEB)

    def open_one():
        flow = net.source("ab", 2, weight=100, **GUEST)
        controller, probe = flow.source.controller, flow.source.probe
        controller.rate_pps = lambda now: 200.0 * controller.established
        if trick == "modesty" and guests:
            flow.source._measure_offered_rate = lambda now: setattr(controller, "offered_pps", 1)
        if trick == "silence":
            flow.source.probe = lambda now, **last: probe(now, **last)[
                : 500 * (controller.probes < 4)
            ]
        guests.append(flow)
        if len(guests) > 4:
            net.close(guests.pop(0))

    for _ in range(3 if trick == "modesty" else 60):
        open_one()
        net.run(2 if trick == "modesty" else 0.1)
    assert sum(flow.sink.data_packets for flow in sink.accepted) < 1.05 * 150 * net.now


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[groups.x]\nparent = "y"\n[groups.y]\nparent = "x"', "cycle: x, y, x"),
        ('[groups.x]\nparent = "staf"\n[groups.staff]', "did you mean 'staff'"),
        (
            "[groups.g0]\n" + "".join(f'[groups.g{n + 1}]\nparent="g{n}"\n' for n in range(8)),
            "8 deep",
        ),
        ("[groups.x]\nusers = [true]", "by name or number"),
    ],
)
def test_groups_that_cannot_work(text, words):
    with pytest.raises(BadInput, match=words):
        parse(network_text(end=text))
