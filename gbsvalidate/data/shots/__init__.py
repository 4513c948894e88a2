"""Recorded shots, streamed from files of any supported format."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from gbsvalidate.data.columns import Columns
from gbsvalidate.data.opening import listing, reading
from gbsvalidate.data.shots.arrays import open_npy, open_npz
from gbsvalidate.data.shots.discovery import absolute, find_files, format_of
from gbsvalidate.data.shots.packed import JIUZHANG_1, JIUZHANG_2, open_packed
from gbsvalidate.data.shots.parquet import open_parquet
from gbsvalidate.data.shots.part import Part, pieces
from gbsvalidate.data.shots.text import open_table
from gbsvalidate.support.errors import InputError, suggestion
from gbsvalidate.support.limits import MAX_MODES

FORMATS: dict[str, Callable[[Path, Columns | None], Part]] = {
    "parquet": open_parquet,
    "npy": open_npy,
    "npz": open_npz,
    "text": open_table,
    "jiuzhang1": partial(open_packed, JIUZHANG_1),
    "jiuzhang2": partial(open_packed, JIUZHANG_2),
}


@dataclass(frozen=True)
class Shots:
    """Shots on disk, in time order. Picklable, and safe to read from several threads at once."""

    count: int
    modes: int
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    """Sentences on everything that was set aside or assumed."""
    format: str
    parts: tuple[Part, ...] = field(repr=False)
    file_sizes: tuple[int, ...] = field(repr=False)

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Stream shots `start` to `stop` as C-contiguous (modes, n) batches of uint8 or uint16."""
        if not 0 <= start <= stop <= self.count:
            raise IndexError(f"shots {start} to {stop} are not within 0 to {self.count}")
        for place, low, high in pieces([part.count for part in self.parts], start, stop):
            part, missing = self.parts[place], high - low
            with reading(part.path, f"in the {self.format} format"):
                if part.path.stat().st_size != self.file_sizes[place]:
                    raise InputError("changed while in use. Wait until it is written in full.")
                for batch in part.read(low, high):
                    missing -= batch.shape[1]
                    yield batch
                if missing:
                    raise InputError("is truncated or corrupt: shots are missing. Copy it again.")


def open_shots(
    path: str | Path, *, format: str | None = None, columns: Columns | None = None
) -> Shots:
    """Open a file, a folder or a glob of shots. Files go in natural order: part2 before part10.

    `format` is one of `FORMATS`, and by default follows from the extension. `columns` gives the
    modes' columns in order, as names, patterns such as `det_*`, or positions counted from 0.
    """
    format = "text" if format == "csv" else format
    if format is not None and format not in FORMATS:
        raise InputError(f"format: '{format}' is unknown. {suggestion(format, FORMATS)}")
    path = absolute(path)
    files, notes = find_files(path, format)
    format = format or format_of(files[0], FORMATS)
    parts, sizes = [], []
    for file in files:
        with reading(file, f"in the {format} format"):
            sizes.append(file.stat().st_size)
            parts.append(FORMATS[format](file, columns))
    if not (filled := [part for part in parts if part.count]):
        raise InputError(f"{path}: holds no shots. Check the export.")
    modes = _common_modes(filled)
    count = sum(part.count for part in parts)
    return Shots(count, modes, (*files,), (*notes, *_notes(parts)), format, (*parts,), (*sizes,))


def _common_modes(parts: list[Part]) -> int:
    first = parts[0]
    if not 0 < (modes := len(first.labels)) <= MAX_MODES:
        raise InputError(
            f"{first.path}: has {first.count:,} shots of {modes:,} modes, and the limit is 1 to "
            f"{MAX_MODES:,} modes. Store a row for each shot and a column for each mode."
        )
    for part in parts:
        if part.labels != first.labels:
            raise InputError(
                f"{part.path}: its {len(part.labels)} columns ({listing(part.labels)}) differ "
                f"from the {modes} of {first.path.name} ({listing(first.labels)}). "
                "Leave out files of other runs, or name the columns in order with `columns`."
            )
    return modes


def _notes(parts: list[Part]) -> list[str]:
    """Each note once, however many files it holds for."""
    files: dict[str, list[str]] = {}
    for part in parts:
        for note in part.notes:
            files.setdefault(note, []).append(part.path.name)
    return [
        f"{names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {note}"
        for note, names in files.items()
    ]
