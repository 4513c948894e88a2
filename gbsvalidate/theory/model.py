"""The calibrated model of an experiment, and the hypotheses that it gives rise to."""

from math import ceil, sqrt

import numpy as np
from numpy.typing import ArrayLike

from gbsvalidate.support.errors import InputError, suggestion
from gbsvalidate.support.limits import MAX_MODES
from gbsvalidate.theory import checks
from gbsvalidate.theory.beams import Beams
from gbsvalidate.theory.field import Field
from gbsvalidate.theory.light import Light, Part
from gbsvalidate.theory.quadratures import checked_transfer
from gbsvalidate.theory.state import GaussianState

HYPOTHESES = ("squeezed", "squashed", "thermal", "distinguishable", "coherent")

_MAX_SQUEEZING = 5.0
_MAX_SCHMIDT_NUMBER = 20.0
# Distinguishable two-mode sources take one dense state each.
_MAX_DENSE_ENTRIES = 2**24


class _Calibration:
    """What both kinds of model share."""

    def __init__(self, modes: int, dark_counts: ArrayLike) -> None:
        self.modes = modes
        self.dark_counts = checks.one_each(dark_counts, "dark_counts", float, modes, "detector")
        if self.dark_counts.min() < 0:
            raise InputError("dark_counts: is negative. Give the mean number per shot.")

    def obstacle(self, hypothesis: str) -> str | None:
        """Why this model cannot state `hypothesis`, if it cannot."""
        raise NotImplementedError

    def _parts(self, hypothesis: str) -> list[Part]:
        raise NotImplementedError

    def light(self, hypothesis: str) -> Light:
        """The light on the detectors if the sources are as `hypothesis` says."""
        if hypothesis not in HYPOTHESES:
            raise InputError(
                f"hypothesis: '{hypothesis}' is unknown. {suggestion(hypothesis, HYPOTHESES)}"
            )
        if obstacle := self.obstacle(hypothesis):
            raise InputError(f"hypothesis: '{hypothesis}' {obstacle}. Choose another.")
        if hypothesis == "coherent":
            means = Light(tuple(self._parts("thermal"))).means()
            return Light((Beams.poissonian(means),), self.dark_counts)
        return Light(tuple(self._parts(hypothesis)), self.dark_counts)


