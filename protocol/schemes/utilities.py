"""What a rate is worth to a flow. A new utility is a small class and a row.

Rates here are multiples of the network's rate unit. The flow's weight is applied by its rule.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

from protocol.errors import BadInput, error_context
from protocol.parsing.choices import choose
from protocol.parsing.spreadsheet import parse_points
from protocol.units import parse_text


class Span(NamedTuple):
    """A flow's range [m, M] in rate units, and the size of that unit."""

    low: float
    high: float
    unit_pps: float


@dataclass(frozen=True)
class Utility:
    """Every utility has `value` and `inverse`. A strictly concave one has the other two."""

    concave: ClassVar[bool] = True

    span: Span = field(default=Span(0, math.inf, 1), kw_only=True)

    def value(self, x: float) -> float:
        """U(x)."""
        raise NotImplementedError

    def inverse(self, u: float) -> float:
        """The least rate that is worth `u`."""
        raise NotImplementedError

    def marginal(self, x: float) -> float:
        """U'(x)."""
        raise NotImplementedError

    def demand(self, q: float) -> float:
        """The rate at which U' is `q`."""
        raise NotImplementedError


def _exp(power: float) -> float:
    return math.exp(min(power, 700))


@dataclass(frozen=True)
class Log(Utility):
    """log(x - shift). With no shift it gives proportional fairness."""

    @property
    def shift(self) -> float:
        return 0.0

    def value(self, x: float) -> float:
        return math.log(x - self.shift) if x > self.shift else -math.inf

    def inverse(self, u: float) -> float:
        return self.shift + _exp(u)

    def marginal(self, x: float) -> float:
        return 1 / (x - self.shift) if x > self.shift else math.inf

    def demand(self, q: float) -> float:
        return self.shift + 1 / q


@dataclass(frozen=True)
class Log1p(Log):
    """log(1 + x), as in the 1999 experiments."""

    @property
    def shift(self) -> float:
        return -1.0


@dataclass(frozen=True)
class Nash(Log):
    """log(x - m): flows share equally what is left above their minimums."""

    @property
    def shift(self) -> float:
        return self.span.low


@dataclass(frozen=True)
class Quadratic(Utility):
    """-(M - x)^2 / 2. It is never positive, so no rule inverts it."""

    def value(self, x: float) -> float:
        return -((self.span.high - x) ** 2) / 2

    def marginal(self, x: float) -> float:
        return self.span.high - x

    def demand(self, q: float) -> float:
        return self.span.high - q


@dataclass(frozen=True)
class Alpha(Utility):
    """x^(1 - a) / (1 - a). It nears max-min fairness as `a` grows."""

    a: float = 2.0

    def __post_init__(self) -> None:
        if self.a == 1:
            raise BadInput("alpha with a=1 is the utility log; use that")
        if not 0.05 <= self.a <= 20:
            raise BadInput("a must be from 0.05 to 20")

    def value(self, x: float) -> float:
        return _power(x, 1 - self.a) / (1 - self.a)

    def inverse(self, u: float) -> float:
        return _power(u * (1 - self.a), 1 / (1 - self.a))

    def marginal(self, x: float) -> float:
        return _power(x, -self.a)

    def demand(self, q: float) -> float:
        return _power(q, -1 / self.a)


def _power(base: float, exponent: float) -> float:
    return _exp(exponent * math.log(max(base, 1e-300)))


@dataclass(frozen=True)
class Linear(Utility):
    concave = False

    def value(self, x: float) -> float:
        return x

    def inverse(self, u: float) -> float:
        return u


@dataclass(frozen=True)
class Sigmoid(Utility):
    """1 / (1 + e^(-slope (x - center))): a real-time stream, useless below some rate."""

    concave = False

    center: float = 5.0
    slope: float = 2.0

    def value(self, x: float) -> float:
        return 1 / (1 + _exp(-self.slope * (x - self.center)))

    def inverse(self, u: float) -> float:
        return self.center + math.log(u / (1 - u)) / self.slope if u < 1 else math.inf


@dataclass(frozen=True)
class Table(Utility):
    """Measured points joined by straight lines, from a rate of zero. Flat after the last."""

    concave = False

    rates_pps: tuple[float, ...] = field(default=(), kw_only=True)
    values: tuple[float, ...] = field(default=(), kw_only=True)

    def value(self, x: float) -> float:
        rate = x * self.span.unit_pps
        return _interpolate(rate, self.rates_pps, self.values, bisect_right(self.rates_pps, rate))

    def inverse(self, u: float) -> float:
        u = min(u, self.values[-1])
        rate = _interpolate(u, self.values, self.rates_pps, bisect_left(self.values, u))
        return rate / self.span.unit_pps


def _interpolate(x: float, xs: tuple[float, ...], ys: tuple[float, ...], above: int) -> float:
    if above in (0, len(xs)):
        return ys[-1 if above else 0]
    share = (x - xs[above - 1]) / (xs[above] - xs[above - 1])
    return ys[above - 1] + share * (ys[above] - ys[above - 1])


UTILITIES: dict[str, type[Utility]] = {
    "log": Log,
    "log1p": Log1p,
    "quadratic": Quadratic,
    "nash": Nash,
    "alpha": Alpha,
    "linear": Linear,
    "sigmoid": Sigmoid,
    "table": Table,
}


def parse_utility(spec: object, read: Callable[[str], str]) -> Utility:
    """`read` gives the text of the file in `table:FILE`."""
    name, _, path = (part.strip() for part in parse_text(spec).partition(":"))
    if name.lower() != "table":
        return choose("utility", UTILITIES, spec)
    if not path:
        raise BadInput("a table needs its file: write table:FILE")
    text = read(path)
    with error_context(path):
        rates, values = parse_points(text)
    return Table(rates_pps=rates, values=values)
