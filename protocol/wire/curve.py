"""A flow's demand curve, as a probe carries it: a few points joined on log-log axes."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import log

import construct as c

from protocol.wire.packet import layout

MIN_PRICE, MAX_PRICE = 1e-30, 1e30  # well inside float32, sums over a path included
MIN_RATE_PPS = 1e-6  # stands for zero, which a log axis lacks

# Dense around the current price, and with that price as a point: the equilibrium is then exact.
_ABOVE = (1.02, 1.1, 1.4, 2.5, 8.0, 64.0)
_SPREAD = (*(1 / ratio for ratio in reversed(_ABOVE)), 1.0, *_ABOVE)
POINTS = len(_SPREAD) + 2

CURVE = c.Struct("prices" / c.Float32b[POINTS], "rates" / c.Float32b[POINTS])
_CURVE = layout(CURVE)


@dataclass(frozen=True)
class Curve:
    """Prices rise and rates fall. Beyond either end the curve is flat."""

    prices: tuple[float, ...]
    rates_pps: tuple[float, ...]

    @staticmethod
    def points(price: float, lowest: float, highest: float) -> tuple[float, ...]:
        centre = min(max(price, lowest), highest)
        return (lowest, *[min(max(centre * r, lowest), highest) for r in _SPREAD], highest)

    @classmethod
    def sample(
        cls, demand: Callable[[float], float], price: float, lowest: float, highest: float
    ) -> "Curve":
        """Sample around `price` a demand that changes only between `lowest` and `highest`."""
        lowest = min(max(lowest, MIN_PRICE), MAX_PRICE)
        prices = cls.points(price, lowest, min(max(highest, lowest), MAX_PRICE))
        rates = [max(demand(point), MIN_RATE_PPS) for point in (0.0, *prices[1:])]
        return cls(prices, tuple(sorted(rates, reverse=True)))

    @classmethod
    def unpack(cls, data: bytes) -> "Curve":
        points = _CURVE.unpack(data)
        return cls(points[:POINTS], points[POINTS:])

    @cached_property
    def packed(self) -> bytes:
        return _CURVE.pack(*self.prices, *self.rates_pps)

    def at(self, price: float) -> float:
        prices, rates = self.prices, self.rates_pps
        above = bisect_right(prices, price)
        if above == 0:
            return rates[0]
        if above == POINTS:
            return rates[-1]
        left, rate = prices[above - 1], rates[above - 1]
        result: float = rate * (rates[above] / rate) ** (
            log(price / left) / log(prices[above] / left)
        )
        return result

    def is_sound(self) -> bool:
        prices, rates = self.prices, self.rates_pps
        return (
            sum(prices) + sum(rates) < 100 * MAX_PRICE  # also false for NaN
            and prices[0] > 0
            and rates[-1] > 0
            and list(prices) == sorted(prices)
            and list(rates) == sorted(rates, reverse=True)
        )
