"""Shots in Parquet: a column for each mode, or one column of lists."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gbsvalidate.data.columns import Columns, choose_columns, has_series
from gbsvalidate.data.opening import listing
from gbsvalidate.data.shots.part import Part, as_counts, batch_rows, pieces, rows_from
from gbsvalidate.support.errors import InputError

_MOST_BATCH_ROWS = 2**16


@dataclass(frozen=True)
class ParquetPart(Part):
    list_column: str | None
    row_groups: tuple[int, ...]
    item_bytes: int

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        columns = list(self.labels) if self.list_column is None else [self.list_column]
        size = min(batch_rows(len(self.labels) * self.item_bytes), _MOST_BATCH_ROWS)
        groups = [group for group, _, _ in pieces(self.row_groups, start, stop)]
        row = sum(self.row_groups[: groups[0]])
        with open_file(self.path) as file:
            # pyarrow cannot seek within a row group, so the rows before `start` are decoded.
            for batch in file.iter_batches(size, groups, columns, use_threads=False):
                first, row = max(row, start), row + len(batch)
                if row > start:
                    wanted = batch.slice(len(batch) - (row - first), min(row, stop) - first)
                    yield as_counts(self._values(wanted, first), self.labels, rows_from(first))
                if row >= stop:
                    return

    def _values(self, batch: pa.RecordBatch, first: int) -> np.ndarray:
        if self.list_column is None:
            return np.stack([to_numpy(batch.column(label)) for label in self.labels])
        lists, modes = batch.column(0), len(self.labels)
        lengths = lists.value_lengths().fill_null(0).to_numpy()
        if len(odd := np.flatnonzero(lengths != modes)):
            raise InputError(
                f"{rows_from(first)(odd[0])}, column '{self.list_column}': the shot has "
                f"{lengths[odd[0]]} counts, and the first has {modes}. Remove that shot."
            )
        return to_numpy(lists.flatten()).reshape(-1, modes).T


def open_parquet(path: Path, columns: Columns | None) -> ParquetPart:
    with open_file(path) as file:
        schema, metadata = file.schema_arrow, file.metadata
        chosen, notes = _choose(schema, columns)
        fields = [schema.field(place) for place in chosen]
        labels, list_column = tuple(field.name for field in fields), None
        types = {field.name: field.type for field in fields}
        if len(fields) == 1 and is_list(fields[0].type):
            list_column, types = labels[0], {labels[0]: fields[0].type.value_type}
            head = next(file.iter_batches(1, columns=[list_column], use_threads=False), None)
            modes = len(head.column(0)[0].as_py() or ()) if head else 0
            if head and not modes:
                raise InputError(f"row 0, column '{list_column}': the shot is empty. Remove it.")
            labels = tuple(map(str, range(modes)))
    for name, kind in types.items():
        if not is_numeric(kind):
            raise InputError(
                f"the column '{name}' holds {kind}, not counts. "
                "Store it as integers, or name the columns of counts with `columns`."
            )
    groups = tuple(metadata.row_group(k).num_rows for k in range(metadata.num_row_groups))
    narrow = all(kind in (pa.uint8(), pa.bool_()) for kind in types.values()) and not list_column
    return ParquetPart(
        path, sum(groups), labels, (*notes,), list_column, groups, 1 if narrow else 8
    )


def open_file(path: Path) -> pq.ParquetFile:
    """A reader that holds a page of each column at a time, however large the row group."""
    return pq.ParquetFile(
        path, buffer_size=2**16, pre_buffer=False, page_checksum_verification=True
    )


def index_columns(schema: pa.Schema) -> set[int]:
    """The positions of the columns in which pandas stored its index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return {place for place, name in enumerate(schema.names) if name in index}


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


def to_numpy(column: pa.Array) -> np.ndarray:
    """A numeric column as an array, with NaN for null."""
    if column.null_count or pa.types.is_decimal(column.type):
        column = column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def _choose(schema: pa.Schema, columns: Columns | None) -> tuple[list[int], list[str]]:
    names, types = schema.names, schema.types
    lists = [k for k, kind in enumerate(types) if is_list(kind) and is_numeric(kind.value_type)]
    suspects = index_columns(schema) | {k for k, kind in enumerate(types) if not is_numeric(kind)}
    if columns is None and lists:
        scalars = [name for k, name in enumerate(names) if k not in suspects]
        if len(lists) > 1 or has_series(scalars):
            raise InputError(
                f"more than one of {listing([names[k] for k in lists] + scalars)} could hold the "
                "shots. Name the right ones with `columns`."
            )
        columns = lists
    return choose_columns(names, columns, suspects=suspects)
