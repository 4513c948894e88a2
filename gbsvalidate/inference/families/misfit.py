"""The error that a wrong calibration adds, judged by the misfit that no hypothesis explains.

This is a random-effects model. Each kind of error is an ensemble of changes to the entries, scaled
until it would leave the residual that is seen beyond the sampling noise. What that ensemble does to
a statistic is its systematic variance, and the kind that does most counts.

A jackknife over modes would miss the errors of a source, which all modes share, and has too few
degrees of freedom in a small machine.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.inference.efficiencies import STEP
from gbsvalidate.inference.families.family import Family, Tangent
from gbsvalidate.inference.families.least_squares import orthogonal_part, orthonormal_basis
from gbsvalidate.inference.families.second_order import SecondOrder
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.significance import critical_value
from gbsvalidate.model.calibration import Model, SourceModel
from gbsvalidate.model.hypotheses import SQUASHED
from gbsvalidate.model.perturbations import with_source_gains, with_wrong_optics

# The RMS error of an amplitude or of a source's brightness is at most this times the tolerance.
# A lower tolerance than the default lowers only what is assumed where no residual can be seen.
_LARGEST_ERROR = 1.5
_MEMBERS = (6, 32)
_STEPS_PER_KIND = 2e7


def calibration_errors(model: Model, data: SecondOrder, seed: int) -> list[np.ndarray]:
    """For each kind, (pairs, members): the change of the correlations per unit of relative error.

    They are relative to the two means, so that they hold at any efficiencies. Squashed light stands
    for all hypotheses: it is the one that an error could pass off as squeezed.
    """
    rng, tangent = np.random.default_rng([seed, 11]), Tangent.at(model.light(SQUASHED), data)
    steps = len(data.pairs) * (
        50 + (model.transfer.shape[1] if isinstance(model, SourceModel) else model.modes)
    )
    members = range(int(np.clip(_STEPS_PER_KIND / steps, *_MEMBERS)))
    kinds = [(with_wrong_optics(model, STEP, rng) for _ in members)]
    if isinstance(model, SourceModel):
        sources = len(model.squeezing)
        kinds.append(
            with_source_gains(model, 1 + STEP * rng.standard_normal(sources)) for _ in members
        )
    size = STEP * np.maximum(tangent.mean_gain[data.pairs].prod(axis=1), 1e-300)
    return [
        np.transpose([tangent.change(data, [wrong.light(SQUASHED)]) / size for wrong in kind])
        for kind in kinds
    ]


@dataclass(frozen=True, eq=False)
class Misfit:
    """Ensembles of whitened changes, (entries, members), at the size that the residual implies."""

    ensembles: list[np.ndarray]
    independent: np.ndarray
    """The variance of each entry, if the errors of the entries were independent."""
    lasting: bool
    """Whether more shots would leave it as it is."""

    def variance(self, coefficients: np.ndarray) -> float:
        of_kinds = [np.mean((coefficients @ ensemble) ** 2) for ensemble in self.ensembles]
        return float(max([coefficients**2 @ self.independent, *of_kinds]))


def estimate_misfit(
    family: Family,
    explained: Sequence[np.ndarray],
    errors: Sequence[np.ndarray],
    *,
    tolerance: float,
    alpha: float,
    margin: float = 0,
) -> Misfit:
    """From the family's residual outside the `explained` directions.

    Its squared length is taken `margin` standard errors above the estimate.
    """
    data = family.data
    basis = orthonormal_basis(explained, len(data.value))
    residual = orthogonal_part(family.residual, basis)
    noise = orthogonal_part(family.residual_influence(), basis)
    gram = noise.T @ noise / (BLOCKS * (BLOCKS - 1))
    spread = np.sqrt(2 * (np.sum(gram**2) - np.sum(gram.diagonal() ** 2)))
    excess = residual @ residual - data.inflation * np.trace(gram)
    squared = max(0.0, excess + margin * spread)
    response = family.tangent.mean_gain[data.pairs].prod(axis=1)
    ensembles, unchecked = [], False
    for relative in errors:
        ensemble = data.entries(relative * response[:, None])
        overlaps = (left := orthogonal_part(ensemble, basis)).T @ left
        visible, size = overlaps.diagonal().mean(), _LARGEST_ERROR * tolerance
        if visible > 1e-6 * np.mean(np.sum(ensemble**2, axis=0)):
            estimate = np.sqrt(squared / visible) * _small_sample_factor(overlaps, alpha)
            size = min(estimate, _LARGEST_ERROR * max(tolerance, Options.tolerance))
        else:
            unchecked |= bool(np.abs(relative).max() > 1e-3)
        ensembles.append(size * ensemble)
    # Errors of the amplitudes scatter a correlation by about its own size.
    shape = family.predicted**2 + np.mean(family.predicted**2) + 1e-300
    free = shape @ (1 - np.sum(basis**2, axis=1))
    independent = shape * (squared / free if free > 1e-6 * shape.sum() else 0)
    return Misfit(ensembles, independent, unchecked or excess > 4 * spread)


def _small_sample_factor(overlaps: np.ndarray, alpha: float) -> float:
    """Student's correction for a size estimated on few degrees of freedom, after Satterthwaite."""
    apart = overlaps[~np.eye(len(overlaps), dtype=bool)]
    degrees = max(1.0, overlaps.diagonal().mean() ** 2 / max(np.mean(apart**2), 1e-300))
    return max(1.0, -special.stdtrit(degrees, alpha) / critical_value(alpha))
