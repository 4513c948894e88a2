"""Exact samples of photon counts and clicks."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

from gbsvalidate.kernels import chain_rule
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.limits import MAX_COUNT
from gbsvalidate.support.threads import slices, thread_count, thread_map
from gbsvalidate.theory.beams import Beams, factorial_cumulant
from gbsvalidate.theory.field import Field
from gbsvalidate.theory.light import Light, Part
from gbsvalidate.theory.quadratures import ladder_moments
from gbsvalidate.theory.totals import photon_distribution

Draw = Callable[[np.random.Generator, int], np.ndarray]
"""Draws (modes, shots) photon counts."""

_SHOTS_PER_PIECE = 2048
_PAST_THE_LIMIT = (
    "Exact sampling of squeezed light reaches about 6 detected photons a shot among modes that "
    "interfere. Lower the squeezing, the transmission or the number of sources, or simulate "
    "squashed or thermal light, which have no limit."
)


class Sampler:
    """Draws shots of `light`. `shots` is how many in all: more reach further into the tail."""

    def __init__(self, light: Light, shots: int, *, clicks: bool = False) -> None:
        self._modes, self._clicks = light.modes, clicks
        self._draws = [draw for part in light.everything for draw in _draws(part, shots)]

    def draw(self, rng: np.random.Generator, shots: int) -> np.ndarray:
        """(modes, shots), as uint8 where that holds them."""
        counts = np.zeros((self._modes, shots), np.int64)
        for modes, draw in self._draws:
            counts[modes] += draw(rng, shots)
        if self._clicks:
            return (counts > 0).view(np.uint8)
        if (most := counts.max(initial=0)) > MAX_COUNT:
            raise InputError(
                f"squeezing: a detector counted {most:,} photons, and the limit is {MAX_COUNT:,}. "
                "Lower the squeezing."
            )
        return counts.astype(np.uint8 if most < 256 else np.uint16)

    def batches(self, shots: int, seed: int) -> Iterator[np.ndarray]:
        """`shots` in batches. Each piece has its own stream, whatever the thread count."""
        pieces = slices(shots, _SHOTS_PER_PIECE)

        def draw(piece: slice) -> np.ndarray:
            return self.draw(np.random.default_rng([seed, piece.start]), piece.stop - piece.start)

        for turn in slices(len(pieces), 4 * thread_count()):
            yield from thread_map(draw, pieces[turn])


def _draws(part: Part, shots: int) -> Iterator[tuple[np.ndarray | slice, Draw]]:
    """Independent draws that add up to `part`, each with the modes that it reaches."""
    if part.is_classical():
        yield slice(None), partial(_draw_classical, part)
    elif isinstance(part, Beams):
        yield slice(None), _BeamDraw(part)
    else:
        coupling = np.abs(part.N) + np.abs(part.M)
        count, labels = connected_components(coupling > 1e-14 * coupling.max())
        for modes in (np.flatnonzero(labels == label) for label in range(count)):
            piece = part.reduced(modes)
            exact = not piece.is_classical()
            yield modes, _ChainRule(piece, shots) if exact else partial(_draw_classical, piece)


def _draw_classical(part: Part, rng: np.random.Generator, shots: int) -> np.ndarray:
    return rng.poisson(np.maximum(part.intensities(rng, shots).real, 0))


def _total_distribution(part: Part) -> np.ndarray:
    """The distribution of the total, out to where rounding hides the rest."""
    mean, excess = (factorial_cumulant(*part.spectrum, order) for order in (1, 2))
    decay = 1 + np.max(part.spectrum[0])
    length = mean + 10 * np.sqrt(mean + excess) + 40 * decay
    return photon_distribution(Light((part,)), min(int(length), MAX_COUNT))


class _BeamDraw:
    """Draws each beam's photon number, then sends its photons to the detectors one by one."""

    def __init__(self, beams: Beams) -> None:
        self._modes = beams.modes
        self._tables = []
        for beam in np.flatnonzero(beams.spread.any(axis=0)):
            own = slice(beam, beam + 1)
            alone = Beams(beams.spread[:, own], beams.variances[own], beams.squared_means[own])
            chances, spread = _total_distribution(alone), beams.spread[:, beam]
            self._tables.append((chances / chances.sum(), spread / spread.sum()))

    def __call__(self, rng: np.random.Generator, shots: int) -> np.ndarray:
        hits = []
        for chances, spread in self._tables:
            owners = np.repeat(np.arange(shots), rng.choice(len(chances), shots, p=chances))
            hits.append(rng.choice(self._modes, len(owners), p=spread) * shots + owners)
        return np.bincount(np.concatenate(hits), minlength=self._modes * shots).reshape(-1, shots)


