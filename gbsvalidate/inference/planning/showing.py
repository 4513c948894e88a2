"""The shots at which a true run shows its correlation at one order.

`validate` regresses the measured cumulants of distinct modes on the predicted ones, and the slope
must be significant. Its error is the run's own, and at least that of independent cumulants.
"""

import numpy as np

from gbsvalidate.inference.evidence import Key
from gbsvalidate.inference.planning.rehearsal import MOST_SHOTS, Rehearsal
from gbsvalidate.inference.significance import POWER, critical_value

_MOST_SKEWNESS = 2.0  # as far as Wilson and Hilferty's quantiles hold
_TURNS = 8


def shots_to_show(rehearsal: Rehearsal, key: Key) -> float:
    predicted = rehearsal.predicted(key)
    coefficients = predicted / (rehearsal.variance(key, 1) + 1 / MOST_SHOTS)
    signal = coefficients @ predicted
    if signal < 1 / MOST_SHOTS:
        return np.inf
    spread = np.sqrt(rehearsal.variance_of({key: coefficients}, 1) / signal)
    skewness, alpha = rehearsal.skewness_of(key, coefficients), rehearsal.options.alpha
    shots = np.inf
    for _ in range(_TURNS):  # the skewness of a mean falls with its shots
        shots = _errors_needed(spread, skewness / np.sqrt(shots), alpha) ** 2 / signal
    return float(shots)


def _errors_needed(spread: float, skewness: float, alpha: float) -> float:
    """How large the slope must be, in units of the least error, for 9 runs in 10 to show it.

    In bright light a few shots hold most of the variance. The runs that lack them come out only a
    little low, and have small errors, so that half as many shots can do.
    """
    skew, normal = np.clip(skewness, 1e-6, _MOST_SKEWNESS), critical_value(1 - POWER)
    shortfall = 2 / skew * (1 - (1 - skew * normal / 6 - skew**2 / 36) ** 3)
    # The logarithm of a run's variance follows its slope, with the skewness as coefficient.
    error = 1 + max(spread - 1, 0) * np.exp(-skew * shortfall / 2)
    return critical_value(alpha) * error + shortfall * spread
