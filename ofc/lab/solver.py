"""The prices at which every link's demand meets its supply.

This is the reference that runs are held to, so it imports nothing from the protocol. It alternates
two steps on the dual problem. Clearing each link in turn always makes progress, and a Newton step
on the priced links finishes quickly where they pull on the same flows.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

Vector = NDArray[np.float64]
TOLERANCE = 1e-10  # of a link's supply
_LOWEST, _HIGHEST = 1e-40, 1e40


class NoEquilibrium(Exception):
    pass


@dataclass(frozen=True)
class Demand:
    rate: Callable[[float], float]  # at a path price
    links: Sequence[int]
    maximum: bool = False  # the path price is the largest link price, not the sum
    detours: Sequence[Sequence[int]] = ()  # its other paths, of which only `path_solver` knows

    @property
    def paths(self) -> list[Sequence[int]]:
        return [self.links, *self.detours]

    def path_price(self, prices: Sequence[float]) -> float:
        own = [prices[link] for link in self.links]
        return max(own, default=0.0) if self.maximum else sum(own)


@dataclass(frozen=True)
class Supply:
    rate: Callable[[float], float]  # at the link's price; as a rule, its capacity
    max_price: float = _HIGHEST


def solve(
    demands: Sequence[Demand], supplies: Sequence[Supply], guess: Sequence[float] = ()
) -> list[float]:
    """The link prices. Where only their sum is determined, this is one of the answers."""
    market = _Market(demands, supplies)
    prices = list(guess) or [0.0] * len(supplies)
    for _ in range(2000):
        if not [link for link in range(len(prices)) if market.clear(link, prices)]:
            return prices
        if not any(demand.maximum for demand in demands):
            prices = market.newton(np.array(prices)).tolist()
    raise NoEquilibrium


class _Market:
    def __init__(self, demands: Sequence[Demand], supplies: Sequence[Supply]) -> None:
        self._demands, self._supplies = demands, supplies
        self._caps = np.array([min(supply.max_price, _HIGHEST) for supply in supplies])
        self._users: list[list[Demand]] = [[] for _ in supplies]
        for demand in demands:
            for link in demand.links:
                self._users[link].append(demand)

    def clear(self, link: int, prices: list[float]) -> bool:
        """Set one price, given the others. Returns whether it had to change."""
        users, supply, cap = self._users[link], self._supplies[link].rate, float(self._caps[link])
        price, prices[link] = prices[link], 0.0
        rests = [user.path_price(prices) for user in users]

        def excess(p: float) -> float:
            total = sum(
                user.rate(max(rest, p) if user.maximum else rest + p)
                for user, rest in zip(users, rests, strict=True)
            )
            offered = supply(p)
            return (total - offered) / max(total, offered, 1e-300)

        if excess(0) <= TOLERANCE:
            return price > 0
        if abs(value := excess(price)) <= TOLERANCE or (price == cap and value > 0):
            prices[link] = price
            return False
        low = high = price or 1.0
        while low > _LOWEST and excess(low) <= TOLERANCE / 2:
            low /= 8
        while high < cap and excess(high) > TOLERANCE / 2:
            high *= 8
        if excess(cap if high >= cap else high) > TOLERANCE / 2:
            prices[link] = cap
        else:
            low = low if low > _LOWEST else 0.0
            prices[link] = brentq(
                lambda p: excess(p) - TOLERANCE / 2, low, high, xtol=1e-300, maxiter=500
            )
        # Where demand jumps, no price is exact and the root is the best there is.
        return not math.isclose(prices[link], price, rel_tol=1e-13)

    def _excess(self, prices: Vector) -> Vector:
        listed = prices.tolist()
        excess = [-supply.rate(p) for supply, p in zip(self._supplies, listed, strict=True)]
        for demand in self._demands:
            rate = demand.rate(demand.path_price(listed))
            for link in demand.links:
                excess[link] += rate
        return np.array(excess)

    def newton(self, prices: Vector) -> Vector:
        free = np.flatnonzero((prices > 0) & (prices < self._caps))
        if len(free) < 2:
            return prices
        row = {int(link): index for index, link in enumerate(free)}
        listed, hessian = prices.tolist(), np.zeros((len(free), len(free)))
        for demand in self._demands:
            if rows := [row[link] for link in demand.links if link in row]:
                hessian[np.ix_(rows, rows)] -= slope(demand.rate, demand.path_price(listed))
        hessian += np.diag([slope(self._supplies[link].rate, listed[link]) for link in row])
        # Links that carry the same flows make it singular; the step then runs to a bound.
        scale = np.sqrt(np.diag(hessian) + 1e-12 / prices[free])
        damped = hessian / np.outer(scale, scale) + 1e-9 * np.eye(len(free))
        step = np.zeros_like(prices)
        step[free] = np.linalg.solve(damped, self._excess(prices)[free] / scale) / scale

        moving = step != 0
        bounds = np.where(step < 0, -prices, self._caps - prices)
        longest = float(np.min(bounds[moving] / step[moving], initial=1.0))

        def moved(length: float) -> Vector:
            return np.clip(prices + length * step, 0, self._caps)

        def gain(length: float) -> float:
            return float(self._excess(moved(length)) @ step)

        if gain(longest) >= 0:
            return moved(longest)
        return moved(brentq(gain, 0, longest, xtol=longest * 1e-4)) if gain(0) > 0 else prices


def slope(function: Callable[[float], float], at: float) -> float:
    return (function(at * (1 + 1e-6)) - function(at * (1 - 1e-6))) / (2e-6 * at)