class SourceModel(_Calibration):
    """Squeezers that feed a lossy interferometer. `transfer` is outputs × inputs."""

    def __init__(
        self,
        transfer: ArrayLike,
        squeezing: ArrayLike,
        *,
        two_mode: bool = False,
        displacement: ArrayLike | None = None,
        schmidt_number: float = 1.0,
        dark_counts: ArrayLike = 0.0,
    ) -> None:
        _require_size("transfer", max(np.shape(transfer), default=0))
        self.transfer = checked_transfer(transfer)
        outputs, inputs = self.transfer.shape
        super().__init__(outputs, dark_counts)
        self.two_mode = two_mode
        self.squeezing = checks.numbers(squeezing, "squeezing", float, ndim=1)
        if len(self.squeezing) * (1 + two_mode) != inputs:
            raise InputError(
                f"squeezing: has {len(self.squeezing)} values, but the transfer matrix has "
                f"{inputs} inputs and each source feeds {1 + two_mode}. Give one value per source "
                "(0 for an unlit one), and check `sources` and `transfer_layout`."
            )
        if np.abs(self.squeezing).max() > _MAX_SQUEEZING:
            raise InputError(
                f"squeezing: reaches {np.abs(self.squeezing).max():g}, and the limit is "
                f"{_MAX_SQUEEZING:g}. Give the parameter r, not decibels: r = 0.1151 × dB."
            )
        self.displacement = None
        if displacement is not None:
            self.displacement = checks.one_each(
                displacement, "displacement", complex, inputs, "input"
            )
        if not 1 <= schmidt_number <= _MAX_SCHMIDT_NUMBER:
            raise InputError(
                f"schmidt_number: is {schmidt_number}. Give a value from 1 (one spectral mode) "
                f"to {_MAX_SCHMIDT_NUMBER:g}."
            )
        self.schmidt_number = float(schmidt_number)

    def transposed(self) -> "SourceModel":
        """The model with Tᵀ in place of a square T."""
        return SourceModel(
            self.transfer.T,
            self.squeezing,
            two_mode=self.two_mode,
            displacement=self.displacement,
            schmidt_number=self.schmidt_number,
            dark_counts=self.dark_counts,
        )

    def obstacle(self, hypothesis: str) -> str | None:
        entries = len(self.squeezing) * ceil(self.schmidt_number) * self.modes**2
        if hypothesis == "distinguishable" and self.two_mode and entries > _MAX_DENSE_ENTRIES:
            return f"needs sources × modes² ≤ {_MAX_DENSE_ENTRIES:,} for two-mode sources"
        return None

    def _parts(self, hypothesis: str) -> list[Part]:
        parts: list[Part] = []
        inputs = np.arange(self.transfer.shape[1])
        for index, share in enumerate(schmidt_shares(self.schmidt_number)):
            n = share * np.sinh(self.squeezing) ** 2
            m = {"squashed": n, "thermal": 0 * n}.get(hypothesis, np.sqrt(n * (n + 1)))
            m = m * np.sign(self.squeezing)
            # A displacement is one beam, so it lies in the leading Schmidt mode alone.
            displaced = index == 0 and self.displacement is not None
            alpha = np.array(self.displacement) if displaced else np.zeros(len(inputs), complex)
            if hypothesis != "distinguishable":
                parts.append(self._field(inputs, n, m, alpha))
            elif self.two_mode:
                parts += [self._field(pair, n, m, alpha) for pair in inputs.reshape(-1, 2)]
            else:
                squared_means = 2 * np.column_stack([alpha.real, alpha.imag]) ** 2
                spread = np.abs(self.transfer) ** 2
                parts.append(Beams(spread, np.column_stack([n - m, n + m]), squared_means))
        return parts

    def _field(self, inputs: np.ndarray, n: np.ndarray, m: np.ndarray, alpha: np.ndarray) -> Field:
        T = self.transfer[:, inputs]
        sources = inputs // 2 if self.two_mode else inputs
        partners = self.transfer[:, inputs ^ 1] if self.two_mode else -T
        M = (T * m[sources]) @ partners.T if m.any() else np.zeros((self.modes, self.modes))
        return Field((T.conj() * n[sources]) @ T.T, M, T @ alpha[inputs])


class StateModel(_Calibration):
    """The Gaussian state at the detectors, with no word on how it was made."""

    def __init__(self, state: GaussianState, *, dark_counts: ArrayLike = 0.0) -> None:
        _require_size("covariance", state.modes)
        super().__init__(state.modes, dark_counts)
        self.state = state

    def obstacle(self, hypothesis: str) -> str | None:
        if hypothesis == "distinguishable":
            return "needs the sources and a transfer matrix, which a covariance does not give"
        return None

    def _parts(self, hypothesis: str) -> list[Part]:
        N, M = self.state.N, self.state.M
        if hypothesis != "squeezed":
            M = _squashed(N, M) if hypothesis == "squashed" else 0 * M
        return [Field(N, M, self.state.displacement)]


Model = SourceModel | StateModel


def schmidt_shares(schmidt_number: float) -> list[float]:
    """Shares of the photons, one large and the rest equal, whose squares sum to 1/K."""
    count = ceil(schmidt_number)
    if count == 1:
        return [1.0]
    leading = (1 + sqrt((count - 1) * (count / schmidt_number - 1))) / count
    return [leading] + [(1 - leading) / (count - 1)] * (count - 1)


def _squashed(N: np.ndarray, M: np.ndarray) -> np.ndarray:
    """M with the coherence of each principal mode clipped to the classical bound."""
    photons, axes = np.linalg.eigh(N.conj())
    lit = photons > 1e-10 * photons.max()
    roots, axes = np.sqrt(photons[lit]), axes[:, lit]
    forward, back = axes * roots, axes.conj().T / roots[:, None]
    left, coherences, right = np.linalg.svd(back @ M @ back.T)
    return forward @ (left * np.minimum(coherences, 1)) @ right @ forward.T


def _require_size(name: str, modes: int) -> None:
    if modes > MAX_MODES:
        raise InputError(
            f"{name}: has {modes:,} modes, and the limit is {MAX_MODES:,}. Validate a subset of "
            "the detectors."
        )
