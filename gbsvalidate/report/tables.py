"""The table of cumulants, as cumulants.parquet stores it."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gbsvalidate.inference.agreement import Cumulants
from gbsvalidate.support.threads import slices

_ROWS_AT_ONCE = 2**20


def cumulant_tables(sets: Sequence[Cumulants]) -> Iterator[pa.Table]:
    for own in sets:
        for rows in slices(len(own.tuples), _ROWS_AT_ONCE):
            count, modes = rows.stop - rows.start, own.tuples[rows].astype(np.int64).ravel()
            starts = np.arange(count + 1, dtype=np.int32) * own.order
            yield pa.table(
                {
                    "family": pa.repeat(own.family, count),
                    "order": np.full(count, own.order),
                    "modes": pa.ListArray.from_arrays(starts, modes),
                    "measured": own.ordinary[rows],
                    "error": own.error[rows],
                    **{name: predicted.ordinary[rows] for name, predicted in own.predicted.items()},
                    "few_events": own.few_events[rows],
                }
            )


def write_cumulants(sets: Sequence[Cumulants], path: Path) -> None:
    tables = cumulant_tables(sets)
    first = next(tables)
    with (
        path.open("wb") as file,
        pq.ParquetWriter(file, first.schema, compression="zstd") as writer,
    ):
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
