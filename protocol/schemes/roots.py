"""Finding the price at which a demand is met."""

import math
from collections.abc import Callable

LEAST_TOLERANCE = 0.0002 / 4


def falling_root(
    function: Callable[[float], float], near: float, value: float, low: float, high: float
) -> float:
    """Where a falling function, which is about `value` at `near`, crosses zero within bounds.

    It works on a log axis, where demand is nearly straight. Each call of `function` visits every
    flow while forwarding waits, and this needs one to four as a rule.
    """
    tolerance = max(min(abs(value), 1) / 200, LEAST_TOLERANCE)
    bound, reach = (high if value > 0 else low), value
    while True:  # stride out until the root is passed
        far = min(max(near * math.exp(min(reach, 200)), low), high)
        far_value = function(far)
        if abs(far_value) < tolerance or (far == bound and far_value * value > 0):
            return far
        if far_value * value <= 0:
            break
        gained = abs(value) - abs(far_value)
        reach *= min(1.5 * abs(far_value) / gained, 8) if gained > 0 else 8
        near, value = far, far_value
    for _ in range(24):  # then close in by false position, in its Illinois form
        middle = near * (far / near) ** (value / (value - far_value))
        middle_value = function(middle)
        if abs(middle_value) < tolerance:
            break
        near, value = (far, far_value) if middle_value * far_value < 0 else (near, value / 2)
        far, far_value = middle, middle_value
    return float(middle)
