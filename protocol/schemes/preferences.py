"""What a flow wants, and the demand function that follows from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from protocol.errors import BadInput, error_context
from protocol.parsing.choices import choose
from protocol.schemes.feedback import FEEDBACKS, Feedback, Sum
from protocol.schemes.rules import RULES, DemandRule, Rule
from protocol.schemes.utilities import Log, Span, Utility, parse_utility
from protocol.units import format_rate, parse_name, parse_number, parse_rate
from protocol.wire.curve import MAX_PRICE, MIN_PRICE, Curve

KEYS = ("utility", "weight", "min_rate", "max_rate", "rule", "feedback", "group")
LOCAL_RATE_PPS = 250_000.0  # the default maximum on a path with no link: 1 Gbit/s


@dataclass(frozen=True)
class Preferences:
    utility: Utility = field(default_factory=Log)
    weight: float = 1.0
    min_rate_pps: float = 0.0
    max_rate_pps: float | None = None  # None is the path's smallest capacity
    rule: Rule = field(default_factory=DemandRule)
    feedback: Feedback = field(default_factory=Sum)
    group: str | None = None

    def __post_init__(self) -> None:
        self.rule.check(self.utility)
        self.feedback.check(self.rule, self.utility, self.weight)
        if self.max_rate_pps is not None and self.min_rate_pps > self.max_rate_pps:
            raise BadInput(
                f"the minimum rate, {format_rate(self.min_rate_pps)},"
                f" is above the maximum, {format_rate(self.max_rate_pps)}"
            )

    def changed(
        self,
        words: Mapping[str, object],
        read: Callable[[str], str],
        spell: Callable[[str], str] = str,
    ) -> "Preferences":
        """Apply the `KEYS` among a user's words. `spell` writes a key the way the user did."""
        parsers: dict[str, tuple[str, Callable[[object], Any]]] = {
            "utility": ("utility", lambda spec: parse_utility(spec, read)),
            "weight": ("weight", parse_number),
            "min_rate": ("min_rate_pps", lambda rate: parse_rate(rate, zero=True)),
            "max_rate": ("max_rate_pps", parse_rate),
            "rule": ("rule", lambda spec: choose("rule", RULES, spec)),
            "feedback": ("feedback", lambda spec: choose("feedback", FEEDBACKS, spec)),
            "group": ("group", parse_name),
        }
        changes = {}
        for key, (attribute, parse) in parsers.items():
            if words.get(key) is not None:
                with error_context(spell(key)):
                    changes[attribute] = parse(words[key])
        return replace(self, **changes)


class Demand:
    """Preferences on a particular path. It speaks packets per second, the rule rate units."""

    def __init__(self, preferences: Preferences, capacity_pps: float, unit_pps: float) -> None:
        self.low_pps = preferences.min_rate_pps
        self.high_pps = max(preferences.max_rate_pps or capacity_pps, self.low_pps)
        span = Span(self.low_pps / unit_pps, self.high_pps / unit_pps, unit_pps)
        self.utility = replace(preferences.utility, span=span)
        self._rule, self._weight, self._unit = preferences.rule, preferences.weight, unit_pps

        # The prices between which demand changes. A hair inside [m, M], as U' may be 0 or infinite
        # at the ends.
        spread = self.high_pps - self.low_pps
        self.lowest_price = self.price_at(self.high_pps - 1e-6 * spread)
        self.highest_price = self.price_at(self.low_pps + min(1e-3 * spread, 0.01))
        if spread and not MIN_PRICE < self.price_at(self.high_pps - 0.1 * spread) < MAX_PRICE:
            raise BadInput(
                "this utility and weight need prices outside 1e-30 to 1e30;"
                " bring the weight nearer to 1, or the network's rate_unit nearer to the rates"
            )

    def _within(self, x: float) -> float:
        rate, low, high = x * self._unit, self.low_pps, self.high_pps
        return low if rate < low else high if rate > high else rate

    def rate_at(self, price: float) -> float:
        return self._within(self._rule.rate_at(max(price, 1e-60), self.utility, self._weight))

    def price_at(self, rate_pps: float) -> float:
        return self._rule.price_at(rate_pps / self._unit, self.utility, self._weight)

    def step(self, rate_pps: float, price: float, intervals: float) -> float:
        x, q = rate_pps / self._unit, max(price, 1e-60)
        return self._within(self._rule.step(x, q, self.utility, self._weight, intervals))

    def curve(self, price: float) -> Curve:
        return Curve.sample(self.rate_at, price, self.lowest_price, self.highest_price)
