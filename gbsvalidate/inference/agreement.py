"""Measured against predicted, for one family and order. The sums add up over tiles of tuples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import rankdata

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.estimate.measured import Measured
from gbsvalidate.estimate.summaries import with_model_errors
from gbsvalidate.inference.distance import Distance, Noise, block_variance, threshold
from gbsvalidate.inference.evidence import Key
from gbsvalidate.inference.forecast import Forecast, root_mean_square
from gbsvalidate.inference.refit import Refit
from gbsvalidate.inference.schema import Agreement
from gbsvalidate.support.threads import slices, thread_map
from gbsvalidate.theory.totals import Predicted

FEW_EVENTS = 100
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Contrast:
    """How much farther the data lie from a rival than from the target, in squared distance."""

    lead: float
    influence: np.ndarray
    separation: float
    """The squared distance between the two predictions."""
    least_variance: float

    def __add__(self, other: "Contrast") -> "Contrast":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Contrast(*(mine + theirs for mine, theirs in pairs))

    def times(self, weight: float) -> "Contrast":
        scaled = (weight * part for part in (self.lead, self.influence, self.separation))
        return Contrast(*scaled, weight**2 * self.least_variance)  # type: ignore[call-arg]

    @property
    def error(self) -> float:
        return float(np.sqrt(max(block_variance(self.influence), self.least_variance, 1e-300)))

    @property
    def sigma(self) -> float:
        return self.lead / self.error


class Cumulants:
    """One family and order: `add` its measured parts in turn, then ask how they agree.

    Tests weigh each tuple by the inverse of the variance that the target predicts for it. Slope and
    deviation weigh all alike. For either, the Gram matrix of the blocks is all that is kept.
    """

    def __init__(self, key: Key, tuples: np.ndarray, forecast: Forecast, refit: Refit | None):
        self.key, (self.family, self.order), self.tuples = key, key, tuples
        self.target, self._refit = forecast.target, refit
        self.predicted: dict[str, Predicted] = (refit or forecast).predicted[key]
        self.stand_in_scale = forecast.stand_in_scales.get(key)
        self.value, self.value_error, self.ordinary, self.error = np.empty((4, len(tuples)))
        self.variance, self.weights = np.empty((2, len(tuples)))
        self.few_events = np.empty(len(tuples), bool)
        self.approximate = False
        self._shot_noise, self._filled = forecast.noise[key], 0
        self._centres = [own.value.mean() for own in self.predicted.values()]
        self._grams = np.zeros((len(self.predicted), 2, BLOCKS + 2, BLOCKS + 2))
        self._noise = [Noise(), Noise()]

    def add(self, measured: Measured, seed: int) -> Measured:
        """Take in the next part. Returns it with errors, if it had none."""
        rows = slice(self._filled, self._filled + len(measured.tuples))
        self._filled = rows.stop
        variance, ordinary_variance = self._shot_noise[:2, rows] / measured.shots
        if not measured.influence.size:
            measured = with_model_errors(
                measured, variance, ordinary_variance, [seed, self.order, len(self.family)]
            )
            self.approximate = True
        few = self._shot_noise[2, rows] * measured.shots < FEW_EVENTS
        seen, floor = block_variance(measured.influence), measured.one_event**2
        self.value[rows], self.ordinary[rows] = measured.value, measured.ordinary
        self.value_error[rows] = np.sqrt(np.max([seen, few * variance, floor], axis=0))
        self.error[rows] = np.maximum(measured.error, few * np.sqrt(ordinary_variance))
        self.few_events[rows], self.variance[rows] = few, variance
        # The floor keeps one event in a tuple that should never fire from outweighing the rest.
        self.weights[rows] = weights = 1 / (variance + floor)
        for place, weight in enumerate((weights, np.ones(len(weights)))):
            expected = weight * variance
            self._noise[place] += Noise(weight @ seen, expected.sum(), expected @ expected)
        pieces = slices(len(weights), _ROWS_AT_ONCE)
        self._grams += sum(thread_map(lambda own: self._gram(measured, own, rows.start), pieces))
        return measured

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
        low, high, middle = np.sqrt(
            np.maximum([*plain.interval(), plain.squared], 0) / self._squared_scale(hypothesis)
        )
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
        few = self.variance @ self.few_events >= self.variance.sum() / 2
        return Agreement(
            family=self.family,
            order=self.order,
            hypothesis=hypothesis,
            count=len(predicted),
            slope=slope,
            slope_interval=interval,
            pearson=pearson,
            spearman=spearman,
            deviation=middle,
            deviation_interval=(min(low, middle), max(high, middle)),
            p_value=weighted.p_value(),
            few_events=bool(few),
            approximate=self.approximate,
        )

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
            influence=2 * gap[BLOCKS, :BLOCKS] * np.sqrt(self._noise[0].inflation),
            separation=float(self.weights @ apart**2),
            least_variance=float(4 * (self.weights * apart) ** 2 @ self.variance),
        )


def _correlation(x: np.ndarray, y: np.ndarray) -> float | None:
    x, y = x - x.mean(), y - y.mean()
    size = np.linalg.norm(x) * np.linalg.norm(y)
    return float(np.clip(x @ y / size, -1, 1)) if size else None
