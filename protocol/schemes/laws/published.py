"""The laws of the papers. docs/schemes.md has the references."""

import math
from dataclasses import dataclass, field

from protocol.errors import BadInput
from protocol.schemes.laws.base import Law, LinkState


@dataclass
class Gradient(Law):
    """Gradient projection on the dual: Low and Lapsley's (9), with an optional cap."""

    step: float = 0.015
    max_price: float = math.inf

    def update(self, link: LinkState, now: float) -> float:
        return min(max(link.price + self.step * (link.rate - link.capacity), 0), self.max_price)


@dataclass
class Penalty(Law):
    """Yaiche, Mazumdar and Rosenberg's A1, (III.5). The link fills as epsilon shrinks."""

    step: float = 0.015
    epsilon: float = 0.001

    def update(self, link: LinkState, now: float) -> float:
        supply = link.capacity * (link.price / (link.price + self.epsilon)) ** 2
        return link.price + self.step * (link.rate - supply)


@dataclass
class Load(Law):
    """A price without memory: the link half of Kelly's primal, Low and Lapsley's (11)."""

    epsilon: float = 10.0

    def update(self, link: LinkState, now: float) -> float:
        return max(link.rate - link.capacity + self.epsilon, 0) / self.epsilon**2


@dataclass
class Backlog(Law):
    """The queue already sums the excess rate, so a fraction of it is the gradient law's price."""

    needs_queue = True

    step: float = 0.015

    def update(self, link: LinkState, now: float) -> float:
        return self.step * link.queue


@dataclass
class Rem(Law):
    """Random early marking: matches the rate, clears the queue, and tells the price in one bit."""

    step: float = 0.001
    alpha: float = 0.1
    target: float = 0.0
    phi: float = 2.0

    def __post_init__(self) -> None:
        if not 1.000001 <= self.phi <= 1e6:
            raise BadInput("phi must be above 1, and at most 1e6")

    def update(self, link: LinkState, now: float) -> float:
        mismatch = link.rate - link.capacity + self.alpha * (link.queue - self.target)
        return max(link.price + self.step * mismatch, 0)

    @property
    def marking_base(self) -> float:
        return self.phi


@dataclass
class Newton(Law):
    """The gradient, scaled by the slope of demand that the link's own last updates showed."""

    step: float = 0.5
    epsilon: float = 0.5
    _slope: float = field(default=0.0, init=False, compare=False)
    _last: tuple[float, float] = field(default=(0.0, 0.0), init=False, compare=False)

    def update(self, link: LinkState, now: float) -> float:
        last_price, last_rate = self._last
        if link.price != last_price:
            self._slope = -(link.rate - last_rate) / (link.price - last_price)
        self._last = link.price, link.rate
        hessian = max(self.epsilon, self._slope)
        return max(link.price + self.step * (link.rate - link.capacity) / hessian, 0)
