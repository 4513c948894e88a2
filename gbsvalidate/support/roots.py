"""The root of a function of one variable. Importing scipy.optimize would outlast a small run."""

from collections.abc import Callable

_ROUNDING = 2**-51


def root_between(
    function: Callable[[float], float], low: float, high: float, tolerance: float = 2e-12
) -> float:
    """A zero of `function`, which differs in sign at the two ends, by Chandrupatla's method."""
    a, b = float(low), float(high)
    at_a, at_b = float(function(a)), float(function(b))
    if (at_a > 0) == (at_b > 0) and at_a and at_b:
        raise ValueError(f"the function has one sign at both {low} and {high}")
    share = 0.5
    while True:
        best, at_best = (a, at_a) if abs(at_a) < abs(at_b) else (b, at_b)
        reach = tolerance / 2 + _ROUNDING * abs(best)
        if not at_best or abs(b - a) <= 2 * reach:
            return best
        margin = reach / abs(b - a)
        new = a + min(max(share, margin), 1 - margin) * (b - a)
        at_new = float(function(new))
        if (at_new > 0) == (at_a > 0):
            c, at_c = a, at_a
        else:
            c, at_c, b, at_b = b, at_b, a, at_a
        a, at_a = new, at_new
        # Inverse quadratic interpolation where it is monotonic, and else bisection.
        place, level, share = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b), 0.5
        if level * level < place and (1 - level) * (1 - level) < 1 - place:
            share = at_a / (at_b - at_a) * at_c / (at_b - at_c)
            share += (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
