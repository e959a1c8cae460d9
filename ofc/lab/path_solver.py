"""The equilibrium when flows have several paths. It shares nothing with the protocol.

At the optimum a flow's price is that of its cheapest paths, and it uses no others. So the dual
problem has a price for each flow too, which none of its paths' prices may be below:

    minimize  the flows' surplus at their prices + the links' income at theirs

A logarithmic barrier keeps those bounds, Newton's method finds the least, and the barrier is then
lowered. What pushes on the bound of a path is the rate on it. With each flow divided in that way,
the solver of one-path flows gives the answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from ofc.lab.solver import Demand, Supply, Vector, slope, solve

STAGES, LOWERING, STEPS = 11, 0.15, 40  # of the barrier; and the most of Newton's for each
CENTRED = 1e-3  # of each barrier's own pull, is how near Newton's method must come
UNPRICED = 1e-3  # of the mean spending: what a flow with no price counts as
PREFERENCE = 100.0  # each path's barrier is so much lower than the last's, so ties go to the first


def solve_with_paths(
    demands: Sequence[Demand], supplies: Sequence[Supply], guess: Sequence[float] = ()
) -> tuple[list[float], list[list[float]], list[float]]:
    """The link prices, each flow's rate on each of its paths, and its mean price."""
    if not any(demand.detours for demand in demands):
        prices = solve(demands, supplies, guess)
        paid = [demand.path_price(prices) for demand in demands]
        return prices, [[each.rate(q)] for each, q in zip(demands, paid, strict=True)], paid
    barrier = _Barrier(demands, supplies)
    parts = iter(barrier.solve())
    divided = [
        [replace(each, rate=_part_of(each.rate, next(parts)), links=path) for path in each.paths]
        for each in demands
    ]
    prices = solve([each for flow in divided for each in flow], supplies, barrier.prices.tolist())
    rates = [[each.rate(each.path_price(prices)) for each in flow] for flow in divided]
    paid = [
        float(np.average([each.path_price(prices) for each in flow], weights=np.add(own, 1e-300)))
        for flow, own in zip(divided, rates, strict=True)
    ]
    return prices, rates, paid


def _part_of(rate: Callable[[float], float], part: float) -> Callable[[float], float]:
    return lambda price: part * rate(price)


class _Barrier:
    def __init__(self, demands: Sequence[Demand], supplies: Sequence[Supply]) -> None:
        self._demands, self._supplies = demands, supplies
        paths = [path for demand in demands for path in demand.paths]
        self._owners = np.repeat(range(len(demands)), [len(each.paths) for each in demands])
        self._ranks = np.concatenate([np.arange(len(each.paths)) for each in demands])
        cells = [(row, link) for row, path in enumerate(paths) for link in path]
        shape = len(paths), len(supplies)
        self._crossed = sparse.csr_array((np.ones(len(cells)), np.transpose(cells)), shape)
        first = solve([replace(each, detours=()) for each in demands], supplies)
        self.prices = np.full(len(supplies), max(first, default=0) or 1.0)
        self._own = np.array([each.path_price(self.prices.tolist()) / 100 for each in demands])

    def _sum(self, by_path: Vector) -> Vector:
        return np.asarray(np.bincount(self._owners, by_path), np.float64)

    def _wanted(self, own: Vector) -> Vector:
        return np.array(
            [d.rate(max(q, 0)) for d, q in zip(self._demands, own.tolist(), strict=True)]
        )

    def _gaps(self, prices: Vector, own: Vector) -> Vector:
        return np.asarray(self._crossed @ prices - own[self._owners])

    def solve(self) -> list[float]:
        """Each path's part of its flow's rate."""
        mean = float(np.mean(self._own * self._wanted(self._own)))
        for stage in range(STAGES):
            spending = np.maximum(self._own * self._wanted(self._own), UNPRICED * mean)
            self._heights = LOWERING**stage * spending[self._owners] / PREFERENCE**self._ranks
            self._floor = LOWERING**stage * float(spending.min()) / PREFERENCE**2
            for _ in range(STEPS):
                if self._step() < CENTRED:
                    break
        rates = self._heights / self._gaps(self.prices, self._own)
        return list((rates / self._sum(rates)[self._owners]).tolist())

    def _gradient(self, prices: Vector, own: Vector) -> tuple[Vector, Vector]:
        """By the links' prices, and by the flows'."""
        rates = self._heights / self._gaps(prices, own)
        supplied = [each.rate(p) for each, p in zip(self._supplies, prices.tolist(), strict=True)]
        spare = np.array(supplied) - self._crossed.T @ rates - self._floor / prices
        return spare, self._sum(rates) - self._wanted(own)

    def _step(self) -> float:
        """One of Newton's. Returns the most by which it would have changed any gap."""
        prices, own, crossed = self.prices, self._own, self._crossed
        gaps, (by_links, by_flows) = self._gaps(prices, own), self._gradient(prices, own)
        stiffness = self._heights / gaps**2
        elastic = [
            -slope(d.rate, q) if q > 0 else 0
            for d, q in zip(self._demands, own.tolist(), strict=True)
        ]
        flows = self._sum(stiffness) + elastic
        links = [slope(s.rate, p) for s, p in zip(self._supplies, prices.tolist(), strict=True)]
        # Each flow's price meets only its own paths, so those are taken out of the equations first.
        tied = sparse.csr_array((stiffness, (self._owners, np.arange(len(gaps))))) @ crossed
        hessian = crossed.T @ sparse.diags_array(stiffness) @ crossed
        hessian = (hessian - tied.T @ sparse.diags_array(1 / flows) @ tied).toarray()
        hessian += np.diag(self._floor / prices**2 + links)
        scale = np.sqrt(np.abs(np.diag(hessian)))
        pushed = (by_links + tied.T @ (by_flows / flows)) / scale
        step = -np.linalg.lstsq(hessian / np.outer(scale, scale), pushed, rcond=1e-15)[0] / scale
        own_step = (tied @ step - by_flows) / flows

        def slope_at(length: float) -> float:
            along = self._gradient(prices + length * step, own + length * own_step)
            return float(along[0] @ step + along[1] @ own_step)

        changes = np.concatenate([self._gaps(step, own_step) / gaps, step / prices])
        length = min(1.0, 0.99 / max(-float(changes.min()), 1e-300))
        if slope_at(length) > 0:
            length = brentq(slope_at, 0, length, xtol=1e-3 * length) if slope_at(0) < 0 else 0.0
        self.prices, self._own = prices + length * step, own + length * own_step
        return float(np.abs(changes).max()) * bool(length)
