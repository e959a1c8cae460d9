"""How a source turns a path price into a rate. A new rule is a small class and a row.

Rates here are multiples of the network's rate unit. The controller keeps them within [m, M].
"""

import math
from dataclasses import dataclass

from protocol.errors import BadInput
from protocol.parsing.choices import name_in
from protocol.schemes.utilities import UTILITIES, Log, Utility


@dataclass(frozen=True)
class Rule:
    def check(self, utility: Utility) -> None:
        """Raise `BadInput` if the rule cannot work with the utility."""
        raise NotImplementedError

    def rate_at(self, q: float, utility: Utility, weight: float) -> float:
        """The rate that the rule settles on at a path price above zero."""
        raise NotImplementedError

    def price_at(self, x: float, utility: Utility, weight: float) -> float:
        """The inverse of `rate_at`."""
        raise NotImplementedError

    def step(self, x: float, q: float, utility: Utility, weight: float, intervals: float) -> float:
        """The rate after `x`, a part of an interval later."""
        return self.rate_at(q, utility, weight)


@dataclass(frozen=True)
class DemandRule(Rule):
    """Buy until the marginal utility equals the price: Low and Lapsley's (6)."""

    def check(self, utility: Utility) -> None:
        if not utility.concave:
            raise BadInput(
                f"utility {name_in(UTILITIES, utility)} is not strictly concave,"
                " as rule demand needs; use rule fair"
            )

    def rate_at(self, q: float, utility: Utility, weight: float) -> float:
        return utility.demand(q / weight)

    def price_at(self, x: float, utility: Utility, weight: float) -> float:
        return weight * utility.marginal(x)


@dataclass(frozen=True)
class Kelly(DemandRule):
    """Spend `weight` an interval: the source half of Kelly's primal, Low and Lapsley's (10)."""

    gain: float = 0.1

    def check(self, utility: Utility) -> None:
        if type(utility) is not Log:
            raise BadInput("rule kelly implies utility log; for another utility use rule demand")

    def step(self, x: float, q: float, utility: Utility, weight: float, intervals: float) -> float:
        return x + intervals * self.gain * (weight - x * q)


@dataclass(frozen=True)
class Fair(Rule):
    """Reach a utility of one over the price: Wang, Palaniswami and Low's (14)."""

    def check(self, utility: Utility) -> None:
        if not utility.value(1e30) > 0:
            raise BadInput(
                f"utility {name_in(UTILITIES, utility)} is never positive,"
                " as the fair rules need; use rule demand"
            )

    def rate_at(self, q: float, utility: Utility, weight: float) -> float:
        return utility.inverse(1 / (q * weight))

    def price_at(self, x: float, utility: Utility, weight: float) -> float:
        worth = weight * utility.value(x)
        return 1 / worth if worth > 0 else math.inf


@dataclass(frozen=True)
class FairSmooth(Fair):
    """Climb gently towards the fair rate: Wang, Palaniswami and Low's (23)."""

    gain: float = 0.05

    def step(self, x: float, q: float, utility: Utility, weight: float, intervals: float) -> float:
        # Where U is zero the formula's step is infinite; the price limit makes that "go to M".
        return x + intervals * self.gain * (min(self.price_at(x, utility, weight), 1e30) - q)


RULES: dict[str, type[Rule]] = {
    "demand": DemandRule,
    "fair": Fair,
    "fair-smooth": FairSmooth,
    "kelly": Kelly,
}
