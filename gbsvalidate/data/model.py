"""From a manifest's [model] table and its files to the calibrated model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gbsvalidate.data.calibration import as_finite, read_array
from gbsvalidate.data.manifest import MANIFEST, Keyed, ModelTable, Source, Split
from gbsvalidate.data.shots.discovery import absolute
from gbsvalidate.data.tables import parse_number
from gbsvalidate.model.calibration import Model, SourceModel, StateModel
from gbsvalidate.support.errors import InputError, blaming
from gbsvalidate.theory import checks
from gbsvalidate.theory.state import GaussianState

ARRAY_FILES = {
    "transfer": "T.npy",
    "covariance": "covariance.npy",
    "squeezing": "r.npy",
    "displacement": "alpha.npy",
    "schmidt_number": "schmidt_number.npy",
    "dark_counts": "dark_counts.npy",
    "means": "means.npy",
}
"""The keys that can be arrays, and the files in which the runs that we write keep them."""

_MATRICES = ("transfer", "covariance")
_COMPLEX = ("transfer", "displacement")


@dataclass(frozen=True)
class Calibration:
    model: Model
    arrays: dict[str, np.ndarray]
    files: tuple[Path, ...]
    notes: tuple[str, ...]


def load_calibration(
    table: ModelTable, folder: Path | None, given: Mapping[str, Any], *, bare: bool
) -> Calibration:
    """Read the model's files, but for the arrays `given`. `bare`: there is no manifest."""
    reader = _Reader(folder)
    arrays = {
        key: reader.take(key, given[key]) if key in given else reader.read(key, source)
        for key in ARRAY_FILES
        if (source := getattr(table, key)) is not None and not isinstance(source, float)
    }
    values = dict(table) | arrays
    try:
        if "covariance" in arrays:
            model: Model = _state_model(table, values)
        else:
            model = _source_model(table, values, reader.notes, bare=bare)
    except InputError as error:
        culprits = reader.files.get(str(error).partition(":")[0]) or reader.manifest
        prefix = " and ".join(map(str, culprits))
        raise InputError(f"{prefix}: {error}" if prefix else str(error)) from None
    files = tuple(file for files in reader.files.values() for file in files)
    return Calibration(model, arrays, files, tuple(reader.notes))


@dataclass
class _Reader:
    """Reads the arrays, and remembers where each came from."""

    folder: Path | None
    files: dict[str, list[Path]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def manifest(self) -> list[Path]:
        return [self.folder / MANIFEST] if self.folder else []

    def take(self, key: str, given: Any) -> np.ndarray:
        values = checks.numbers(given, key, complex if key in _COMPLEX else float)
        with blaming(key):
            return as_finite(values, 2 if key in _MATRICES else 1)

    def read(self, key: str, source: Source, *, real: bool = False) -> np.ndarray:
        if isinstance(source, Split):
            re, im = (self.read(key, part, real=True) for part in (source.re, source.im))
            if re.shape != im.shape or source.re == source.im:
                fault = "is the same as" if re.shape == im.shape else f"is {im.shape}, unlike"
                raise InputError(
                    f"{self.files[key][1]}: the imaginary part {fault} the real part {re.shape} "
                    f"in {self.files[key][0].name}. Give the two parts of one array."
                )
            values, origin = re + 1j * im, str(self.files[key][1])
        elif isinstance(source, list):
            origin = ": ".join(map(str, [*self.manifest, key]))
            with blaming(origin):
                values = as_finite(np.array([_number(entry) for entry in source]), 1)
        else:
            name, inner = (source.path, source.key) if isinstance(source, Keyed) else (source, None)
            path = absolute(Path(self.folder or "", name))
            values, notes = read_array(path, ndim=2 if key in _MATRICES else 1, key=inner)
            self.files.setdefault(key, []).append(path)
            self.notes += notes
            origin = str(path)
        if np.iscomplexobj(values) and (real or key not in _COMPLEX):
            raise InputError(f"{origin}: holds complex numbers. Give real ones for this {key}.")
        return values


def _number(entry: float | str) -> complex:
    if (value := parse_number(str(entry))) is None:
        raise InputError(f"'{entry}' is not a number. List numbers, or give one file's path.")
    return value


def _state_model(table: ModelTable, values: dict[str, Any]) -> StateModel:
    state = GaussianState.from_covariance(
        values["covariance"], values["means"], hbar=table.hbar, ordering=table.ordering
    )
    return StateModel(state, dark_counts=values["dark_counts"])


def _source_model(
    table: ModelTable, values: dict[str, Any], notes: list[str], *, bare: bool
) -> SourceModel:
    transfer, squeezing = values["transfer"], values["squeezing"]
    if table.transfer_layout == "inputs-outputs":
        transfer = transfer.T
    two_mode = table.sources == "two-mode"
    outputs, inputs = transfer.shape
    fed = len(squeezing) * (2 if two_mode else 1)
    if bare and fed > inputs:  # as in the published 72-mode Borealis folder
        notes.append(f"r.npy: Used the first {inputs} of its {fed} values, one per column of T.")
        squeezing = squeezing[:inputs]
    elif fed != inputs:
        remedy = "Give one value for each source."
        if fed == outputs:
            remedy = "If the matrix is stored the other way round, change `transfer_layout`."
        elif inputs in (len(squeezing), 2 * len(squeezing)):
            remedy = f"If the sources are not {table.sources}, change `sources`. {remedy}"
        elif fed > inputs:
            remedy = f"If the first values apply, as for Borealis, cut off the rest. {remedy}"
        raise InputError(
            f"squeezing: {len(squeezing)} {table.sources} sources feed {fed} inputs, "
            f"but the transfer matrix has {inputs}. {remedy}"
        )
    return SourceModel(
        transfer,
        squeezing,
        two_mode=two_mode,
        displacement=values["displacement"],
        schmidt_number=values["schmidt_number"],
        dark_counts=values["dark_counts"],
    )
