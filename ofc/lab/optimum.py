"""What each phase of a scenario should settle on."""

import math
from collections.abc import Callable
from typing import Any

import msgspec

from ofc.lab import solver
from ofc.lab.scenario import Phase, Scenario
from ofc.lab.solver import Supply
from protocol.errors import OfcError
from protocol.network.file import Link
from protocol.schemes.laws.published import Backlog, Load, Penalty, Rem


class Optimum(msgspec.Struct):
    start: float
    end: float
    rates: dict[str, float]
    path_prices: dict[str, float]
    link_prices: dict[str, float]


# The rate at which a law holds its price still, given the law, the link and the rate unit. For
# every other law it is the capacity.
_SUPPLIES: dict[type, Callable[[Any, Link, float], Supply]] = {
    Penalty: lambda law, link, unit: Supply(
        lambda p: link.capacity_pps * (p / (p + law.epsilon)) ** 2
    ),
    Load: lambda law, link, unit: Supply(
        lambda p: link.capacity_pps + unit * law.epsilon * (law.epsilon * p - 1)
    ),
    Backlog: lambda law, link, unit: Supply(
        lambda p: link.ceiling_pps, law.step * link.buffer_packets
    ),
    Rem: lambda law, link, unit: Supply(
        lambda p: min(link.capacity_pps + unit * law.alpha * law.target, link.ceiling_pps)
    ),
}


def _supply(link: Link, unit_pps: float) -> Supply:
    if special := _SUPPLIES.get(type(link.law)):
        return special(link.law, link, unit_pps)
    return Supply(lambda p: link.capacity_pps, getattr(link.law, "max_price", math.inf))


def solve(scenario: Scenario) -> list[Optimum]:
    optima, prices = [], list[float]()
    index = {ends: number for number, ends in enumerate(scenario.used_links)}
    for phase in scenario.phases:
        links = phase.network.links
        demands = {
            flow.name: solver.Demand(
                phase.demand(flow).rate_at,
                [index[ends] for ends in flow.path],
                flow.preferences.feedback.maximum,
            )
            for flow in phase.served()
        }
        supplies = [_supply(phase.link(ends), phase.network.rate_unit_pps) for ends in index]
        try:
            prices = solver.solve(list(demands.values()), supplies, prices)
        except solver.NoEquilibrium:
            raise OfcError(_unsolved(phase)) from None
        paid = {name: demand.path_price(prices) for name, demand in demands.items()}
        rates = {name: demand.rate(paid[name]) for name, demand in demands.items()}
        priced = {link.name: prices[index[e]] if e in index else 0.0 for e, link in links.items()}
        optima.append(Optimum(phase.start, phase.end, rates, paid, priced))
    return optima


def _unsolved(phase: Phase) -> str:
    return (
        f"found no equilibrium for the phase from {phase.start:g}s;"
        " flows with sum and max feedback on the same links may have none"
    )
