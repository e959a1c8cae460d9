"""What the papers prove about a scenario: the steps that are safe, and the weights for a target."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import msgspec

from ofc.lab.optimum import Optimum
from ofc.lab.scenario import Flow, Phase, Scenario
from protocol.errors import BadInput, unknown
from protocol.network.model import Ends
from protocol.schemes.laws.published import Gradient, Penalty
from protocol.schemes.rules import DemandRule, Fair
from protocol.schemes.utilities import Nash, Utility
from protocol.units import format_rate

FULL = 0.998  # of a link's capacity, so that targets may be rounded


class StepBound(msgspec.Struct):
    theorem: str
    bound: float
    step: float


def step_bound(scenario: Scenario) -> StepBound | None:
    """The step below which a theorem has every phase converge, if one covers the scenario."""
    # The theorems are about independent flows, each with one path.
    if scenario.groups or any(flow.spreads for flow in scenario.flows):
        return None
    laws = [scenario.network.every_link[ends].law for ends in scenario.used_links]
    bounds = [_bound(phase) for phase in scenario.phases if phase.flows]
    if None in bounds or len(set(map(type, laws))) > 1:
        return None
    bound, theorem = min(filter(None, bounds))
    return StepBound(theorem, bound, max(getattr(law, "step", 0) for law in laws))


def _bound(phase: Phase) -> tuple[float, str] | None:
    sharing = Counter(ends for flow in phase.flows for ends in flow.path)
    links = [phase.link(ends) for ends in sharing]
    law, rules = type(links[0].law), {type(flow.preferences.rule) for flow in phase.flows}
    bids = [(flow, phase.demand(flow).utility, flow.preferences.weight) for flow in phase.flows]
    size = max(len(flow.path) for flow in phase.flows) * max(sharing.values())

    if rules == {DemandRule} and all(isinstance(u, Nash) and w == 1 for _, u, w in bids):
        k = sum((u.span.high - u.span.low) ** 2 * len(flow.path) for flow, u, _ in bids)
        if law is Penalty:
            epsilon = min(getattr(link.law, "epsilon", math.inf) for link in links)
            widest = max(link.capacity_pps for link in links) / phase.network.rate_unit_pps
            k += 8 / 27 * widest / epsilon
        if k and law in (Penalty, Gradient):
            number = "III.2" if law is Penalty else "III.6"
            theorem = f"Yaiche, Mazumdar and Rosenberg's Proposition {number}"
            return 2 / (math.sqrt(len(links)) * k), theorem
    if law is not Gradient:
        return None
    if rules == {DemandRule} and not any(flow.preferences.feedback.maximum for flow in phase.flows):
        bends = (
            w * (u.marginal(x) - u.marginal(x + h)) / h for _, u, w in bids for x, h in _grid(u)
        )
        return 2 * min(bends) / size, "Low and Lapsley's Theorem 1"
    if rules == {Fair}:
        highest = max(w * u.value(u.span.high) for _, u, w in bids)
        slopes = (w * (u.value(x + h) - u.value(x)) / h for _, u, w in bids for x, h in _grid(u))
        if highest > 0:
            return 2 * min(slopes) / (highest**2 * size), "Wang, Palaniswami and Low's Theorem 1"
    return None


def _grid(utility: Utility) -> Iterator[tuple[float, float]]:
    """Points over [m, M], each with a short step that stays inside it."""
    low, high, _ = utility.span
    h = 1e-6 * high
    return (
        (low + (high - low - 2 * h) * n / 64 + h, h)
        for n in range(65)
        if high - low > 2 * h or not n
    )


def suitable_step(scenario: Scenario, optima: Sequence[Optimum]) -> float:
    """Half the inverse of the steepest slope of demand that a link sees at an optimum."""
    steepest = 0.0
    for phase, optimum in zip(scenario.phases, optima, strict=True):
        slopes = dict.fromkeys(scenario.used_links, 0.0)
        for flow in phase.served():
            demand = phase.demand(flow)
            price = max(optimum.path_prices[flow.name], demand.lowest_price)
            slope = (demand.rate_at(price) - demand.rate_at(1.001 * price)) / (0.001 * price or 1)
            for ends in flow.path:
                slopes[ends] += slope * len(flow.path) / phase.network.rate_unit_pps
        steepest = max(steepest, *slopes.values())
    return float(f"{min(max(0.5 / (steepest or 1), 1e-18), 1e18):.2g}")


def weights(scenario: Scenario, targets: Mapping[str, float]) -> dict[str, float]:
    """Weights under which the flows, running together, settle on the targets.

    This is the construction behind Low and Lapsley's Theorem 4: give each full link a price, and
    each flow the weight at which its path's price buys its target.
    """
    if scenario.groups:
        raise BadInput("Theorem 4 does not cover groups; leave the flows' `group` out")
    if any(flow.spreads for flow in scenario.flows):
        raise BadInput('Theorem 4 does not cover several paths; write routes = "cost"')
    phase = Phase(0, scenario.duration, scenario.network, scenario.flows)
    names = [flow.name for flow in phase.flows]
    for name in targets.keys() - names:
        raise unknown("flow", name, names)
    if missing := [name for name in names if name not in targets]:
        raise BadInput(f"every flow needs a target, as in {missing[0]}=1Mbit")
    full = _full_links(phase, targets)
    price, result = 0.0, {}
    for flow in phase.flows:
        target, demand = targets[flow.name], phase.demand(flow)
        crossed = len(full.intersection(flow.path))
        if not demand.low_pps <= target <= demand.high_pps:
            raise BadInput(f"no weights do: the target of {flow.name} is outside its range")
        if not crossed and target < FULL * demand.high_pps:
            raise BadInput(
                f"no weights do: {flow.name} would cross no full link, so it would speed up;"
                " raise a target until a link on its path is full, or give it a max_rate"
            )
        result[flow.name] = flow.preferences.weight
        if crossed:
            links = 1 if flow.preferences.feedback.maximum else crossed
            # Any price will do. With this one the first flow keeps its weight, and the step fits.
            price = price or demand.price_at(target) / links
            result[flow.name] = _weight_for(phase, flow, target, links * price)
    return result


def _full_links(phase: Phase, targets: Mapping[str, float]) -> set[Ends]:
    loads: dict[Ends, float] = {}
    for flow in phase.flows:
        for ends in flow.path:
            loads[ends] = loads.get(ends, 0) + targets[flow.name]
    for ends, load in loads.items():
        link = phase.link(ends)
        if FULL * load > link.capacity_pps:
            raise BadInput(
                f"no weights do: the targets on link {link.name} add up to {format_rate(load)},"
                f" above its {format_rate(link.capacity_pps)}"
            )
    return {e for e, load in loads.items() if load >= FULL * phase.link(e).capacity_pps}


def _weight_for(phase: Phase, flow: Flow, target_pps: float, path_price: float) -> float:
    """A rule's price is proportional to the weight, or to its inverse."""
    one, two = (
        phase.demand(replace(flow, preferences=replace(flow.preferences, weight=w))).price_at(
            target_pps
        )
        for w in (1, 2)
    )
    if not 0 < one < math.inf:
        raise BadInput(f"no weights do: at no price does {flow.name} choose exactly its target")
    return path_price / one if two > one else one / path_price
