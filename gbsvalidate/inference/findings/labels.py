"""Slips in the files: columns in the wrong order, or a transfer matrix the wrong way round.

Each candidate is another prediction for the means and pairs. It is reported when it removes most
of the misfit, and significantly so.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gbsvalidate.inference.distance import block_variance, threshold
from gbsvalidate.inference.findings.clues import Clues, robust_spread
from gbsvalidate.inference.schema import Finding
from gbsvalidate.theory.light import Light

_LEAST_SHARE_REMOVED = 0.7
_SWAPS_TRIED = 4
_MOST_SLIPS = 6
_MOST_MODES_FOR_ALL_SHIFTS = 32


@dataclass(frozen=True, eq=False)
class _Candidate:
    kind: str
    modes: list[int]
    message: str
    light: Light


def mislabelling(clues: Clues, chance: float) -> tuple[list[Finding], Clues]:
    """The slips, and the clues with the model set right, so that no other fault is blamed."""
    findings: list[Finding] = []
    modes = clues.light.modes
    limit = threshold(chance / (modes * (modes + 1) / 2 + 2))
    while len(findings) < _MOST_SLIPS:
        misfit = _Misfit(clues)
        tried = [*misfit.likely_swaps(), *(() if findings else _wholesale(clues, misfit))]
        scores = [(*misfit.gain(own), own) for own in tried]
        if not (passed := [score for score in scores if score[1] > limit]):
            break
        _, sigma, best = max(passed, key=lambda score: score[0])
        findings.append(
            Finding(kind=best.kind, modes=best.modes, message=best.message, sigma=sigma)
        )
        clues = replace(clues, light=best.light)
    return findings, clues


def _wholesale(clues: Clues, misfit: "_Misfit") -> Iterator[_Candidate]:
    every = np.arange(clues.light.modes)
    if (transposed := clues.transposed()) is not None:
        message = (
            "The transposed transfer matrix fits far better than the one given. "
            "Change `transfer_layout` in run.toml."
        )
        yield _Candidate("transposed-transfer", [], message, transposed)
    if len(every) < 3:
        return
    message = "The columns are in reverse order: reversing them fits far better."
    yield _Candidate("swapped-modes", every.tolist(), message, clues.light.reduced(every[::-1]))
    for shift in misfit.likely_shifts():
        message = (
            f"The columns are shifted: column {shift} holds mode 0, and so on round the end. "
            "Shifting them back fits far better."
        )
        shifted = clues.light.reduced(np.roll(every, shift))
        yield _Candidate("swapped-modes", every.tolist(), message, shifted)


class _Misfit:
    """Weighted misses of the means and pairs, after taking out the common loss."""

    def __init__(self, clues: Clues) -> None:
        self._clues, self._variances = clues, clues.variances()
        self._means, self._pairs = self._predict(clues.light)
        self._mean_noise = np.maximum(
            self._variances / clues.means.shots, block_variance(clues.means.influence)
        )
        if pairs := clues.pairs:
            gaussian = self._variances[pairs.tuples].prod(axis=1) / pairs.shots
            self._pair_weights = 1 / (gaussian + self._pairs**2 / pairs.shots + pairs.one_event**2)

    def _predict(self, light: Light) -> tuple[np.ndarray, np.ndarray]:
        clues = self._clues
        means = light.means(clicks=clues.clicks)
        common = np.median(clues.means.value) / max(np.median(means), 1e-300) or 1.0
        common = min(common, 1e3)
        if clues.pairs is None:
            return common * means, np.empty(0)
        pairs = light.compared_cumulants(clues.pairs.tuples.astype(np.int64), clicks=clues.clicks)
        return common * means, common**2 * pairs

    def _mean_weights(self, predicted: np.ndarray) -> np.ndarray:
        """Real detectors scatter about their calibration, by far more than the shot noise."""
        measured = self._clues.means.value
        scatter = robust_spread((measured - predicted) / np.maximum(measured + predicted, 1e-300))
        return 1 / (self._mean_noise + (scatter * (measured + predicted)) ** 2)

    def likely_shifts(self) -> list[int]:
        measured, count = self._clues.means.value, len(self._means)
        if count <= _MOST_MODES_FOR_ALL_SHIFTS:
            return list(range(1, count))
        overlaps = [measured @ np.roll(self._means, shift) for shift in range(1, count)]
        return sorted({1, count - 1, 1 + int(np.argmax(overlaps))})

    def likely_swaps(self) -> Iterator[_Candidate]:
        """The best by cost[i, j], the misfit of column i if it held mode j."""
        clues, count = self._clues, len(self._means)
        if clues.pairs is None:  # two means alone are too easily off by chance
            return
        weights, measured, predicted = np.zeros((3, count, count))
        first, second = clues.pairs.tuples.T
        predicted[first, second] = predicted[second, first] = self._pairs
        measured[first, second] = measured[second, first] = clues.pairs.value
        weights[first, second] = weights[second, first] = self._pair_weights * (first != second)
        own = predicted.diagonal().copy()
        np.fill_diagonal(predicted, 0)
        cost = weights @ predicted**2 - 2 * (weights * measured) @ predicted
        cost += weights * (predicted**2 - 2 * measured * predicted)  # their own pair stays as it is
        cost += (
            self._mean_weights(self._means)[:, None]
            * (clues.means.value[:, None] - self._means) ** 2
        )
        cost += (
            own.any()
            * clues.means.shots
            * ((measured.diagonal()[:, None] - own) / self._variances[:, None]) ** 2
            / 4
        )
        gains = np.triu(cost.diagonal() + cost.diagonal()[:, None] - cost - cost.T, 1).ravel()
        best = np.argpartition(-gains, min(_SWAPS_TRIED, len(gains) - 1))[:_SWAPS_TRIED]
        for i, j in (divmod(int(place), count) for place in sorted(best) if gains[place] > 0):
            order = np.arange(count)
            order[[i, j]] = j, i
            message = f"Columns {i} and {j} are exchanged: swapping them back fits far better."
            yield _Candidate("swapped-modes", [i, j], message, clues.light.reduced(order))

    def gain(self, candidate: _Candidate) -> tuple[float, float]:
        """The fall in the misfit and its significance, which is 0 unless most of the misfit goes."""
        clues, (means, pairs) = self._clues, self._predict(candidate.light)
        weights = self._mean_weights(means)
        parts = [_gain(clues.means.value, self._means, means, weights, 1 / weights)]
        if clues.pairs is not None:
            weights, seen = self._pair_weights, block_variance(clues.pairs.influence)
            noise = np.maximum(1 / weights, seen)
            parts.append(_gain(clues.pairs.value, self._pairs, pairs, weights, noise))
            pulls = 2 * (weights * (pairs - self._pairs)) @ clues.pairs.influence
            parts[1][2] = max(parts[1][2], block_variance(pulls))
        gain, separation, variance = np.sum(parts, axis=0)
        # If the candidate is right, the gain is the whole separation; if neither is, about 0.
        convincing = all(
            own_gain > _LEAST_SHARE_REMOVED * own_separation - 3 * np.sqrt(own_variance) - 1e-9
            for own_gain, own_separation, own_variance in parts
        )
        if not (convincing and gain > _LEAST_SHARE_REMOVED * separation > 0):
            return 0.0, 0.0
        return float(gain), float((gain + separation) / np.sqrt(variance) / 2)


def _gain(
    measured: np.ndarray, old: np.ndarray, new: np.ndarray, weights: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The fall in the misfit, the squared distance between the predictions, the fall's variance."""
    step = weights * (new - old)
    return np.array([step @ (2 * measured - new - old), step @ (new - old), 4 * step**2 @ noise])
