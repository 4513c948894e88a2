"""Shots in NumPy's .npy and .npz files.

They are read piece by piece: `numpy.load` takes a whole .npz member into memory, and a memory map
stays in the process's resident set.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from zipfile import ZIP_STORED, ZipFile

import numpy as np

from gbsvalidate.data.columns import Columns, choose_columns
from gbsvalidate.data.opening import listing, pick
from gbsvalidate.data.shots.part import BATCH_BYTES, Part, as_counts, batch_rows, rows_from
from gbsvalidate.support.errors import InputError


@dataclass(frozen=True)
class ArrayPart(Part):
    member: str | None
    """The compressed member of an archive; None where the bytes lie in the file as they are."""
    offset: int
    dtype: np.dtype
    by_column: bool
    width: int
    chosen: tuple[int, ...]

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        step = batch_rows(self.width * self.dtype.itemsize)
        with _stream(self.path, self.member) as stream:
            for first in range(start, stop, step):
                rows = min(step, stop - first)
                if self.by_column:  # in the file's order: a compressed stream rewinds slowly
                    columns = {
                        k: self._take(stream, k * self.count + first, rows)
                        for k in sorted(self.chosen)
                    }
                    values = np.stack([columns[k] for k in self.chosen])
                else:
                    values = self._take(stream, first * self.width, rows * self.width)
                    values = values.reshape(rows, self.width).T
                    if self.chosen != tuple(range(self.width)):
                        values = values[list(self.chosen)]
                yield as_counts(values, self.labels, rows_from(first))

    def _take(self, stream: IO[bytes], first: int, items: int) -> np.ndarray:
        stream.seek(self.offset + first * self.dtype.itemsize)
        return np.frombuffer(bytearray(stream.read(items * self.dtype.itemsize)), self.dtype, items)


def open_npy(path: Path, columns: Columns | None) -> ArrayPart:
    return _open(path, None, 0, path.stat().st_size, columns, [])


def open_npz(path: Path, columns: Columns | None) -> ArrayPart:
    with ZipFile(path) as archive:
        members = {info.filename.removesuffix(".npy"): info for info in archive.infolist()}
        given = [columns] if isinstance(columns, str) else list(columns or ())
        wanted = "samples" if "samples" in members else None
        if len(given) == 1 and isinstance(given[0], str):
            wanted, columns = given[0], None
        name = pick(members, wanted, "array", "Name the one with the shots with `columns`.")
        others = [other for other in members if other != name]
        notes = [f"Read the array '{name}', and set aside {listing(others)}."] if others else []
        info = members[name]
        if info.compress_type != ZIP_STORED:
            return _open(path, info.filename, 0, info.file_size, columns, notes)
        # zipfile seeks by reading. So check the CRC once, and from then on go to the bytes.
        with archive.open(info) as stream:
            while stream.read(BATCH_BYTES):
                pass
    with path.open("rb") as file:
        file.seek(info.header_offset + 26)  # the lengths of the name and the extra field
        start = sum(struct.unpack("<HH", file.read(4))) + file.tell()
    return _open(path, None, start, start + info.file_size, columns, notes)


@contextmanager
def _stream(path: Path, member: str | None) -> Iterator[IO[bytes]]:
    if member is None:
        with path.open("rb") as file:
            yield file
    else:
        with ZipFile(path) as archive, archive.open(member) as stream:
            yield stream


def _open(
    path: Path, member: str | None, start: int, end: int, columns: Columns | None, notes: list[str]
) -> ArrayPart:
    npy = np.lib.format
    with _stream(path, member) as stream:
        stream.seek(start)
        old = npy.read_magic(stream) == (1, 0)
        header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        shape, by_column, dtype = header(stream)
        offset = stream.tell()
    if dtype.kind not in "biuf":
        found = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputError(f"holds {found}. Save the counts as an array of integers.")
    if not 1 <= len(shape) <= 3:
        raise InputError(f"has the shape {shape}. Save the counts as (shots, modes).")
    if surplus := end - offset - math.prod(shape) * dtype.itemsize:
        raise InputError(
            f"is truncated: {-surplus:,} bytes of its {shape} array are missing. Copy it again."
            if surplus < 0
            else f"has {surplus:,} bytes after its {shape} array, as from a second numpy.save. "
            "Save each array to a file of its own."
        )
    width = math.prod(shape[1:])
    labels = [str(mode) for mode in range(width)]
    modes, column_notes = choose_columns(labels, columns) if columns is not None else (None, [])
    stored_at = np.arange(width).reshape(shape[1:], order="F" if by_column else "C").ravel()
    if modes is not None:
        labels, stored_at = [labels[mode] for mode in modes], stored_at[modes]
    if len(shape) == 3 and min(shape[1:]) > 1:
        notes.append(
            f"Read {shape} as (shots, spatial modes, time bins): "
            f"mode = {shape[2]} × spatial mode + time bin."
        )
    all_notes, chosen = (*notes, *column_notes), tuple(stored_at.tolist())
    return ArrayPart(
        path, shape[0], tuple(labels), all_notes, member, offset, dtype, by_column, width, chosen
    )
