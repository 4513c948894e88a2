"""Whether shots were selected by their total, told from the totals alone."""

import numpy as np

# No shots where this many are due has a chance of 10⁻⁵.
_DUE = 12
# Real tails bend down. A Poisson law's ratio of neighbours halves at most from one to the next.
_BEND = 0.25
_NARROWEST = 0.4


def looks_selected(shots_by_total: np.ndarray, most: int, least_fano_factor: float) -> bool:
    """Whether the histogram of totals ends in a cliff, or is far too narrow for any hypothesis.

    `most` is the largest total that the detectors can count.
    """
    seen = np.flatnonzero(shots_by_total)
    low, high, shots = seen[0], seen[-1], shots_by_total[seen]
    mean = np.average(seen, weights=shots)
    variance = np.average((seen - mean) ** 2, weights=shots)
    if variance < _NARROWEST * least_fano_factor * mean:
        return True
    padded = np.pad(shots_by_total, 2)
    # Two neighbours, since pairs of photons make even totals the likelier.
    edges = [(padded[low + 2], padded[low + 3 : low + 5])] * bool(low > 0)
    edges += [(padded[high + 2], padded[high : high + 2])] * bool(high < most)
    return any(_BEND * edge * edge / max(edge, *inner) > _DUE for edge, inner in edges)
