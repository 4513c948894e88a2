"""Cumulants of shots that are already in memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gbsvalidate.data.shots.part import as_counts, rows_from
from gbsvalidate.estimate.shots import measure_shots
from gbsvalidate.kernels.record import transposed
from gbsvalidate.model.detectors import PNR
from gbsvalidate.support.errors import InputError, blaming
from gbsvalidate.support.limits import MAX_MODES, MAX_ORDER, require_memory
from gbsvalidate.support.threads import serial_blas
from gbsvalidate.theory import checks

_BATCH_COUNTS = 2**21


@dataclass(frozen=True, eq=False)
class ArrayShots:
    """A (shots, modes) array, read as a file of shots would be."""

    samples: np.ndarray

    @property
    def count(self) -> int:
        return len(self.samples)

    @property
    def modes(self) -> int:
        return self.samples.shape[1]

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        labels, step = list(map(str, range(self.modes))), _BATCH_COUNTS // self.modes
        for first in range(start, stop, step):
            batch = self.samples[first : min(stop, first + step)]
            fast = batch.dtype in (np.uint8, np.bool_) and batch.flags.c_contiguous
            with blaming("samples"):
                columns = transposed(batch.view(np.uint8)) if fast else batch.T
                yield as_counts(columns, labels, rows_from(first))


def sample_cumulants(samples: ArrayLike, tuples: ArrayLike, seed: int = 0) -> pd.DataFrame:
    """Unbiased joint cumulants (k-statistics) of counts, with block-bootstrap errors.

    `samples` is (shots, modes) in time order, and `tuples` is (count, order) integers in which a
    repeated mode is a power. Returns a row for each tuple: `modes`, `measured` and `error`.

    >>> counts = np.random.default_rng(0).poisson(2.0, (100_000, 3))
    >>> sample_cumulants(counts, [[0, 0], [0, 1]]).measured.round(1).abs().tolist()
    [2.0, 0.0]
    """
    record = ArrayShots(_checked_samples(samples))
    wanted = checks.mode_indices(tuples, "tuples", record.modes, ndim=2)
    seed = int(checks.whole_numbers(seed, "seed", ndim=0).item())
    if not 1 <= (order := wanted.shape[1]) <= MAX_ORDER:
        raise InputError(f"tuples: are of order {order}. Use an order from 1 to {MAX_ORDER}.")
    if record.count <= order:
        raise InputError(f"samples: has {record.count} shots. Order {order} needs {order + 1}.")
    require_memory(len(wanted) * (100 + 8 * order), "tuples: the table", "Ask for fewer at a time.")
    with serial_blas():
        parts = [
            (measured.ordinary, measured.error)
            for _, measured in measure_shots(record, [wanted], detector=PNR, seed=seed)
        ]
    measured, error = np.hstack([np.empty((2, 0)), *parts])
    return pd.DataFrame({"modes": wanted.tolist(), "measured": measured, "error": error})


def _checked_samples(samples: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("samples: has rows of different lengths. Pass (shots, modes).") from None
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not 0 < array.shape[1] <= MAX_MODES:
        raise InputError(
            f"samples: has shape {array.shape} and type {array.dtype}. Pass counts of shape "
            f"(shots, modes), with at most {MAX_MODES:,} modes."
        )
    return array
