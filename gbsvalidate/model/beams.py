"""Single-mode beams that share the detectors and cannot interfere with each other."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gbsvalidate.kernels import clicks
from gbsvalidate.support.threads import slices, thread_map
from gbsvalidate.theory.series import Powers
from gbsvalidate.theory.total_photons import Spectrum, factorial_cumulant


@dataclass(frozen=True, eq=False)
class Beams:
    """The same light as one `Field` per beam, at a small part of the cost.

    Detector i gets the share spread[i, b] of beam b. `variances` and `squared_means`, (beams, 2),
    are those of each beam's normally ordered quadratures.
    """

    spread: np.ndarray
    variances: np.ndarray
    squared_means: np.ndarray

    @classmethod
    def poissonian(cls, means: np.ndarray) -> Self:
        """Independent Poisson counts: one coherent beam."""
        return cls(np.array(means)[:, None].copy(), np.zeros((1, 2)), np.array([[2.0, 0.0]]))

    @property
    def modes(self) -> int:
        return len(self.spread)

    def _beam_cumulants(self, order: int) -> np.ndarray:
        return factorial_cumulant(self.variances, self.squared_means, order)

    def means(self) -> np.ndarray:
        return self.spread @ self._beam_cumulants(1)

    def is_classical(self) -> bool:
        return bool((self.variances >= 0).all())

    def scaled(self, efficiencies: np.ndarray) -> Self:
        return replace(self, spread=self.spread * efficiencies[:, None])

    def decohered(self, coherence: float) -> Self:
        photons = self.variances.mean(axis=1, keepdims=True)
        return replace(self, variances=photons + coherence * (self.variances - photons))

    def reduced(self, modes: np.ndarray) -> Self:
        return replace(self, spread=self.spread[modes])

    def factorial_series(self, modes: np.ndarray, powers: Powers) -> np.ndarray:
        series = np.zeros((*np.add(powers, 1), len(modes)))
        shares = self.spread[modes.T]
        for index in np.ndindex(series.shape[:-1]):
            if any(index):
                reach = shares[np.repeat(np.arange(len(index)), index)].prod(axis=0)
                series[index] = reach @ self._beam_cumulants(sum(index))
        return series

    def factorial_cumulants(self, tuples: np.ndarray) -> np.ndarray:
        per_beam, result = self._beam_cumulants(tuples.shape[1]), np.zeros(len(tuples))

        def fill(piece: slice) -> None:
            reach = self.spread[tuples[piece, 0]]
            for column in tuples[piece, 1:].T:
                reach *= self.spread[column]
            result[piece] = reach @ per_beam

        if per_beam.any():
            thread_map(fill, slices(len(tuples), max(1, 2**16 // len(per_beam))))
        return result

    def fold_clicks(self, modes: np.ndarray, determinant: np.ndarray, exponent: np.ndarray) -> None:
        clicks.fold_beams(
            self.spread, self.variances, self.squared_means, modes, determinant, exponent
        )

    @property
    def spectrum(self) -> Spectrum:
        detected = self.spread.sum(axis=0)[:, None]
        return (detected * self.variances).ravel(), (detected * self.squared_means).ravel()

    def intensities(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        noise = rng.standard_normal((*self.variances.shape, samples))
        q = np.emath.sqrt(self.variances)[..., None] * noise
        return self.spread @ ((q + np.sqrt(self.squared_means)[..., None]) ** 2).sum(axis=1) / 2

    def group_cumulants(self, groups: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        shares = np.array([self.spread[group].sum(axis=0) for group in groups])
        tensors, reach = [], np.ones(shares.shape[1])
        for order in range(1, 5):
            reach = reach[..., None, :] * shares
            tensors.append(reach @ self._beam_cumulants(order))
        return tensors
