"""The target against one rival."""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.inference.distance import DEGREES, block_variance

_MOST_EXPLAINED = 0.75


@dataclass(frozen=True, eq=False)
class Contrast:
    """How much farther the data lie from a rival than from the target, in squared distance.

    `lead` is linear in the measurements, so the blocks give its error: `influence` is each one's
    pull, and `inflated` the same raised to the noise that the target predicts. `separation` is the
    squared distance between the two predictions, and `least_variance` what independent tuples give.
    """

    lead: float
    separation: float
    influence: np.ndarray
    inflated: np.ndarray
    least_variance: float

    def __add__(self, other: "Contrast") -> "Contrast":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Contrast(*(mine + theirs for mine, theirs in pairs))

    def times(self, weight: float) -> "Contrast":
        scaled = {name: weight * value for name, value in vars(self).items()}
        scaled["least_variance"] *= weight
        return Contrast(**scaled)

    @property
    def error(self) -> float:
        return float(
            np.sqrt(max(float(block_variance(self.inflated)), self.least_variance, 1e-300))
        )

    @property
    def sigma(self) -> float:
        return self.lead / self.error

    def shift(self, brightness: tuple[float, np.ndarray] | None) -> float:
        """How far the data lie from the target towards the rival, in errors.

        A run that is bright by chance also has large cumulants. If the target is exact, the miss
        of the mean total, given with its blocks' pulls, shows that part of the noise. It is
        regressed out.
        """
        shift, variance = self.separation - self.lead, self.error**2
        if brightness and (of_total := block_variance(brightness[1])) > 0:
            miss, pulls = brightness
            slope = self.influence @ pulls / (BLOCKS * DEGREES * of_total)
            explained = slope**2 * of_total / max(block_variance(self.influence), 1e-300)
            shift += slope * miss
            for_the_slope = 1 + (1 + miss**2 / of_total) / DEGREES
            variance *= (1 - min(explained, _MOST_EXPLAINED)) * for_the_slope
        return float(shift / np.sqrt(variance))
