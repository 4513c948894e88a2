"""A run: a folder with a calibration, and shots or published summaries."""

import hashlib
import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gbsvalidate.data.manifest import MANIFEST, Manifest, ModelTable, SamplesTable, read_manifest
from gbsvalidate.data.model import load_calibration
from gbsvalidate.data.opening import missing_hint, reading
from gbsvalidate.data.shots import Shots, open_shots
from gbsvalidate.data.shots.discovery import (
    FORMAT_OF_SUFFIX,
    absolute,
    bare_samples,
    has_bare_layout,
)
from gbsvalidate.data.summaries import (
    Histogram,
    Moments,
    make_groups,
    read_histogram,
    read_moments,
    require_shots,
)
from gbsvalidate.model.calibration import Model, SourceModel
from gbsvalidate.model.detectors import Detector, make_detector
from gbsvalidate.support.errors import InputError, blaming

__all__ = ["Histogram", "Moments", "Run", "find_runs", "load_model", "load_run"]

_BARE_MANIFEST = Manifest(detector="pnr", model=ModelTable(transfer="T.npy", squeezing="r.npy"))
_BARE_NOTE = (
    f"There is no {MANIFEST}: assumed photon-number-resolving detectors, single-mode sources, "
    "and T.npy as outputs × inputs."
)
_WHAT_A_RUN_IS = f"A run is a folder with {MANIFEST}, or with samples.*, T.npy and r.npy."


