"""Each detector's efficiency, fitted to its measured mean."""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.estimate.measured import Measured
from gbsvalidate.inference.evidence import Evidence, Key
from gbsvalidate.inference.forecast import Forecast, Predictor
from gbsvalidate.theory.light import Light
from gbsvalidate.theory.totals import Predicted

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
    fitted, modes = np.ones(light.modes), means.tuples[:, 0]
    wanted, most = _linear(means.value, clicks), light.most_efficiency()
    for _ in range(20):
        low, high = (light.scaled(fitted * f).means(clicks=clicks) for f in (1, 1 + STEP))
        rise = (_linear(high, clicks) - _linear(low, clicks))[modes] / STEP
        change = (wanted - _linear(low, clicks)[modes]) / np.where(rise > 1e-15, rise, np.inf)
        previous = fitted[modes]
        fitted[modes] = np.clip(previous * (1 + change), previous * 1e-3, most)
        if np.abs(fitted[modes] - previous).max() < 1e-9:
            break
    return Efficiencies(fitted, (high - low) / STEP)


class Refit:
    """The predictions of each hypothesis at its own fitted efficiencies, and how they scatter."""

    def __init__(self, forecast: Forecast, evidence: Evidence, means: Measured, seed: int) -> None:
        self._tuples = evidence.tuples
        self.efficiencies: dict[str, np.ndarray] = {}
        self.predictors: dict[str, Predictor] = {}
        self.predicted: dict[Key, dict[str, Predicted]] = {key: {} for key in evidence.tuples}
        self._gains: dict[tuple[str, Key], np.ndarray] = {}
        self._pulls: dict[tuple[str, bool], np.ndarray] = {}
        groups = [group for grouping in evidence.groupings for group in grouping]
        for name, predictor in forecast.predictors.items():
            fit = fit_efficiencies(predictor.light, means, clicks=evidence.clicks)
            fitted, brighter = (
                Predictor(predictor.light.scaled(fit.value * factor), evidence, seed)
                for factor in (1, 1 + STEP)
            )
            self.efficiencies[name], self.predictors[name] = fit.value, fitted
            self._pulls[name, False] = pulls = fit.log_influence(means)
            self._pulls[name, True] = np.array(
                [fit.gain[group] @ pulls[group] / (fit.gain[group].sum() or 1) for group in groups]
            )
            for key, tuples in evidence.tuples.items():
                self.predicted[key][name] = own = fitted.predict(key[0], tuples)
                self._gains[name, key] = (brighter.predict(key[0], tuples).value - own.value) / STEP

    def influence(self, hypothesis: str, key: Key, rows: slice) -> np.ndarray:
        """Each block's pull on the predictions, by way of the means.

        The modes of a tuple share its gain equally, which is exact for photon counts.
        """
        pulls = self._pulls[hypothesis, key[0] == "grouped"]
        summed = np.sum([pulls[modes] for modes in self._tuples[key][rows].T], axis=0)
        return self._gains[hypothesis, key][rows, None] * summed / key[1]
