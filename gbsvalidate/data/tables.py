"""The shape of a table that a person or a spreadsheet wrote: separator, title, header, cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from gbsvalidate.data.columns import has_series, is_bookkeeping
from gbsvalidate.support.errors import InputError

SPACES = " "
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_COMMENT_MARKS = ("#", "%")
_SPELLINGS = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        ("−", "-"),
        (r"`[\d.]*", ""),  # Mathematica's precision mark
        (r"\*\^|(?<=[\d.])[dD](?=[-+]?\d)", "e"),  # Mathematica's and Fortran's exponents
        (r"\s*([-+])\s*", r"\1"),
        (r"\+-", "-"),
        (r"(?<=[\d.])\s*\*?\s*(?:im|[iIjJ])(?=\)?$)|(?<![\w.])I$", "j"),
        (",", "."),
    )
]


@lru_cache(maxsize=4096)
def parse_number(cell: str) -> complex | None:
    """A real or complex number as Python, MATLAB or Mathematica writes it, or else None."""
    if "_" in cell or cell in ("j", "J"):  # `complex` takes these
        return None
    if cell.lower() in ("true", "false"):
        return complex(cell.lower() == "true")
    try:
        return complex(cell)
    except ValueError:
        for pattern, replacement in _SPELLINGS:
            cell = pattern.sub(replacement, cell)
    try:
        return complex(cell)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def is_blank(line: str) -> bool:
    """Whether a line is empty, as an editor or a spreadsheet writes that."""
    return not line.strip(' \t\n,;|"\xa0\x1a')


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(_COMMENT_MARKS)


def split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line, without the empty ones at its end."""
    if separator == SPACES:
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return trimmed(cells)


def trimmed(cells: Sequence[str]) -> list[str]:
    """The cells without padding, and without the empty ones at the end."""
    row = [cell.strip() for cell in cells]
    while row and not row[-1]:
        row.pop()
    return row


def find_separator(lines: Sequence[str]) -> str:
    """The separator that turns the most cells into numbers, and then leaves the fewest others."""
    lines = [line for line in lines if not is_comment(line)][-20:]

    def merit(separator: str) -> tuple[int, int]:
        try:
            cells = [cell for line in lines for cell in split(line, separator) if cell]
        except csv.Error:  # the whole of a very long line as one cell
            return -1, 0
        return sum(map(is_number, cells)), -len(cells)

    return max(_SEPARATORS, key=merit)


@dataclass(frozen=True)
class Layout:
    """Where the data start among a table's rows, and what its columns are."""

    start: int
    header: list[str] | None
    width: int
    text_columns: frozenset[int]
    notes: list[str]

    @property
    def names(self) -> list[str]:
        """The header, or else the positions as the names of the columns."""
        return self.header or [str(place) for place in range(self.width)]


def find_layout(rows: Sequence[list[str]]) -> Layout:
    """Tell the title and header rows from the data.

    A row with a mistyped number counts as data, so that it is reported and not dropped.
    """
    patterns = [() if _commented(row) else tuple(map(is_number, row)) for row in rows]
    tally = Counter(pattern for pattern in reversed(patterns) if any(pattern))
    if not tally:
        raise InputError("holds no rows of numbers. Check the file and its format.")
    usual = tally.most_common(1)[0][0]
    start, header, header_at = 0, None, None
    for place, (row, pattern) in enumerate(zip(rows, patterns, strict=True)):
        if names := _as_header(row, usual, is_last=place == len(rows) - 1):
            start = place + 1
            if has_series(names) or not has_series(header or []):  # not a row of units below it
                header, header_at = names, place
            if all(map(is_number, row)):
                break
        elif pattern == usual or (pattern and pattern[0]):
            break
        elif start == place and (not any(pattern) or (row[0] and len(row) < len(usual) - 1)):
            start = place + 1
    notes = [
        f"Skipped the title row '{' '.join(row)[:60]}'."
        for place, row in enumerate(rows[:start])
        if place != header_at and not _commented(row)
    ]
    if header and all(map(is_number, header)):
        notes.append(f"Took the first row ({', '.join(header[:3])}, …) for column numbers.")
    elif header and len(header) == 1:
        notes.append(f"Took '{header[0]}' for the column's name.")
    body = [row for row in rows[start:] if not _commented(row)]
    width = len(header or usual)
    text_columns = frozenset(
        place
        for place in range(width)
        if not any(is_number(row[place]) for row in body if place < len(row))
    )
    return Layout(start, header, width, text_columns, notes)


def _commented(row: list[str]) -> bool:
    return is_comment(row[0])


def _as_header(row: list[str], usual: tuple[bool, ...], *, is_last: bool) -> list[str] | None:
    if _commented(row):  # numpy.savetxt writes its header as a comment
        bare = [row[0].lstrip("#% "), *row[1:]]
        row = bare if bare[0] or len(row) == len(usual) else bare[1:]
    if is_last or not row or not all(row[1:]):
        return None
    numbers = [cell for cell in row if is_number(cell)]
    if not numbers and has_series(row) and len(row) >= len(usual) - 1:
        # R gives its row names no heading; a last column of remarks may be mostly empty.
        return [""] * (len(usual) - len(row)) + row
    if len(row) != len(usual):
        return None
    if not numbers:
        return row
    # pandas numbers the columns of a bare array. "0,1" alone is as likely to be data.
    labels = [cell for cell in row if not is_number(cell)]
    if not all(map(is_bookkeeping, labels)):
        return None
    ordered = sorted(numbers, key=lambda cell: (len(cell), cell)) if labels else numbers
    counting = any(ordered == [str(first + k) for k in range(len(numbers))] for first in (0, 1))
    return row if counting and (labels or len(row) > 2) else None
