"""A test that no classical light can pass, whatever the optics.

In classical light the counts are conditionally independent given random intensities, so the matrix
C of their covariances less the shot noise is itself a covariance: tr(UC) ≥ 0 for every U ⪰ 0. The
model chooses U, as the negative part of its own C. This is the Cauchy–Schwarz test for many modes.
"""

from dataclasses import dataclass

import numpy as np

from gbsvalidate.inference.families.family import Family
from gbsvalidate.inference.families.statistic import Statistic


@dataclass(frozen=True, eq=False)
class Witness:
    statistic: Statistic | None
    """−tr(UC)."""
    obstacle: str | None = None
    restored: float = 0.0
    """Its value if the detectors' own variances were no lower than the model's. Saturation and
    dead time lower them."""
    modes: frozenset[int] = frozenset()
    """Those on which it rests."""


def witness_of(squeezed: Family) -> Witness:
    data, tangent = squeezed.data, squeezed.tangent
    if (terms := data.detector.witness_terms(tangent.light)) is None:
        return Witness(None, f"{data.detector.description.rstrip(',')} cannot show it")
    first, second = data.pairs.T
    diagonal = first == second
    if data.summing is not None or not diagonal.any() or diagonal.all():
        return Witness(None, "it needs the variances and covariances of single modes")
    of_cumulant, of_squared_mean = np.where(diagonal, terms[0], 1), diagonal * terms[1]
    predicted = of_cumulant * tangent.pairs + of_squared_mean * tangent.means[first] ** 2
    spreads = np.sqrt(np.maximum(data.detector.variances_at(tangent.light, tangent.means), 1e-100))
    scale = 1 / spreads[data.pairs].prod(axis=1)
    weights = -_negative_part(data.pairs, predicted * scale) * scale
    if not weights.any():
        return Witness(None, "the calibrated light does not break the classical inequality")

    means = np.zeros(len(spreads))
    means[data.means.tuples[:, 0]] = data.means.value
    coefficients = weights * of_cumulant / data.scale
    on_means = np.bincount(first, 2 * weights * of_squared_mean * means[first], len(means))
    influence = (
        coefficients @ data.influence + on_means[data.means.tuples[:, 0]] @ data.means.influence
    )
    terms_of_value = coefficients * data.value + weights * of_squared_mean * means[first] ** 2
    statistic = Statistic(
        value=float(terms_of_value.sum()),
        expected=float(weights @ predicted),
        sampling_variance=data.variance(coefficients, influence),
        systematic_variance=0.0,
        lasting=False,
        coefficients=coefficients,
        on_means=on_means,
    )
    deficit = np.sum((terms_of_value - weights * predicted)[diagonal])
    support = first[
        diagonal & (np.abs(weights / scale) > 0.05 * np.abs(weights / scale)[diagonal].max())
    ]
    return Witness(statistic, None, statistic.value - max(0, deficit), frozenset(support.tolist()))


def _negative_part(pairs: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weights on `pairs` whose product with their values is tr(UC), for U = max(−C, 0).

    Where not every pair was measured, U is the sum of those of the 2 × 2 blocks that were.
    """
    modes, places = np.unique(pairs, return_inverse=True)
    first, second = places.reshape(pairs.shape).T
    floor = 1e-7 * np.abs(values).max()

    def of_matrices(matrices: np.ndarray) -> np.ndarray:
        eigenvalues, axes = np.linalg.eigh(matrices)
        return (axes * np.where(eigenvalues < -floor, -eigenvalues, 0)[..., None, :]) @ axes.mT

    if len(pairs) == len(modes) * (len(modes) + 1) // 2:
        matrix = np.empty((len(modes), len(modes)))
        matrix[first, second] = matrix[second, first] = values
        return of_matrices(matrix)[first, second] * np.where(first == second, 1, 2)
    variance_row = np.full(len(modes), -1)
    variance_row[first[first == second]] = np.flatnonzero(first == second)
    cross = np.flatnonzero(
        (first != second) & (variance_row[first] >= 0) & (variance_row[second] >= 0)
    )
    rows = np.array([[variance_row[first[cross]], cross], [cross, variance_row[second[cross]]]]).T
    return np.bincount(rows.ravel(), of_matrices(values[rows]).ravel(), len(pairs))
