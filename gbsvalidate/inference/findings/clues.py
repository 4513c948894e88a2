"""The means and pairs on which the diagnosis of detectors and labels rests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.measured import Measured
from gbsvalidate.theory.light import Light


@dataclass(frozen=True, eq=False)
class Clues:
    """`means` covers every mode in order. `pairs` may hold any pairs, repeated modes included."""

    light: Light
    clicks: bool
    means: Measured
    pairs: Measured | None
    transposed: Callable[[], Light | None]
    """The light of the model with Tᵀ, where there is such a model."""

    def variances(self, means: np.ndarray) -> np.ndarray:
        """Each mode's variance in one shot, from these means and the model's bunching."""
        measured = np.maximum(means, 1 / self.means.shots)
        if self.clicks:
            return measured * np.maximum(1 - measured, 1 / self.means.shots)
        modes = np.arange(self.light.modes)
        excess = self.light.factorial_cumulants(np.column_stack([modes, modes]))
        return measured + measured**2 * excess / np.maximum(self.light.means() ** 2, 1e-300)


def robust_spread(values: np.ndarray) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))