def _root(matrix: np.ndarray) -> np.ndarray:
    """R with RRᵀ = matrix, and no column for a direction without variance."""
    values, axes = np.linalg.eigh(matrix)
    kept = values > 1e-12
    return axes[:, kept] * np.sqrt(values[kept])


class _ChainRule:
    """Writes a mixed state as a pure one with a random displacement, and counts its photons."""

    def __init__(self, field: Field, shots: int) -> None:
        W, _ = field.quadratures()
        identity = np.eye(len(W))
        values, axes = np.linalg.eigh(W + identity / 2)
        half = axes * np.sqrt(values) @ axes.T
        twisted = half @ np.kron(np.eye(field.modes), [[0, 1], [-1, 0]]) @ half
        squares, axes = np.linalg.eigh(twisted.T @ twisted)
        pure = half @ (axes / np.sqrt(squares) @ axes.T) @ half / 2 - identity / 2  # Williamson

        N, M = ladder_moments(pure)
        self._B = np.ascontiguousarray(np.linalg.solve(np.eye(field.modes) + N.T, M))
        takagi = _root(np.block([[self._B.real, self._B.imag], [self._B.imag, -self._B.real]]))
        self._L = np.ascontiguousarray(takagi[: field.modes] + 1j * takagi[field.modes :])
        self._mixing, self._heterodyne = _root(W - pure), _root(pure + identity)
        self._displacement = field.displacement
        self._require_reach(field, shots)

    def _require_reach(self, field: Field, shots: int) -> None:
        """Refuse unless a shot of the brightest size to be expected fits the kernel's tables."""
        beyond = 1 - np.cumsum(_total_distribution(field))
        photons = int(np.count_nonzero(beyond > 0.3 / shots))
        rng, means = np.random.default_rng(0), field.means()
        speckles = means * rng.exponential(size=(15, field.modes))
        # The last mode's own count never enters a table.
        patterns = rng.multinomial(photons, speckles / speckles.sum(axis=1, keepdims=True))[:, :-1]
        terms = np.median(
            [min(chain_rule.terms_needed(n.copy(), self._L.shape[1])) for n in patterns]
        )
        if photons > chain_rule.MAX_PHOTONS or terms > chain_rule.MAX_TERMS:
            raise InputError(
                f"squeezed light: {field.modes} coupled modes hold {means.sum():.3g} photons a "
                f"shot, and about {photons} in the brightest of {shots:,} shots, which is past "
                f"the limit. {_PAST_THE_LIMIT}"
            )

    def __call__(self, rng: np.random.Generator, shots: int) -> np.ndarray:
        def amplitudes(root: np.ndarray) -> np.ndarray:
            return (rng.standard_normal((shots, root.shape[1])) @ root.T / np.sqrt(2)).view(complex)

        alpha = self._displacement + amplitudes(self._mixing)
        heterodyne = alpha + amplitudes(self._heterodyne)
        counts = np.empty(alpha.shape, np.int64)
        gamma, uniforms = alpha - alpha.conj() @ self._B, rng.random(alpha.shape)
        if not chain_rule.count_photons(self._B, self._L, gamma, heterodyne, uniforms, counts):
            raise InputError(
                f"squeezed light: one shot was too bright to sample exactly. {_PAST_THE_LIMIT}"
            )
        return counts.T
