"""The target against one rival."""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.inference.significance import DEGREES, block_variance
from gbsvalidate.inference.validation.residuals import Residuals
from gbsvalidate.model.hypotheses import Hypothesis

_MOST_EXPLAINED = 0.75


@dataclass(frozen=True, eq=False)
class Lead:
    """How much farther the data lie from a rival than from the target, in squared distance.

    `lead` is linear in the measurements, so the blocks give its error: `influence` is its
    influence function, and `inflated` the same raised to the noise that the target predicts.
    `separation` is the squared distance between the two predictions, and `least_variance` what
    independent tuples give.
    """

    lead: float
    separation: float
    influence: np.ndarray
    inflated: np.ndarray
    least_variance: float

    def __add__(self, other: "Lead") -> "Lead":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Lead(*(mine + theirs for mine, theirs in pairs))

    def times(self, weight: float) -> "Lead":
        scaled = {name: weight * value for name, value in vars(self).items()}
        scaled["least_variance"] *= weight
        return Lead(**scaled)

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
        of the mean total, given with its influence function, shows that part of the noise. It is
        regressed out, as a control variate.
        """
        shift, variance = self.separation - self.lead, self.error**2
        if brightness and (of_total := block_variance(brightness[1])) > 0:
            miss, of_blocks = brightness
            slope = self.influence @ of_blocks / (BLOCKS * DEGREES * of_total)
            explained = slope**2 * of_total / max(block_variance(self.influence), 1e-300)
            shift += slope * miss
            for_the_slope = 1 + (1 + miss**2 / of_total) / DEGREES
            variance *= (1 - min(explained, _MOST_EXPLAINED)) * for_the_slope
        return float(shift / np.sqrt(variance))


def predicts_otherwise(residuals: Residuals, rival: Hypothesis) -> bool:
    """Whether the rival's exact predictions differ from the target's."""
    theirs, ours = residuals.predicted[rival], residuals.predicted[residuals.target]
    scale = np.sqrt(residuals.squared_scale(residuals.target))
    return theirs.influence is None and np.linalg.norm(theirs.value - ours.value) > 1e-7 * scale


def lead_over(rival: Hypothesis, residuals: Residuals) -> Lead:
    grams, weights, target = residuals.sums.grams, residuals.sums.weights, residuals.target
    gap = grams[rival][0] - grams[target][0]
    apart = residuals.predicted[rival].value - residuals.predicted[target].value
    return Lead(
        lead=float(gap[BLOCKS, BLOCKS] - np.trace(gap[:BLOCKS, :BLOCKS]) / BLOCKS / (BLOCKS - 1)),
        influence=2 * gap[BLOCKS, :BLOCKS],
        inflated=2 * gap[BLOCKS, :BLOCKS] * np.sqrt(residuals.weighted_noise.inflation),
        separation=float(weights @ apart**2),
        least_variance=float(4 * (weights * apart) ** 2 @ residuals.variance),
    )