@dataclass(frozen=True, eq=False)
class Run:
    """Everything known about one experiment. It has `shots`, or else summaries."""

    name: str
    folder: Path
    detector: Detector
    model: Model
    shots: Shots | None = None
    groups: tuple[np.ndarray, ...] | None = None
    moments: Moments | None = None
    histograms: tuple[Histogram, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    expect: str | None = None
    simulated: str | None = None
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    """Every input file, the manifest included."""

    def hashes(self) -> dict[str, str]:
        """The SHA-256 of each input file, by its path in the run's folder or else by its name."""
        hashes: dict[str, str] = {}
        for path in sorted(self.files, key=lambda path: not path.is_relative_to(self.folder)):
            inside = path.is_relative_to(self.folder)
            key = name = path.relative_to(self.folder).as_posix() if inside else path.name
            copy = 1
            while key in hashes:  # files outside the folder can share a name
                copy += 1
                key = f"{name} ({copy})"
            with reading(path, "readable"), path.open("rb") as file:
                hashes[key] = hashlib.file_digest(file, "sha256").hexdigest()
        return hashes


def load_run(path: str | Path, *, samples: str | Path | None = None) -> Run:
    """Load a run from its folder or its manifest. The shots stay on disk.

    `samples`, relative to the working directory, replaces the run's own shots or summaries.
    """
    folder, manifest_path, manifest = _locate(path)
    calibration = load_calibration(manifest.model, folder, bare=manifest_path is None)
    model, detector = calibration.model, make_detector(manifest.detector)
    files = [*filter(None, [manifest_path]), *calibration.files]
    notes = [*([] if manifest_path else [_BARE_NOTE]), *calibration.notes]
    shots, groups, moments, histograms = None, None, None, []

    if samples is not None:
        shots = _open_replacement(absolute(samples), manifest.samples, notes)
    elif manifest.samples or manifest_path is None:
        shots = _open_own(folder, manifest.samples)
    elif not (manifest.moments or manifest.histograms):
        raise InputError(
            f"{manifest_path}: names no data. Add [samples] with a `path`, "
            "or [moments] or [[histograms]]."
        )
    if shots is not None:
        _check_shots(shots, model)
        files += shots.files
        notes += shots.notes
        if manifest.samples and manifest.samples.groups is not None:
            with blaming(manifest_path):
                groups = make_groups(manifest.samples.groups, model.modes)
    else:
        if table := manifest.moments:
            with blaming(manifest_path):
                require_shots(table.shots)
            source = absolute(folder / table.path)
            moments = read_moments(source, table.shots, modes=model.modes, detector=detector)
        for entry in manifest.histograms:
            with blaming(manifest_path):
                cut = make_groups(entry.groups, model.modes)
            histograms.append(read_histogram(absolute(folder / entry.path), cut, detector=detector))
        summaries: list[Moments | Histogram] = [*filter(None, [moments]), *histograms]
        files += [summary.path for summary in summaries]
        notes += [note for summary in summaries for note in summary.notes]

    return Run(
        name=manifest.name or folder.name,
        folder=folder,
        detector=detector,
        model=model,
        shots=shots,
        groups=groups,
        moments=moments,
        histograms=tuple(histograms),
        options=manifest.options.model_dump(exclude_unset=True),
        expect=manifest.expect,
        simulated=manifest.simulated if samples is None else None,
        notes=tuple(notes),
        files=tuple(dict.fromkeys(files)),
    )


def load_model(path: str | Path) -> tuple[Model, Detector]:
    """The model and the detector of a run, which need have no shots yet."""
    folder, manifest_path, manifest = _locate(path)
    calibration = load_calibration(manifest.model, folder, bare=manifest_path is None)
    return calibration.model, make_detector(manifest.detector)


def find_runs(paths: Iterable[str | Path]) -> list[Path]:
    """Every run folder at or under the paths, sorted, each once. Hidden folders are not entered."""
    runs: dict[Path, Path] = {}
    for path in map(absolute, paths):
        _require_exists(path)
        found = [path.parent] if path.name == MANIFEST else _runs_under(path)
        if not found:
            raise InputError(f"{path}: holds no run. {_WHAT_A_RUN_IS}")
        for folder in found:
            runs.setdefault(folder.resolve(), folder)
    return sorted(runs.values())


def distinct_names(folders: list[Path]) -> list[str]:
    """Each run's name, with as much of its path as tells it from its namesakes."""
    names = plain_names = [_name_of(folder) for folder in folders]
    for depth in range(1, 1 + max(len(folder.parts) for folder in folders)):
        uses = Counter(names)
        names = [
            name if uses[name] == 1 else f"{plain} ({'/'.join(folder.parts[-depth:])})"
            for name, plain, folder in zip(names, plain_names, folders, strict=True)
        ]
    return names


def _name_of(folder: Path) -> str:
    try:
        return _locate(folder)[2].name or folder.name
    except InputError:
        return folder.name


def _runs_under(root: Path) -> list[Path]:
    runs, seen = [], set()
    for name, children, files in os.walk(root, followlinks=True):
        folder = Path(name)
        seen.add(folder.resolve())  # links may lead in a circle
        children[:] = sorted(
            child
            for child in children
            if child[0] != "." and (folder / child).resolve() not in seen
        )
        if MANIFEST in files or (has_bare_layout(folder) and any(folder.glob("samples.*"))):
            runs.append(folder)
    return runs


def _require_exists(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder. {missing_hint(path)}")


def _locate(given: str | Path) -> tuple[Path, Path | None, Manifest]:
    """The run's folder, its manifest's path if it has one, and the manifest that applies."""
    path = absolute(given)
    _require_exists(path)
    if not path.is_dir():
        if path.suffix.lower() != ".toml":
            raise InputError(f"{path}: is not a run. {_WHAT_A_RUN_IS} Give that folder.")
        return path.parent, path, read_manifest(path)
    if (path / MANIFEST).exists():
        return path, path / MANIFEST, read_manifest(path / MANIFEST)
    # Notepad adds .txt. Falling back on the bare layout would ignore what the file says.
    if misnamed := [file for file in path.iterdir() if file.name.lower().startswith(MANIFEST)]:
        raise InputError(f"{misnamed[0]}: is not read under this name. Rename it to {MANIFEST}.")
    if not has_bare_layout(path):
        raise InputError(f"{path}: is not a run. {_WHAT_A_RUN_IS}")
    return path, None, _BARE_MANIFEST


def _open_own(folder: Path, table: SamplesTable | None) -> Shots:
    if table is None:
        return open_shots(bare_samples(folder))
    return open_shots(folder / table.path, format=table.format, columns=table.columns)


def _open_replacement(path: Path, table: SamplesTable | None, notes: list[str]) -> Shots:
    """Open other shots as the manifest's own, unless their extension tells another format."""
    if table is None:
        return open_shots(path)
    if table.columns is not None:
        notes.append(f"{path.name}: Applied `columns` from {MANIFEST}.")
    suffix = path.suffix.lower()
    differs = suffix in FORMAT_OF_SUFFIX and suffix != Path(table.path).suffix.lower()
    return open_shots(path, format=None if differs else table.format, columns=table.columns)


def _check_shots(shots: Shots, model: Model) -> None:
    with blaming(shots.files[0]):
        if shots.modes != model.modes:
            raise InputError(
                f"has {shots.modes} modes, but the model has {model.modes}. "
                + " ".join([_mismatch_remedy(shots, model), *shots.notes])
            )
        require_shots(shots.count)


def _mismatch_remedy(shots: Shots, model: Model) -> str:
    if isinstance(model, SourceModel) and model.transfer.shape[1] == shots.modes:
        return "If the transfer matrix is stored the other way round, change `transfer_layout`."
    if shots.count == model.modes:
        return "The file seems transposed: store a row for each shot."
    if shots.modes > model.modes:
        return "If some columns hold no counts, name those that do with `columns` in [samples]."
    return "Check that the shots and the calibration belong to the same run."
