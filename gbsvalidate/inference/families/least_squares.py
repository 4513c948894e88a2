"""Fitting the nuisances, and deciding from the model which of them a layout can separate."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gbsvalidate.inference.families.family import Family, Nuisance

# A nuisance that leaves less of the squared gap between two hypotheses is confounded with it.
LEAST_SHARE = 0.01
_NOISE = {Nuisance.SOURCE_NOISE, Nuisance.UNEVEN_NOISE}  # fitted together, or not at all


def orthonormal_basis(vectors: Sequence[np.ndarray], length: int) -> np.ndarray:
    """Columns that span `vectors`, but for differences that may be rounding."""
    if not (
        units := [vector / size for vector in vectors if (size := np.linalg.norm(vector)) > 1e-150]
    ):
        return np.empty((length, 0))
    basis, sizes, _ = np.linalg.svd(np.transpose(units), full_matrices=False)
    return basis[:, sizes > 1e-6]


def orthogonal_part(vector: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return vector - basis @ (basis.T @ vector)


def separable(ours: Family, theirs: Family, *, least_for_jitter: float) -> list[Nuisance]:
    """The nuisances that can be fitted in turn without letting either family reach the other."""
    gap, kept = ours.predicted - theirs.predicted, list[Nuisance]()

    def left_by(family: Family, free: list[Nuisance]) -> float:
        basis = orthonormal_basis([family.directions[nuisance] for nuisance in free], len(gap))
        return float(np.sum(orthogonal_part(gap, basis) ** 2))

    for nuisance in theirs.directions:
        least = least_for_jitter if nuisance is Nuisance.JITTER else LEAST_SHARE
        if (
            min(left_by(family, [*kept, nuisance]) for family in (ours, theirs))
            >= least * gap @ gap
        ):
            kept.append(nuisance)
    if Nuisance.UNEVEN_NOISE in theirs.directions and not set(kept) >= _NOISE:
        return [nuisance for nuisance in kept if nuisance not in _NOISE]
    return kept


@dataclass(frozen=True, eq=False)
class NuisanceFit:
    family: Family
    values: dict[Nuisance, float]
    residual: np.ndarray
    basis: np.ndarray
    """Spans the directions that were free at the optimum."""


def fit_nuisances(
    family: Family, residual: np.ndarray, free: Sequence[Nuisance], most_jitter: float = 0
) -> NuisanceFit:
    """Least squares with `free` nuisances of either sign. Else the jitter is at most `most_jitter`.

    A negative variance is unphysical, but a real machine has unmodelled effects of that sign, such
    as spectral impurity, which must not count for or against any hypothesis.
    """
    values: dict[Nuisance, float] = {}
    if Nuisance.JITTER not in free and most_jitter:
        unbounded = fit_nuisances(family, residual, [Nuisance.JITTER, *free])
        values[Nuisance.JITTER] = jitter = float(
            np.clip(unbounded.values[Nuisance.JITTER], 0, most_jitter)
        )
        if 0 < jitter < most_jitter:
            return unbounded
        residual = residual - jitter * family.directions[Nuisance.JITTER]
    directions = [family.directions[nuisance] for nuisance in free]
    basis = orthonormal_basis(directions, len(residual))
    if free:
        estimates = estimators(directions, basis) @ residual
        values |= dict(zip(free, estimates.tolist(), strict=True))
    return NuisanceFit(family, values, orthogonal_part(residual, basis), basis)


def estimators(directions: Sequence[np.ndarray], basis: np.ndarray) -> np.ndarray:
    """A row for each direction, whose product with a residual is its least-squares coefficient."""
    return np.linalg.pinv(basis.T @ np.transpose(directions)) @ basis.T
