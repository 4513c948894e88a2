"""The shots at which a statistic of the verdict is significant 9 times in 10.

Its error includes the misfit, which a true run estimates from its own noise. So the power is
averaged over a few quantiles of that noise, each put through the verdict's own estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.optimize import brentq

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.inference.evidence import Key
from gbsvalidate.inference.families.contest import Contest, Treatment
from gbsvalidate.inference.families.family import Family
from gbsvalidate.inference.families.least_squares import orthogonal_part, orthonormal_basis
from gbsvalidate.inference.families.misfit import Misfit
from gbsvalidate.inference.families.second_order import SecondOrder, second_order_keys
from gbsvalidate.inference.families.statistic import Statistic
from gbsvalidate.inference.planning.rehearsal import MOST_SHOTS, Rehearsal
from gbsvalidate.inference.significance import DEGREES, POWER, block_variance, critical_value
from gbsvalidate.support.limits import MIN_SHOTS

# Stretches of the residual's distribution, by their middles and shares. Long residuals decide.
_QUANTILES, _SHARES = np.array([0.3, 0.72, 0.92]), np.array([0.6, 0.24, 0.16])
_TURNS = 5


@dataclass(frozen=True, eq=False)
class NoisyMisfit:
    """The arguments of one `Contest.misfit`, to estimate it again with noise in the data."""

    contest: Contest
    family: Family
    how: Treatment
    gaps: Sequence[np.ndarray]
    margin: float

    @cached_property
    def _residuals(self) -> np.ndarray:
        """For each quantile a residual of that length, which is about χ² (Satterthwaite)."""
        family = self.family
        explained = [*self.gaps, *(family.directions[nuisance] for nuisance in self.how.free)]
        basis = orthonormal_basis(explained, len(family.predicted))
        noise = orthogonal_part(family.residual_influence(), basis)
        gram = noise.T @ noise / (BLOCKS * DEGREES)
        second = np.sum(gram**2) - np.sum(gram.diagonal() ** 2)
        degrees = max(1, np.trace(gram) ** 2 / max(second, 1e-300))
        lengths = family.data.inflation * np.trace(gram) * special.chdtri(degrees, 1 - _QUANTILES)
        direction = noise[:, 0] / (np.linalg.norm(noise[:, 0]) or 1)
        return np.sqrt(lengths / degrees)[:, None] * direction

    def variances(self, coefficients: np.ndarray, shots: float) -> np.ndarray:
        """The systematic variance at each quantile."""
        family, data = self.family, self.family.data
        growth = np.sqrt(data.means.shots / shots)
        noisier = replace(data, influence=growth * data.influence)
        family = replace(family, efficiency_influence=growth * family.efficiency_influence)
        misfits = (
            Contest.misfit(
                self.contest,
                replace(family, data=replace(noisier, value=data.value + growth * residual)),
                self.how, self.gaps, self.margin,
            )
            for residual in self._residuals
        )  # fmt: skip
        return np.array([misfit.variance(coefficients) for misfit in misfits])


@dataclass(frozen=True, eq=False)
class RehearsedContest(Contest):
    """A contest on the expected cumulants, which notes how each misfit was estimated."""

    misfits: dict[Misfit, NoisyMisfit] = field(default_factory=dict)

    def misfit(
        self, family: Family, how: Treatment, gaps: Sequence[np.ndarray], margin: float = 0
    ) -> Misfit:
        misfit = super().misfit(family, how, gaps, margin)
        self.misfits[misfit] = NoisyMisfit(self, family, how, gaps, margin)
        return misfit


def shots_for(
    statistic: Statistic,
    misfit: NoisyMisfit | None,
    data: SecondOrder,
    rehearsal: Rehearsal,
    alpha: float,
) -> float:
    keys = second_order_keys(list(rehearsal.tuples))
    ends = np.cumsum([len(rehearsal.tuples[key]) for key in keys])
    on_pairs = dict(
        zip(keys, np.split(statistic.coefficients * data.scale, ends[:-1]), strict=True)
    )
    variance = rehearsal.variance_of({("cross", 1): statistic.on_means, **on_pairs}, 1)
    critical = critical_value(alpha)
    # A lead states its variance under the null hypothesis: midway to the rival's, which is a floor.
    influence = statistic.coefficients @ data.influence + statistic.on_means @ data.means.influence
    stated = np.clip(statistic.sampling_variance / (block_variance(influence) + 1e-300), 0.5, 1)
    lasting = statistic.lasting * statistic.systematic_variance

    def solved(reported: np.ndarray | float) -> float:
        """`reported` is shots × the variance that `validate` would state, but for what lasts."""

        def surplus(log_shots: float) -> float:
            shots = np.exp(log_shots)
            lead = statistic.expected - critical * np.sqrt(reported / shots + lasting)
            chances = special.stdtr(DEGREES, lead / np.sqrt(variance / shots + 1e-300))
            return float(np.sum(_SHARES * chances)) - POWER

        low, high = np.log([MIN_SHOTS, MOST_SHOTS])
        if surplus(high) < 0:
            return np.inf
        return MIN_SHOTS if surplus(low) > 0 else np.exp(brentq(surplus, low, high, xtol=1e-3))

    shots = solved(stated * variance)
    for _ in range(_TURNS):  # the floors and caps of the error depend on the shots
        if shots == np.inf:
            break
        floor = (2 * stated - 1) * _floor(on_pairs, rehearsal, shots)
        reported = np.full(len(_SHARES), max(stated * variance, floor))
        if misfit:
            reported += shots * (misfit.variances(statistic.coefficients, shots) - lasting).clip(0)
        before, shots = shots, solved(reported)
        if shots < 1.1 * before:
            break
    return shots


def _floor(on_pairs: dict[Key, np.ndarray], rehearsal: Rehearsal, shots: float) -> float:
    """Tuples with few events are given at least the variance of independent ones."""
    return sum(
        row**2 @ (rehearsal.predictions.few_events(key, shots) * rehearsal.variance(key, 1))
        for key, row in on_pairs.items()
    )
