"""Each detector's efficiency, fitted to its measured mean."""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.measured import Measured
from gbsvalidate.inference.evidence import Evidence, Key
from gbsvalidate.inference.forecast import Forecast, Predictor, make_forecast
from gbsvalidate.theory.light import Light

STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Efficiencies:
    """Relative to the calibration, with `gain`: the change of each mean with log efficiency."""

    value: np.ndarray
    gain: np.ndarray

    def log_influence(self, means: Measured) -> np.ndarray:
        influence = np.zeros((len(self.value), means.influence.shape[1]))
        gain = self.gain[means.tuples]
        influence[means.tuples[:, 0]] = means.influence / np.where(gain > 0, gain, np.inf)
        return influence


def _linear(means: np.ndarray, clicks: bool) -> np.ndarray:
    """Means on a scale that is nearly proportional to the efficiency."""
    return -np.log1p(-np.minimum(means, 1 - 1e-9)) if clicks else means


def fit_efficiencies(light: Light, means: Measured, *, clicks: bool) -> Efficiencies:
    """Newton's method, on all detectors at once. One that the model leaves unlit stays at 1."""
    modes, most = means.tuples[:, 0], light.most_efficiency()
    best, gain = np.ones(light.modes), np.zeros(light.modes)
    tried, least_miss = best.copy(), np.full(light.modes, np.inf)
    for _ in range(30):
        low, high = (light.scaled(tried * f).means(clicks=clicks) for f in (1, 1 + STEP))
        miss = np.zeros(light.modes)
        miss[modes] = _linear(means.value, clicks) - _linear(low[modes], clicks)
        rise = (_linear(high, clicks) - _linear(low, clicks)) / STEP
        # The clicks of squeezed light peak, and a step past the peak is taken back by halves.
        better = (np.abs(miss) <= least_miss) & (rise >= 0)
        best[better], least_miss[better] = tried[better], np.abs(miss)[better]
        gain[better] = (high - low)[better] / STEP
        newton = best * (1 + miss / np.where(rise > 1e-15, rise, np.inf))
        tried = np.where(better, np.clip(newton, best * 1e-3, most), (best + tried) / 2)
        if np.abs(tried - best).max() < 1e-9:
            break
    return Efficiencies(best, gain)


class Refit:
    """The forecast of each hypothesis at its own fitted efficiencies, and how it scatters."""

    def __init__(self, forecast: Forecast, evidence: Evidence, means: Measured, seed: int) -> None:
        lights = {name: own.light for name, own in forecast.predictors.items()}
        fits = {
            n: fit_efficiencies(own, means, clicks=evidence.clicks) for n, own in lights.items()
        }
        self.efficiencies = {name: fit.value for name, fit in fits.items()}
        fitted = {name: own.scaled(fits[name].value) for name, own in lights.items()}
        self.forecast, self._tuples = make_forecast(fitted, evidence, seed), evidence.tuples
        self._gains: dict[tuple[str, Key], np.ndarray] = {}
        self._pulls: dict[tuple[str, bool], np.ndarray] = {}
        groups = [group for grouping in evidence.groupings for group in grouping]
        for name, fit in fits.items():
            self._pulls[name, False] = pulls = fit.log_influence(means)
            self._pulls[name, True] = np.array(
                [fit.gain[group] @ pulls[group] / (fit.gain[group].sum() or 1) for group in groups]
            )
            brighter = Predictor(lights[name].scaled(fit.value * (1 + STEP)), evidence, seed)
            for key, tuples in evidence.tuples.items():
                rise = (
                    brighter.predict(key[0], tuples).value
                    - self.forecast.predicted[key][name].value
                )
                self._gains[name, key] = rise / STEP

    def influence(self, hypothesis: str, key: Key, rows: slice) -> np.ndarray:
        """Each block's pull on the predictions, by way of the means.

        The modes of a tuple share its gain equally, which is exact for photon counts.
        """
        pulls = self._pulls[hypothesis, key[0] == "grouped"]
        summed = np.sum([pulls[modes] for modes in self._tuples[key][rows].T], axis=0)
        return self._gains[hypothesis, key][rows, None] * summed / key[1]
