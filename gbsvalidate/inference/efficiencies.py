"""Each detector's efficiency, fitted to its measured mean."""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.measured import Measured
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.light import Light

STEP = 1e-4
"""The relative step of finite differences in an efficiency."""


@dataclass(frozen=True, eq=False)
class Efficiencies:
    """Relative to the calibration, with `gain`: the change of each mean with log efficiency."""

    value: np.ndarray
    gain: np.ndarray

    def log_influence(self, means: Measured) -> np.ndarray:
        """The influence function of each log efficiency, by the delta method."""
        influence = np.zeros((len(self.value), means.influence.shape[1]))
        gain = self.gain[means.tuples]
        influence[means.tuples[:, 0]] = means.influence / np.where(gain > 0, gain, np.inf)
        return influence


def fit_efficiencies(
    light: Light, detector: Detector, means: Measured, *, headroom: float = 1
) -> Efficiencies:
    """Newton's method, on all detectors at once. One that the model leaves unlit stays at 1.

    No efficiency exceeds `headroom` times the largest that keeps the light physical.
    """
    modes, most = means.tuples[:, 0], headroom * light.most_efficiency()
    best, gain = np.ones(light.modes), np.zeros(light.modes)
    tried, least_miss = best.copy(), np.full(light.modes, np.inf)
    for _ in range(30):
        low, high = (detector.means(light.scaled(tried * f)) for f in (1, 1 + STEP))
        miss = np.zeros(light.modes)
        miss[modes] = detector.linearised(means.value) - detector.linearised(low[modes])
        rise = (detector.linearised(high) - detector.linearised(low)) / STEP
        # The clicks of squeezed light peak, and a step past the peak is taken back by halves.
        better = (np.abs(miss) <= least_miss) & (rise >= 0)
        best[better], least_miss[better] = tried[better], np.abs(miss)[better]
        gain[better] = (high - low)[better] / STEP
        newton = best * (1 + miss / np.where(rise > 1e-15, rise, np.inf))
        tried = np.where(better, np.clip(newton, best * 1e-3, most), (best + tried) / 2)
        if np.abs(tried - best).max() < 1e-9:
            break
    return Efficiencies(best, gain)
