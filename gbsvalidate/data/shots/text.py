"""Shots in CSV and other text, a line for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pyarrow as pa
from pyarrow import csv

from gbsvalidate.data import tables
from gbsvalidate.data.columns import Columns, choose_columns
from gbsvalidate.data.opening import open_text
from gbsvalidate.data.shots.part import Part, as_counts, pieces
from gbsvalidate.support.errors import InputError

_CHUNK_CHARACTERS = 2**21
_HEAD_LINES = 200
_FEWEST_RISING = 16  # photon counts do not rise this many times in a row; a counter does


class Chunk(NamedTuple):
    position: int
    first_line: int
    shots: int


@dataclass(frozen=True)
class TextPart(Part):
    separator: str
    width: int
    chosen: tuple[int, ...]
    chunks: tuple[Chunk, ...]

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        with open_text(self.path) as file:
            for place, low, high in pieces([chunk.shots for chunk in self.chunks], start, stop):
                chunk = self.chunks[place]
                file.seek(chunk.position)
                lines = _next_lines(file)
                kept = _data_lines(lines)[low:high]
                yield self._parse([lines[k] for k in kept], np.add(kept, chunk.first_line))

    def _parse(self, lines: list[str], numbers: np.ndarray) -> np.ndarray:
        try:
            values = self._parse_plain(lines)
        except pa.ArrowInvalid:  # a rarer spelling, or a fault that needs its line
            values = np.array([*map(self._parse_line, lines, numbers)]).T
        return as_counts(values, self.labels, lambda row: f"line {numbers[row]}")

    def _parse_plain(self, lines: list[str]) -> np.ndarray:
        text = "\n".join(line.rstrip(self.separator + " ") for line in lines)
        if self.separator == tables.SPACES and (text[0] == " " or "  " in text or "\n " in text):
            text = "\n".join(" ".join(line.split()) for line in lines)
        names = [str(place) for place in range(self.width)]
        wanted = [names[place] for place in self.chosen]
        data = f"{text}\n".encode()
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=self.separator),
            csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, pa.float64()), include_columns=wanted
            ),
        )
        if table.num_rows != len(lines):
            raise pa.ArrowInvalid("a stray quote joined lines")
        return np.stack([column.to_numpy() for column in table.columns])

    def _parse_line(self, line: str, number: int) -> list[float]:
        cells = tables.split(line, self.separator)
        if not max(self.chosen) < len(cells) <= self.width:
            raise InputError(
                f"line {number} has {len(cells)} values, and the others {self.width}. "
                "Fill in what is missing or truncated, or remove the line."
            )
        values = []
        for place, label in zip(self.chosen, self.labels, strict=True):
            value = tables.parse_number(cells[place] or "nan")
            if value is None or value.imag:
                raise InputError(
                    f"line {number}, column '{label}': '{cells[place][:40]}' is not a count. "
                    "Correct it, or remove the line."
                )
            values.append(value.real)
        return values


def open_table(path: Path, columns: Columns | None) -> TextPart:
    with open_text(path) as file:
        lines = enumerate(file, 1)
        head = dict(islice(((n, s) for n, s in lines if not tables.is_blank(s)), _HEAD_LINES))
    if any("\0" in line for line in head.values()):
        raise InputError("is not text. Give it the right extension, or set `format`.")
    separator = tables.find_separator(list(head.values()))
    rows = {n: row for n, line in head.items() if (row := tables.split(line, separator))}
    layout = tables.find_layout(list(rows.values()), spaced=separator == tables.SPACES)
    body = [row for row in list(rows.values())[layout.start :] if len(row) == layout.width]
    suspects = layout.text_columns | {k for k in range(layout.width) if _rises(body, k)}
    if columns is None and not layout.header and 0 < len(suspects) < layout.width:
        columns = [place for place in range(layout.width) if place not in suspects]
    chosen, notes = choose_columns(layout.names, columns, suspects=suspects)
    if not layout.header and body[:1] == [["0", "1"]]:
        notes.append("Took the first row (0, 1) for a shot. If it numbers the columns, remove it.")
    chunks, skipped = _index(path, list(rows)[layout.start], separator)
    if skipped:
        notes.append(f"Skipped {skipped:,} blank or comment line{'s' * (skipped > 1)}.")
    count, labels = sum(chunk.shots for chunk in chunks), tuple(layout.names[k] for k in chosen)
    return TextPart(
        path, count, labels, (*layout.notes, *notes), separator, layout.width, (*chosen,), chunks
    )


def _rises(rows: Sequence[list[str]], column: int) -> bool:
    values = (tables.parse_number(row[column]) for row in rows)
    return len(rows) >= _FEWEST_RISING and all(
        a is not None and b is not None and a.real < b.real for a, b in pairwise(values)
    )


def _index(path: Path, first_line: int, separator: str) -> tuple[tuple[Chunk, ...], int]:
    """Count the shots once, and keep places to seek to. Also count the lines that hold none."""
    chunks, line = [], first_line
    last_line, last_text = line, ""
    with open_text(path) as file:
        for _ in range(first_line - 1):
            file.readline()
        position = file.tell()
        while lines := _next_lines(file):
            if kept := _data_lines(lines):
                last_line, last_text = line + kept[-1], lines[kept[-1]]
            chunks.append(Chunk(position, line, len(kept)))
            position, line = file.tell(), line + len(lines)
    tables.refuse_summary(tables.split(last_text, separator), f"line {last_line}")
    return tuple(chunks), line - first_line - sum(chunk.shots for chunk in chunks)


def _next_lines(file: TextIO) -> list[str]:
    text = file.read(_CHUNK_CHARACTERS) + file.readline()
    return text.removesuffix("\n").split("\n") if text else []


def _data_lines(lines: list[str]) -> list[int]:
    return [
        place
        for place, line in enumerate(lines)
        if line[:1].isdigit() or not (tables.is_blank(line) or tables.is_comment(line))
    ]
