"""Measured against predicted, for one family and order. The sums add up over tiles of tuples."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
from scipy.stats import rankdata

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.estimate.measured import Measured
from gbsvalidate.inference.contrast import Contrast
from gbsvalidate.inference.distance import Distance, Noise, block_variance, threshold
from gbsvalidate.inference.evidence import Evidence, Key
from gbsvalidate.inference.forecast import Forecast, root_mean_square
from gbsvalidate.inference.refit import Refit
from gbsvalidate.inference.schema import Agreement
from gbsvalidate.support.threads import slices, thread_map
from gbsvalidate.theory.totals import Predicted

_ENOUGH_EVENTS = 100
# Below this, the excess may be the chance scatter of 64 blocks.
_LEAST_MEMORY = 1.4
_ROWS_AT_ONCE = 4096


class Cumulants:
    """One family and order: `add` its measured parts in turn, `close` it, then ask how they agree.

    Tests weigh each tuple by the inverse of the variance that the target predicts for it. Slope and
    deviation weigh all alike. For either, the Gram matrix of the blocks is all that is kept.
    """

    def __init__(
        self, key: Key, evidence: Evidence, forecast: Forecast, refit: Refit | None
    ) -> None:
        (self.family, self.order), self.tuples = key, evidence.tuples[key]
        self.key, self.target, self._refit = key, forecast.target, refit
        judged = refit.forecast if refit else forecast
        self.predicted: dict[str, Predicted] = judged.predicted[key]
        self.stand_in_scale = judged.stand_in_scales.get(key)
        self.approximate = "moments" in evidence.kinds and self.family != "grouped"
        self.value, self.value_error, self.ordinary, self.error = np.empty((4, len(self.tuples)))
        self.weights, self._shots = np.empty((2, len(self.tuples)))
        self._shot_variance, self._ordinary_shot_variance, self._event_rate = judged.noise[key]
        self._calibrated_variance, self._filled = forecast.noise[key][0], 0
        # Photon counts have no bound, and each order leans harder on the rare bright shots.
        self._enough_events = _ENOUGH_EVENTS * (1 if evidence.clicks else 4 ** max(0, key[1] - 2))
        self._centres = [own.value.mean() for own in self.predicted.values()]
        self._grams = np.zeros((len(self.predicted), 2, BLOCKS + 2, BLOCKS + 2))
        self._seen, self._summed_influence = np.zeros(2), np.zeros(BLOCKS)

    def add(self, measured: Measured) -> None:
        rows = slice(self._filled, self._filled + len(measured.tuples))
        self._filled, self._shots[rows] = rows.stop, measured.shots
        seen, floor = block_variance(measured.influence), measured.one_event**2
        self.value[rows], self.ordinary[rows] = measured.value, measured.ordinary
        self.value_error[rows], self.error[rows] = np.sqrt(np.maximum(seen, floor)), measured.error
        # The floor keeps one event in a tuple that should never fire from outweighing the rest.
        self.weights[rows] = 1 / (self._calibrated_variance[rows] / measured.shots + floor)
        self._seen += self.weights[rows] @ seen, seen.sum()
        self._summed_influence += measured.influence.sum(axis=0)
        pieces = slices(len(seen), _ROWS_AT_ONCE)
        self._grams += sum(thread_map(lambda own: self._gram(measured, own, rows.start), pieces))

    def excess_variance(self) -> float:
        """The variance that the blocks show, over that of independent shots of the target."""
        expected = self.weights @ (self._shot_variance / self._shots)
        return float(self._seen[0] / max(expected, 1e-300))

    def close(self, memory: float) -> None:
        """Settle the errors, given that `memory` shots in a row count as one independent shot."""
        shots = self._shots / memory
        self._variance = self._shot_variance / shots
        self.few_events = few = self._event_rate * shots < self._enough_events
        self.value_error = np.maximum(self.value_error, few * np.sqrt(self._variance))
        self.error = np.maximum(self.error, few * np.sqrt(self._ordinary_shot_variance / shots))
        self._noise = [
            Noise(seen, expected.sum(), expected @ expected)
            for seen, expected in zip(
                self._seen, (self.weights * self._variance, self._variance), strict=True
            )
        ]

    def _gram(self, measured: Measured, own: slice, start: int) -> np.ndarray:
        rows = slice(start + own.start, start + own.stop)
        grams, columns = np.empty_like(self._grams), np.empty((own.stop - own.start, BLOCKS + 2))
        roots = np.sqrt(self.weights[rows, None])
        for place, (name, predicted) in enumerate(self.predicted.items()):
            columns[:, :BLOCKS] = measured.influence[own]
            if predicted.influence is not None:
                columns[:, :BLOCKS] -= predicted.influence[:, rows].T
            if self._refit:
                columns[:, :BLOCKS] -= self._refit.influence(name, self.key, rows)
            columns[:, -2] = measured.value[own] - predicted.value[rows]
            columns[:, -1] = predicted.value[rows] - self._centres[place]
            weighted = columns * roots
            grams[place] = weighted.T @ weighted, columns.T @ columns
        return grams

    def _grams_of(self, hypothesis: str) -> np.ndarray:
        return self._grams[list(self.predicted).index(hypothesis)]

    def _distances(self, hypothesis: str) -> list[Distance]:
        """Weighted, and plain."""
        return list(map(Distance.of, self._grams_of(hypothesis), self._noise))

    def _own_scale(self, hypothesis: str) -> float | None:
        """The RMS of the predictions, unless that is next to nothing."""
        own = root_mean_square(self.predicted[hypothesis].value)
        target = root_mean_square(self.predicted[self.target].value)
        return own if self.stand_in_scale is None and own > 1e-6 * target else None

    def _squared_scale(self, hypothesis: str) -> float:
        scale = self._own_scale(hypothesis) or self.stand_in_scale or self._own_scale(self.target)
        return len(self.tuples) * (scale or 1) ** 2

    def p_value(self, allowed: float) -> float:
        """The chance of so large a miss if the target's true deviation is at most `allowed`."""
        weighted, plain = self._distances(self.target)
        beyond = plain.p_value(allowed**2 * self._squared_scale(self.target)) if allowed else 0
        return max(weighted.p_value(), beyond)

    @cached_property
    def _ranks(self) -> np.ndarray:
        return rankdata(self.value)

    def agreement(self, hypothesis: str) -> Agreement:
        predicted = self.predicted[hypothesis].value
        weighted, plain = self._distances(hypothesis)
        deviation, deviation_interval = plain.relative_to(self._squared_scale(hypothesis))
        gram = self._grams_of(hypothesis)[1]
        slope = interval = pearson = spearman = None
        varied = gram[-1, -1] > 1e-12 * (predicted @ predicted)
        if len(predicted) > 2 and varied and self._own_scale(hypothesis):
            slope = 1 + gram[-1, -2] / gram[-1, -1]
            variance = block_variance(gram[-1, :BLOCKS]) * self._noise[1].inflation
            variance += self._noise[1].missing * gram[-1, -1]
            reach = threshold(0.025) * np.sqrt(variance) / gram[-1, -1]
            interval = (slope - reach, slope + reach)
            pearson = _correlation(self.value, predicted)
            spearman = _correlation(self._ranks, rankdata(predicted))
        # The noisiest tuples are the ones that set the width of the intervals.
        few = self._variance @ self.few_events >= self._variance.sum() / 2
        return Agreement(
            family=self.family,
            order=self.order,
            hypothesis=hypothesis,
            count=len(predicted),
            slope=slope,
            slope_interval=interval,
            pearson=pearson,
            spearman=spearman,
            deviation=deviation,
            deviation_interval=deviation_interval,
            next_to_nothing=self._own_scale(hypothesis) is None,
            p_value=weighted.p_value(),
            few_events=bool(few),
            approximate=self.approximate,
        )

    def summed_miss(self) -> tuple[float, np.ndarray]:
        """The sum of measured − target, and each block's pull on it."""
        return float(np.sum(self.value - self.predicted[self.target].value)), self._summed_influence

    def differs(self, rival: str) -> bool:
        """Whether the rival's exact predictions differ from the target's."""
        own, target = self.predicted[rival], self.predicted[self.target]
        scale = np.sqrt(self._squared_scale(self.target))
        return own.influence is None and np.linalg.norm(own.value - target.value) > 1e-7 * scale

    def contrast(self, rival: str) -> Contrast:
        gap = self._grams_of(rival)[0] - self._grams_of(self.target)[0]
        apart = self.predicted[rival].value - self.predicted[self.target].value
        return Contrast(
            lead=float(
                gap[BLOCKS, BLOCKS] - np.trace(gap[:BLOCKS, :BLOCKS]) / BLOCKS / (BLOCKS - 1)
            ),
            influence=2 * gap[BLOCKS, :BLOCKS],
            inflated=2 * gap[BLOCKS, :BLOCKS] * np.sqrt(self._noise[0].inflation),
            separation=float(self.weights @ apart**2),
            least_variance=float(4 * (self.weights * apart) ** 2 @ self._variance),
        )


def _correlation(x: np.ndarray, y: np.ndarray) -> float | None:
    x, y = x - x.mean(), y - y.mean()
    size = np.linalg.norm(x) * np.linalg.norm(y)
    return float(np.clip(x @ y / size, -1, 1)) if size else None


def close_all(sets: Collection[Cumulants]) -> None:
    """Close the sets, with the correlation in time that their lowest orders show.

    Repeated or leaking shots widen every order alike. Drift widens mostly the means, so order 2
    caps the figure.
    """
    excess: dict[int, float] = {}
    for own in sets:
        excess.setdefault(own.order, own.excess_variance())
    memory = min(excess.get(1, 1), 1.5 * excess.get(2, 1))
    for own in sets:
        own.close(memory if memory > _LEAST_MEMORY else 1)
