"""One Gaussian field on the detectors: the unchecked core of `GaussianState`."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product
from typing import Self

import numpy as np

from gbsvalidate.kernels import clicks, counts
from gbsvalidate.kernels.phase_space import complex_intensities
from gbsvalidate.kernels.series import walk_series
from gbsvalidate.support.threads import slices, thread_map
from gbsvalidate.theory import quadratures
from gbsvalidate.theory.matrix_functions import require_series_memory
from gbsvalidate.theory.series import Powers, highest, map_patterns, ordinary_from_factorial


@dataclass(frozen=True, eq=False)
class Field:
    """Light that can interfere with itself, given by N = ⟨a†a⟩, M = ⟨aa⟩ and its means."""

    N: np.ndarray
    M: np.ndarray
    displacement: np.ndarray

    def __post_init__(self) -> None:
        for name in ("N", "M", "displacement"):
            array = np.ascontiguousarray(getattr(self, name), complex)
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def modes(self) -> int:
        return len(self.N)

    def means(self) -> np.ndarray:
        return self.N.diagonal().real + np.abs(self.displacement) ** 2

    def quadratures(self) -> tuple[np.ndarray, np.ndarray]:
        """The normally ordered covariance W and the means w, in xpxp order."""
        W = quadratures.normal_covariance(self.N, self.M)
        return W, quadratures.normal_means(self.displacement)

    def is_classical(self) -> bool:
        W, _ = self.quadratures()
        return quadratures.is_positive(W, 1e-10 * np.abs(W).max() + 1e-15)

    def scaled(self, efficiencies: np.ndarray) -> Self:
        amplitudes = np.sqrt(efficiencies)
        both = np.outer(amplitudes, amplitudes)
        return type(self)(self.N * both, self.M * both, self.displacement * amplitudes)

    def decohered(self, coherence: float) -> Self:
        return type(self)(self.N, coherence * self.M, self.displacement)

    def reduced(self, modes: np.ndarray) -> Self:
        grid = np.ix_(modes, modes)
        return type(self)(self.N[grid], self.M[grid], self.displacement[modes])

    def factorial_series(self, modes: np.ndarray, powers: Powers) -> np.ndarray:
        flat = counts.factorial_series(self.N, self.M, self.displacement, modes, np.array(powers))
        return flat.reshape(*np.add(powers, 1), len(modes))

    def factorial_cumulants(self, tuples: np.ndarray) -> np.ndarray:
        if tuples.shape[1] == 1:
            return self.means()[tuples[:, 0]]
        if tuples.shape[1] > 4 or self.displacement.any() or not len(tuples):
            return map_patterns(lambda *pattern: highest(self.factorial_series(*pattern)), tuples)
        rows = np.ascontiguousarray(tuples, np.int64)
        pieces = slices(len(rows), 2**16)
        return np.concatenate(
            thread_map(lambda piece: counts.short_cycles(self.N, self.M, rows[piece]), pieces)
        )

    def fold_clicks(self, modes: np.ndarray, determinant: np.ndarray, exponent: np.ndarray) -> None:
        clicks.fold_state(self.N, self.M, self.displacement, modes, determinant, exponent)

    def cumulant(self, modes: np.ndarray, powers: list[int]) -> float:
        return self._ladder_walks(modes, powers, single_walk=True)

    def moment(self, modes: np.ndarray, powers: list[int]) -> float:
        return self._ladder_walks(modes, powers, single_walk=False)

    def _ladder_walks(self, modes: np.ndarray, powers: list[int], *, single_walk: bool) -> float:
        require_series_memory(powers, "modes", bytes_each=16)
        local = self.reduced(modes)
        links = np.empty((2 * len(modes), 2 * len(modes), 1), complex)
        links[::2, ::2, 0], links[::2, 1::2, 0] = local.N.T, local.M
        links[1::2, ::2, 0], links[1::2, 1::2, 0] = local.M.conj(), local.N
        heads = np.column_stack([local.displacement, local.displacement.conj()]).reshape(-1, 1)
        series = walk_series(links, heads, heads.conj(), np.array(powers), 1, single_walk).real
        return float(highest(ordinary_from_factorial(series.reshape(*np.add(powers, 1), 1)))[0])

    def log_generating_function(self, u: np.ndarray) -> float:
        """log ⟨∏(1 + uᵢ)^nᵢ⟩ = ½ wᵀU(I − WU)⁻¹w − ½ log det(I − WU), for u > −1."""
        (W, w), U = self.quadratures(), np.repeat(u, 2)
        # The sum over photon numbers converges where this rescaled state can be normalised.
        stretch = np.sqrt(1 + U)
        gains = stretch[:, None] * np.linalg.solve(np.eye(len(W)) + W, W) * stretch
        if np.abs(np.linalg.eigvalsh(gains)).max() >= 1:
            return np.inf
        system = np.eye(len(W)) - W * U
        return float(w @ (U * np.linalg.solve(system, w)) - np.linalg.slogdet(system)[1]) / 2

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The variances and squared means of the independent quadratures behind the total."""
        W, w = self.quadratures()
        if not w.any():
            return np.linalg.eigvalsh(W), w
        variances, axes = np.linalg.eigh(W)
        return variances, (w @ axes) ** 2

    @cached_property
    def _noise_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """W = AAᵀ − BBᵀ, as (A, B)."""
        variances, axes = np.linalg.eigh(self.quadratures()[0])
        scaled, floor = axes * np.sqrt(np.abs(variances)), 1e-12 * np.abs(variances).max()
        return scaled[:, variances > floor], scaled[:, variances < -floor]

    def intensities(self, rng: np.random.Generator, samples: int) -> np.ndarray:
        """Positive-P samples of a†a, (modes, samples). They are real for classical light."""
        wide, narrow = self._noise_axes
        q = wide @ rng.standard_normal((wide.shape[1], samples))
        q += quadratures.normal_means(self.displacement)[:, None]
        if not narrow.size:
            return (q[::2] ** 2 + q[1::2] ** 2) / 2
        return complex_intensities(q, narrow @ rng.standard_normal((narrow.shape[1], samples)))

    def group_cumulants(self, groups: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """Factorial cumulants of the groups' totals, as symmetric tensors of orders 1 to 4."""
        W, w = self.quadratures()
        rows = [np.column_stack([2 * group, 2 * group + 1]).ravel() for group in groups]
        blocks = [[W[np.ix_(g, h)] for h in rows] for g in rows]
        pushed = np.array([w[g] @ W[g] for g in rows])
        count = len(groups)
        walks = [np.zeros((count,) * order) for order in (2, 3, 4)]
        for g, k in product(range(count), repeat=2):
            walks[0][g, k] = (blocks[g][k] ** 2).sum() / 4 + pushed[g, rows[k]] @ w[rows[k]] / 2
            walks[1][g, k] += pushed[:, rows[k]] @ pushed[g, rows[k]] / 2
            walks[2][:, g, k] += pushed[:, rows[g]] @ blocks[g][k] @ pushed[:, rows[k]].T / 2
            if g <= k:
                # Walks from g to k by way of each group. Those from k to g are their mirrors.
                detours = np.array([(blocks[g][h] @ blocks[h][k]).ravel() for h in range(count)])
                mirrors = 1 if g == k else 2
                walks[1][g, :, k] += mirrors * detours @ blocks[g][k].ravel() / 6
                walks[2][g, :, k] += mirrors * detours @ detours.T / 8
        means = self.means()
        return [np.array([means[group].sum() for group in groups])] + [
            np.sum([walk.transpose(axes) for axes in permutations(range(walk.ndim))], axis=0)
            for walk in walks
        ]
