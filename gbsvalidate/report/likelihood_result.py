"""What `likelihood` returns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from gbsvalidate.inference.likelihood import schema
from gbsvalidate.inference.likelihood.analysis import LikelihoodAnalysis
from gbsvalidate.report.page import render
from gbsvalidate.report.results import Folder, Judged, json_text, records
from gbsvalidate.support.files import replacing

if TYPE_CHECKING:
    import pandas as pd


class Likelihood(Judged):
    """The tests of one run that rest on the probabilities of its shots.

    It passes if the target beats every rival, and fails if a rival beats the target.
    """

    _summary: schema.LikelihoodSummary

    def __init__(self, analysis: LikelihoodAnalysis) -> None:
        self._analysis, self._summary = analysis, analysis.summary

    @property
    def delta_h(self) -> "pd.DataFrame":
        """ΔH for each rival, number of modes and total. A missing value stands for all together."""
        rows = records([*self._summary.rivals.values(), *self._summary.delta_h], schema.DeltaH)
        return rows.astype({"modes": "Int64", "total": "Int64"})

    @property
    def cross_entropy(self) -> "pd.DataFrame":
        """For each total: of the measured shots, and what each hypothesis would score."""
        return records(self._summary.cross_entropy, schema.CrossEntropy)

    @property
    def distances(self) -> "pd.DataFrame":
        """The total variation distance and the fidelity, at each total with few patterns."""
        return records(self._summary.distances, schema.Distance)

    @property
    def grouped(self) -> "pd.DataFrame":
        """χ²/k and Z of each joint distribution of groups, against each hypothesis."""
        return records(self._summary.grouped, schema.GroupedFit)

    @property
    def probabilities(self) -> "pd.DataFrame":
        """The table in probabilities.parquet."""
        return self._table().to_pandas()

    def _table(self) -> pa.Table:
        tables = [
            pa.table(
                {
                    "shot": system.places,
                    "modes": np.full(len(system.places), system.modes),
                    "total": system.totals,
                }
                | {
                    name: pa.array(logs, from_pandas=True)
                    for name, logs in system.log_probabilities.items()
                }
            )
            for system in reversed(self._analysis.systems)
        ]
        empty = dict.fromkeys(("shot", "modes", "total"), np.empty(0, np.int64))
        return pa.concat_tables(tables) if tables else pa.table(empty)

    def to_dict(self) -> dict[str, Any]:
        """The contents of likelihood.json."""
        return self._summary.model_dump(mode="json")

    def save(self, folder: Folder) -> Path:
        """Write likelihood.html, likelihood.json and probabilities.parquet. Returns the first."""
        from gbsvalidate.report.likelihood_page import likelihood_page

        page = likelihood_page(self._analysis)
        names = "likelihood.html", "likelihood.json", "probabilities.parquet"
        with replacing(*(Path(folder) / name for name in names)) as (html, document, table):
            html.write_bytes(page.encode(errors="replace"))
            document.write_bytes(json_text(self.to_dict()).encode())
            parquet.write_table(self._table(), table)
        return Path(folder) / names[0]

    def __repr__(self) -> str:
        return f"<Likelihood {self.name!r}: {self.verdict}. {' '.join(self.reasons)}>"

    def _repr_html_(self) -> str:
        table = records(self._summary.rivals.values(), schema.DeltaH)
        columns = ["rival", "shots", "value", "error", "sigma"]
        return render("notebook_table.html", sentences=self.reasons, table=table[columns])
