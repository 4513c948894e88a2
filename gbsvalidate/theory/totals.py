"""Predictions for sums over groups of detectors.

Photon counts are exact, from the generating function. For clicks, orders 1 and 2 are exact sums
over pairs, and the rest comes from positive-P sampling and carries its error.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import factorial

import numpy as np

from gbsvalidate.kernels.clicks import multiply_linear_factors
from gbsvalidate.support.threads import thread_map
from gbsvalidate.theory.beams import factorial_cumulant
from gbsvalidate.theory.light import Light
from gbsvalidate.theory.series import (
    Powers,
    cumulant_series,
    factorial_from_ordinary,
    highest,
    map_patterns,
    ordinary_from_factorial,
    stirling,
)
from gbsvalidate.theory.variance import noise_from_cumulants

Groups = tuple[np.ndarray, ...]

GROUP_ORDER = 4
BATCHES = 64


@dataclass(frozen=True)
class Predicted:
    """Predicted cumulants: those that are compared, and the ordinary ones.

    A sampled prediction has `influence`, (BATCHES, tuples): each batch's pull on it, scaled so
    that it scatters like a batch's own estimate.
    """

    value: np.ndarray
    ordinary: np.ndarray
    influence: np.ndarray | None = None


def pair_covariance(light: Light, *, clicks: bool) -> np.ndarray:
    """The covariance matrix of the detectors."""
    pairs = np.column_stack(np.triu_indices(light.modes))
    matrix = np.empty((light.modes, light.modes))
    values = light.click_cumulants(pairs) if clicks else light.cumulants(pairs)
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = values
    return matrix


def photon_distribution(light: Light, length: int) -> np.ndarray:
    """P(total = n) for n < length, by the recurrence for the exponential of a power series."""
    variances, squared_means = light.spectrum()
    ratio, weights = variances / (1 + variances), squared_means / (1 + variances) ** 2
    steps = [(ratio ** (k - 1) * (ratio + k * weights)).sum() / 2 for k in range(1, length)]
    backwards = np.array(steps[::-1])
    log_scale = -(np.log1p(variances) + weights * (1 + variances)).sum() / 2
    scaled = np.zeros(length)
    scaled[0] = 1
    for n in range(1, length):
        scaled[n] = backwards[-n:] @ scaled[:n] / n
        if scaled[n] > 1e100:  # P(0) of bright light underflows
            scaled, log_scale = scaled / 1e100, log_scale + np.log(1e100)
    return np.maximum(scaled, 0) * np.exp(log_scale)


class PhotonTotals:
    """Exact cumulants of the photons in each of `groups`, and the distribution of their sum."""

    clicks = False

    def __init__(self, light: Light, groups: Groups) -> None:
        self.light, self.groups = light, groups

    @cached_property
    def _counted(self) -> Light:
        modes = np.concatenate(self.groups)
        return self.light if len(modes) == self.light.modes else self.light.reduced(modes)

    @cached_property
    def _tensors(self) -> list[np.ndarray]:
        each = [part.group_cumulants(self.groups) for part in self.light.everything]
        return [np.sum(tensors, axis=0) for tensors in zip(*each, strict=True)]

    def _factorial_series(self, groups: np.ndarray, powers: Powers) -> np.ndarray:
        series = np.zeros((*np.add(powers, 1), len(groups)))
        for index in np.ndindex(series.shape[:-1]):
            if any(index):
                series[index] = self._tensors[sum(index) - 1][tuple(np.repeat(groups.T, index, 0))]
        return series

    def predict(self, tuples: np.ndarray) -> Predicted:
        """The cumulants of tuples of group numbers, up to GROUP_ORDER."""
        value = self._tensors[tuples.shape[1] - 1][tuple(tuples.T)]
        ordinary = map_patterns(
            lambda *pattern: highest(ordinary_from_factorial(self._factorial_series(*pattern))),
            tuples,
        )
        return Predicted(value, ordinary)

    def distribution(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        """P(total = n) for n < length, and its error."""
        return photon_distribution(self._counted, length), np.zeros(length)

    def total_factorial_cumulants(self) -> np.ndarray:
        """Of orders 0 to twice GROUP_ORDER."""
        spectrum = self._counted.spectrum()
        orders = range(1, 2 * GROUP_ORDER + 1)
        return np.array([0, *(factorial_cumulant(*spectrum, order) for order in orders)])


class ClickTotals:
    """The same for clicks. Given a positive-P sample, the detectors click independently."""

    clicks = True

    def __init__(self, light: Light, groups: Groups, *, samples: int, seed: int) -> None:
        self.light, self.groups, self._samples, self._seed = light, groups, samples, seed
        self._monomials = {
            monomial: row
            for row, monomial in enumerate(
                monomial
                for order in range(GROUP_ORDER + 1)
                for monomial in combinations_with_replacement(range(len(groups)), order)
            )
        }

    @cached_property
    def _exact(self) -> tuple[np.ndarray, np.ndarray]:
        member = np.array([np.isin(np.arange(self.light.modes), group) for group in self.groups])
        covariance = pair_covariance(self.light, clicks=True)
        return member @ self.light.means(clicks=True), member @ covariance @ member.T

    def _batch(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """One batch's moments of the groups, and its distribution of the total."""
        rng = np.random.default_rng([self._seed, batch])
        intensities = self.light.intensities(rng, self._samples // BATCHES)
        chances = (1 - np.exp(-intensities)).astype(complex, copy=False)
        to_powers = stirling(GROUP_ORDER + 1, 2) * [factorial(k) for k in range(GROUP_ORDER + 1)]
        powers = [
            to_powers @ multiply_linear_factors(np.ones_like(own), own, GROUP_ORDER)
            for own in (chances[group] for group in self.groups)
        ]
        moments = np.ones(len(self._monomials))
        for monomial, row in self._monomials.items():
            if monomial:
                factors = [powers[group][monomial.count(group)] for group in sorted(set(monomial))]
                moments[row] = np.prod(factors, axis=0).mean().real
        counted = chances[np.concatenate(self.groups)]
        return moments, multiply_linear_factors(1 - counted, counted, len(counted)).mean(
            axis=1
        ).real

    @cached_property
    def _batches(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return thread_map(self._batch, range(BATCHES))

    @property
    def _moments(self) -> np.ndarray:
        """(monomials, 1 + BATCHES): of all samples, then with each batch left out."""
        batches = np.array([moments for moments, _ in self._batches])
        total = batches.sum(axis=0)
        return np.vstack([total / BATCHES, (total - batches) / (BATCHES - 1)]).T

    @property
    def _distributions(self) -> np.ndarray:
        return np.array([distribution for _, distribution in self._batches])

    def predict(self, tuples: np.ndarray) -> Predicted:
        order = tuples.shape[1]
        if order <= 2:
            value = self._exact[order - 1][tuple(tuples.T)]
            return Predicted(value, value)
        subsets = list(np.ndindex((2,) * order))
        rows = [
            [self._monomials[tuple(np.repeat(np.sort(row), subset).tolist())] for row in tuples]
            for subset in subsets
        ]
        series = self._moments[np.array(rows)].reshape(*(2,) * order, -1)
        estimates = highest(cumulant_series(series)).reshape(len(tuples), -1).T
        # Samples that are bright by chance show it in the total's mean and variance, which are
        # known exactly. Regressing on those takes out most of the error.
        controls = self._misses_of_total()
        left_out, pulls = (own[1:] - own[1:].mean(axis=0) for own in (estimates, controls))
        slopes = np.linalg.lstsq(pulls, left_out, rcond=1e-6)[0]
        value = estimates[0] - controls[0] @ slopes
        return Predicted(value, value, -(BATCHES - 1) * (left_out - pulls @ slopes))

    def _misses_of_total(self) -> np.ndarray:
        """Sampled less exact mean and variance, (1 + BATCHES, 2), as `_moments` has them."""
        groups, moments = range(len(self.groups)), self._moments
        mean = moments[[self._monomials[(g,)] for g in groups]].sum(axis=0)
        pairs = [self._monomials[min(g, h), max(g, h)] for g in groups for h in groups]
        sampled = np.column_stack([mean, moments[pairs].sum(axis=0) - mean**2])
        return sampled - [own.sum() for own in self._exact]

    def distribution(self, length: int) -> tuple[np.ndarray, np.ndarray]:
        batches = np.pad(self._distributions, ((0, 0), (0, length)))[:, :length]
        return batches.mean(axis=0), batches.std(axis=0, ddof=1) / np.sqrt(BATCHES)

    def total_factorial_cumulants(self) -> np.ndarray:
        chances = self._distributions.mean(axis=0)
        # Sampling noise in the far tail would swamp the eighth moment.
        noise = 3 * self._distributions.std(axis=0) / np.sqrt(BATCHES)
        chances = np.where(chances >= np.minimum(noise, chances.max()), chances, 0)
        totals, chances = np.arange(len(chances)), chances / chances.sum()
        mean = chances @ totals
        central = (totals - mean) ** np.arange(2 * GROUP_ORDER + 1)[:, None] @ chances
        cumulants = cumulant_series(central[:, None])
        cumulants[1] = mean
        return factorial_from_ordinary(cumulants)[:, 0]


Totals = PhotonTotals | ClickTotals


def totals_of(light: Light, groups: Groups, *, clicks: bool, shots: int, seed: int) -> Totals:
    """Predictions for `groups`. Clicks get more samples than `shots` while that stays quick."""
    if not clicks:
        return PhotonTotals(light, groups)
    affordable = min(2e9 / light.modes**2, 1e7 / light.modes / max(1, len(light.parts) / 4), 2**19)
    samples = max(2**12, min(affordable, max(2**15, 8 * shots)))
    return ClickTotals(light, groups, samples=int(samples), seed=seed)


def grouped_shot_noise(totals: Totals, tuples: np.ndarray) -> np.ndarray:
    """About the `shot_noise` of each cumulant of groups.

    The exact figure needs joint cumulants of order 8. This one has the tails of the total, shared
    out among the groups at random, and is rescaled to each group's true variance.
    """
    every = np.arange(len(totals.groups))
    means = totals.predict(every[:, None]).ordinary
    shares = means / (means.sum() or 1)
    of_total = totals.total_factorial_cumulants()
    shared_out = of_total[1] * shares + of_total[2] * shares**2
    true = totals.predict(np.column_stack([every, every])).ordinary
    rescale = np.divide(true, shared_out, out=np.ones(len(true)), where=shared_out > 0)

    def evaluate(groups: np.ndarray, powers: Powers) -> np.ndarray:
        indices = np.indices([2 * power + 1 for power in powers])
        series = of_total[indices.sum(axis=0)][..., None]
        for slot, index in enumerate(indices):
            series = series * shares[groups[:, slot]] ** index[..., None]
        return noise_from_cumulants(ordinary_from_factorial(series), powers, clicks=totals.clicks)

    noise = map_patterns(evaluate, tuples, leading=[3])
    noise[:2] *= rescale[tuples].prod(axis=1)
    return noise
