"""Shots that are held in memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gbsvalidate.data.columns import Columns, choose_columns
from gbsvalidate.data.shots.part import as_counts, rows_from
from gbsvalidate.kernels.record import transposed
from gbsvalidate.support.errors import InputError, blaming
from gbsvalidate.support.limits import MAX_MODES
from gbsvalidate.support.threads import slices

_BATCH_COUNTS = 2**21


@dataclass(frozen=True, eq=False)
class MemoryShots:
    """Checked (modes, shots) counts, read as a file of shots would be."""

    counts: np.ndarray
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()

    @property
    def count(self) -> int:
        return self.counts.shape[1]

    @property
    def modes(self) -> int:
        return len(self.counts)

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        yield self.counts[:, start:stop]


def shots_in_memory(
    samples: Any, columns: Columns | None = None, *, every_column: bool = False
) -> MemoryShots:
    """A copy of an array, a DataFrame or an Arrow table with a row for each shot.

    A table's columns are chosen as a file's are, unless `every_column` is a mode.
    """
    with blaming("samples"):
        if hasattr(samples, "to_pandas"):
            samples = samples.to_pandas()
        if hasattr(samples, "iloc") and samples.ndim == 2:
            values, labels, notes = _from_frame(samples, columns, every_column)
        else:
            values = _as_rows(samples)
            labels, notes = list(map(str, range(values.shape[1]))), []
            if columns is not None:
                chosen, notes = choose_columns(labels, columns)
                values, labels = values[:, chosen], [labels[place] for place in chosen]
        return MemoryShots(_checked(values, labels), tuple(f"samples: {note}" for note in notes))


def _from_frame(
    frame: Any, columns: Columns | None, every_column: bool
) -> tuple[np.ndarray, list[str], list[str]]:
    frame, labels, notes = frame.infer_objects(), list(map(str, frame.columns)), list[str]()
    if not every_column:
        nested = [k for k in range(len(labels)) if len(frame) and np.ndim(frame.iat[0, k])]
        suspects = [k for k, kind in enumerate(frame.dtypes) if kind.kind not in "biuf"]
        wanted = nested if columns is None and len(nested) == 1 else columns
        chosen, notes = choose_columns(labels, wanted, suspects=suspects)
        frame, labels = frame.iloc[:, chosen], [labels[place] for place in chosen]
    if len(labels) == 1 and len(frame) and np.ndim(frame.iat[0, 0]):
        values = _as_rows(frame.iloc[:, 0].tolist())
        return values, list(map(str, range(values.shape[1]))), notes
    arrays = []
    for label, (_, column) in zip(labels, frame.items(), strict=True):
        if column.dtype.kind not in "biuf":
            raise InputError(
                f"the column '{label}' holds {column.dtype}, not counts. Convert it to integers, "
                "or leave it out."
            )
        missing = column.isna().any()
        arrays.append(column.to_numpy(float, na_value=np.nan) if missing else column.to_numpy())
    return _as_rows(np.array(arrays).T), labels, notes


def _as_rows(samples: Any) -> np.ndarray:
    if np.ma.is_masked(samples):
        samples = samples.astype(float).filled(np.nan)
    try:
        array = np.asarray(samples.toarray() if hasattr(samples, "toarray") else samples)
    except ValueError:
        raise InputError("has rows of different lengths. Pass (shots, modes).") from None
    if array.ndim == 3 and array.size:  # spatial modes × time bins, as in a file
        array = array.reshape(len(array), -1)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or not 0 < array.shape[1] <= MAX_MODES:
        raise InputError(
            f"has shape {array.shape} and type {array.dtype}. Pass counts of shape "
            f"(shots, modes), with at most {MAX_MODES:,} modes."
        )
    return array


def _checked(values: np.ndarray, labels: list[str]) -> np.ndarray:
    counts = np.empty(values.shape[::-1], np.uint8)
    for rows in slices(len(values), _BATCH_COUNTS // len(labels)):
        batch = values[rows]
        fast = batch.dtype in (np.uint8, np.bool_) and batch.flags.c_contiguous
        columns = transposed(batch.view(np.uint8)) if fast else batch.T
        checked = as_counts(columns, labels, rows_from(rows.start))
        counts = counts.astype(np.result_type(counts, checked), copy=False)
        counts[:, rows] = checked
    return counts
