"""The table of cumulants, as cumulants.parquet stores it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gbsvalidate.inference.validation.residuals import Residuals
from gbsvalidate.support.threads import slices

_ROWS_AT_ONCE = 2**20


def cumulant_tables(sets: Sequence[Residuals]) -> Iterator[pa.Table]:
    for residuals in sets:
        for rows in slices(len(residuals.tuples), _ROWS_AT_ONCE):
            count, modes = rows.stop - rows.start, residuals.tuples[rows].astype(np.int64).ravel()
            starts = np.arange(count + 1, dtype=np.int32) * residuals.order
            yield pa.table(
                {
                    "family": pa.repeat(residuals.family, count),
                    "order": np.full(count, residuals.order),
                    "modes": pa.ListArray.from_arrays(starts, modes),
                    "measured": residuals.sums.ordinary[rows],
                    "error": residuals.error[rows],
                    **{
                        h.name: predicted.ordinary[rows]
                        for h, predicted in residuals.predicted.items()
                    },
                    "few_events": residuals.few_events[rows],
                }
            )


def write_cumulants(sets: Sequence[Residuals], path: Path) -> None:
    tables = cumulant_tables(sets)
    first = next(tables)
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, first.schema, compression="zstd") as writer,
    ):
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
