"""Positive-P samples."""

import numpy as np

from gbsvalidate.kernels.jit import kernel


@kernel
def complex_intensities(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """(x² + p²)/2 for each mode, from the two parts of (2 × modes, samples) quadratures."""
    result = np.empty((len(real) // 2, real.shape[1]), np.complex128)
    for mode in range(len(result)):
        for sample in range(real.shape[1]):
            x = complex(real[2 * mode, sample], imaginary[2 * mode, sample])
            p = complex(real[2 * mode + 1, sample], imaginary[2 * mode + 1, sample])
            result[mode, sample] = (x * x + p * p) * 0.5
    return result
