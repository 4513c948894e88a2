"""A hypothesis about the light: independent Gaussian parts that fall on the same detectors.

Cumulants of independent parts add, and their no-click probabilities multiply. That one rule covers
distinguishable sources, Schmidt modes and dark counts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gbsvalidate.kernels.clicks import coincidences
from gbsvalidate.theory.beams import Beams
from gbsvalidate.theory.field import Field
from gbsvalidate.theory.series import (
    Powers,
    cumulant_series,
    highest,
    map_patterns,
    ordinary_from_factorial,
)

Part = Field | Beams


@dataclass(frozen=True, eq=False)
class Light:
    """Independent `parts`, and the `dark` counts that no change to the optics affects."""

    parts: tuple[Part, ...]
    dark: np.ndarray | None = None

    @property
    def modes(self) -> int:
        return self.parts[0].modes

    @property
    def everything(self) -> tuple[Part, ...]:
        if self.dark is None or not self.dark.any():
            return self.parts
        return (*self.parts, Beams.poissonian(self.dark))

    def scaled(self, efficiencies: np.ndarray) -> Self:
        """With each detector's efficiency multiplied by its entry."""
        return type(self)(tuple(part.scaled(efficiencies) for part in self.parts), self.dark)

    def most_efficiency(self) -> float:
        """How far `scaled` may go before a squeezed quadrature would have a negative variance."""
        return 0.5 / max(-float(self.spectrum()[0].min()), 1e-3)

    def decohered(self, coherence: float) -> Self:
        """With ⟨aa⟩ multiplied by `coherence`."""
        return type(self)(tuple(part.decohered(coherence) for part in self.parts), self.dark)

    def reduced(self, modes: np.ndarray) -> Self:
        dark = None if self.dark is None else self.dark[modes]
        return type(self)(tuple(part.reduced(modes) for part in self.parts), dark)

    def means(self, *, clicks: bool = False) -> np.ndarray:
        if clicks:
            return self.click_cumulants(np.arange(self.modes)[:, None])
        return np.sum([part.means() for part in self.everything], axis=0)

    def factorial_cumulants(self, tuples: np.ndarray) -> np.ndarray:
        return np.sum([part.factorial_cumulants(tuples) for part in self.everything], axis=0)

    def cumulant_series(self, modes: np.ndarray, powers: Powers) -> np.ndarray:
        """Every photon-number cumulant up to `powers`, on each row of distinct `modes`."""
        series = [part.factorial_series(modes, powers) for part in self.everything]
        return ordinary_from_factorial(np.sum(series, axis=0))

    def cumulants(self, tuples: np.ndarray) -> np.ndarray:
        repeats = np.zeros(len(tuples), bool)
        for slot in range(1, tuples.shape[1]):
            for earlier in range(slot):
                repeats |= tuples[:, slot] == tuples[:, earlier]
        if not repeats.any():
            return self.factorial_cumulants(tuples)
        result = np.empty(len(tuples))
        result[~repeats] = self.factorial_cumulants(tuples[~repeats])
        result[repeats] = map_patterns(
            lambda *pattern: highest(self.cumulant_series(*pattern)), tuples[repeats]
        )
        return result

    def click_moment_series(self, modes: np.ndarray, powers: Powers) -> np.ndarray:
        """Every moment of the clicks up to `powers`, on each row of distinct `modes`."""
        determinant, exponent = np.zeros((2, 2 ** len(powers), len(modes)))
        determinant[0] = 1
        for part in self.everything:
            part.fold_clicks(modes, determinant, exponent)
        # A click to any power is the click. Bit j of a mask stands for slot j.
        clicked = np.indices(np.add(powers, 1).tolist()) > 0
        masks = np.tensordot(1 << np.arange(len(powers)), clicked, axes=1)
        return coincidences(determinant, exponent)[masks]

    def click_cumulants(self, tuples: np.ndarray) -> np.ndarray:
        return map_patterns(
            lambda *pattern: highest(cumulant_series(self.click_moment_series(*pattern))), tuples
        )

    def compared_cumulants(self, tuples: np.ndarray, *, clicks: bool) -> np.ndarray:
        """The cumulants on which hypotheses are compared: of clicks, or factorial ones."""
        return self.click_cumulants(tuples) if clicks else self.factorial_cumulants(tuples)

    def intensities(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """Positive-P samples of the intensity on each detector, (modes, samples)."""
        total, *rest = (part.intensities(rng, samples) for part in self.everything)
        return sum(rest, total)

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances and squared means of the independent quadratures behind the total."""
        variances, squared_means = zip(*(part.spectrum for part in self.everything), strict=True)
        return np.concatenate(variances), np.concatenate(squared_means)
