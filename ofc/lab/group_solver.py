"""The equilibrium with groups. Like the solver, it shares nothing with the protocol.

With each group's scale fixed, flows are independent, and a `max_rate` is one more link. So it
solves that market again and again, and moves each scale until its group spends its budget or can
use no more.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from ofc.lab.path_solver import solve_with_paths
from ofc.lab.solver import Demand, NoEquilibrium, Supply

TOLERANCE, MAX_ROUNDS = 1e-7, 3000


@dataclass(eq=False)
class Budget:
    """A group at one node."""

    weight: float  # what a `log` flow of its weight spends
    parent: "Budget | None"
    max_rate: float
    ratio: float = 1.0  # of its scale to its parent's
    gain: float = 1.0
    last_error: float = 0.0

    @property
    def ancestors(self) -> list["Budget"]:
        return [self, *self.parent.ancestors] if self.parent else [self]

    @property
    def scale(self) -> float:
        return math.prod(each.ratio for each in self.ancestors)


def solve_with_groups(
    demands: Sequence[Demand], budgets: Sequence[Budget | None], supplies: Sequence[Supply]
) -> tuple[list[float], list[list[float]], list[float]]:
    """The link prices, each flow's rate on each of its paths, and the price that it acts on."""
    ancestries = [budget.ancestors if budget else [] for budget in budgets]
    groups = list(dict.fromkeys(group for ancestors in ancestries for group in ancestors))
    capped = [group for group in groups if group.max_rate < math.inf]
    gates = {group: index for index, group in enumerate(capped, len(supplies))}
    market = [*supplies, *(Supply(_constant(group.max_rate)) for group in capped)]
    demands = [
        _gated(demand, [gates[group] for group in ancestors if group in gates])
        for demand, ancestors in zip(demands, ancestries, strict=True)
    ]
    prices = list[float]()
    for _ in range(MAX_ROUNDS):
        scales = [budget.scale if budget else 1.0 for budget in budgets]
        scaled = [replace(d, rate=_scaled(d.rate, s)) for d, s in zip(demands, scales, strict=True)]
        prices, by_path, paid = solve_with_paths(scaled, market, prices)
        rates = [sum(each) for each in by_path]
        spent, can_use_more = dict.fromkeys(groups, 0.0), set[Budget]()
        for ancestors, demand, price, rate in zip(ancestries, demands, paid, rates, strict=True):
            is_held = rate >= demand.rate(0.0) * (1 - TOLERANCE)
            for group in ancestors:
                spent[group] += price * rate
                can_use_more |= set() if is_held else {group}
                if toll := group in gates and prices[gates[group]]:  # its parent does not pay that
                    price, is_held = max(price - toll, 0), True
        errors = {group: _error(group, spent[group], group in can_use_more) for group in groups}
        if all(abs(error) < TOLERANCE for error in errors.values()):
            return (
                prices[: len(supplies)],
                by_path,
                [p / s for p, s in zip(paid, scales, strict=True)],
            )
        for group, error in errors.items():
            group.gain = min(group.gain * (1.2 if error * group.last_error > 0 else 0.6), 1000)
            group.gain, group.last_error = max(group.gain, 0.05), error
            group.ratio *= math.exp(min(max(group.gain * error, -1), 1))
    raise NoEquilibrium


def _gated(demand: Demand, gates: list[int]) -> Demand:
    links, *detours = ([*path, *gates] for path in demand.paths)
    return replace(demand, links=links, detours=detours)


def _error(group: Budget, spent: float, can_use_more: bool) -> float:
    budget = group.weight * (group.parent.scale if group.parent else 1.0)
    error = math.log(budget / spent) if spent else 1.0
    return error if can_use_more else min(error, 0)


def _constant(rate: float) -> Callable[[float], float]:
    return lambda price: rate


def _scaled(rate: Callable[[float], float], scale: float) -> Callable[[float], float]:
    return lambda price: rate(price / scale)
