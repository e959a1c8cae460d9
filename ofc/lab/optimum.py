"""What each phase of a scenario should settle on."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import msgspec

from ofc.lab import solver
from ofc.lab.group_solver import Budget, solve_with_groups
from ofc.lab.path_solver import solve_with_paths
from ofc.lab.scenario import Flow, Phase, Scenario
from ofc.lab.solver import Supply
from protocol.errors import OfcError
from protocol.network.model import EVERYONE, Ends, Link
from protocol.schemes.groups import MINIMUMS_YIELD
from protocol.schemes.laws.published import Backlog, Load, Penalty, Rem
from protocol.units import MAX_RATE_PPS


class Optimum(msgspec.Struct, omit_defaults=True):
    start: float
    end: float
    rates: dict[str, float]
    path_prices: dict[str, float]
    link_prices: dict[str, float]
    paths: dict[str, dict[str, float]] = {}  # of each flow that has several: the rate on each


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
    if link.capacity_pps == math.inf:  # only an access line limits it
        return Supply(lambda p: MAX_RATE_PPS)
    if special := _SUPPLIES.get(type(link.law)):
        return special(link.law, link, unit_pps)
    return Supply(lambda p: link.capacity_pps, getattr(link.law, "max_price", math.inf))


def _rate_at(phase: Phase, flow: Flow) -> Callable[[float], float]:
    demand = phase.demand(flow)
    if not flow.preferences.group:
        return demand.rate_at
    yields_at = MINIMUMS_YIELD * demand.highest_price
    return lambda price: demand.rate_at(price) * yields_at / max(price, yields_at)


def _budgets(phase: Phase) -> list[Budget | None]:
    """For each flow, that of its group at its source's node."""

    @cache
    def budget(node: str, name: str | None) -> Budget | None:
        if name is None:
            return None
        group, unit_pps = phase.network.groups[name], phase.network.rate_unit_pps
        return Budget(group.weight * unit_pps, budget(node, group.parent), group.max_rate_pps)

    return [budget(flow.sender, flow.preferences.group) for flow in phase.served()]


def solve(scenario: Scenario) -> list[Optimum]:
    optima, prices = [], list[float]()
    index = {ends: number for number, ends in enumerate(scenario.used_links)}
    for phase in scenario.phases:
        links = phase.network.every_link
        demands = {
            flow.name: solver.Demand(
                _rate_at(phase, flow),
                [index[ends] for ends in flow.path],
                flow.preferences.feedback.maximum,
                [[index[ends] for ends in path] for path in flow.paths[1:] if flow.spreads],
            )
            for flow in phase.served()
        }
        supplies = [_supply(phase.link(ends), phase.network.rate_unit_pps) for ends in index]
        try:
            if any(budgets := _budgets(phase)):
                prices, by_path, paid = solve_with_groups([*demands.values()], budgets, supplies)
            else:
                prices, by_path, paid = solve_with_paths([*demands.values()], supplies, prices)
        except solver.NoEquilibrium:
            raise OfcError(_unsolved(phase)) from None
        priced = {link.name: prices[index[e]] if e in index else 0.0 for e, link in links.items()}
        rates = {name: sum(each) for name, each in zip(demands, by_path, strict=True)}
        paths = {
            flow.name: dict(zip(map(_spell, flow.paths), each, strict=True))
            for flow, each in zip(phase.served(), by_path, strict=True)
            if len(each) > 1
        }
        path_prices = dict(zip(demands, paid, strict=True))
        optima.append(Optimum(phase.start, phase.end, rates, path_prices, priced, paths))
    return optima


def _spell(path: tuple[Ends, ...]) -> str:
    links = [ends for ends in path if EVERYONE not in ends]
    return ">".join([links[0][0], *(receiver for _, receiver in links)])


def _unsolved(phase: Phase) -> str:
    return (
        f"found no equilibrium for the phase from {phase.start:g}s;"
        " flows with sum and max feedback on the same links may have none"
    )
