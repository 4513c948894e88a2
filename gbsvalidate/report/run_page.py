"""The report on one run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gbsvalidate.inference.validation.analysis import Analysis
from gbsvalidate.inference.validation.residuals import Residuals
from gbsvalidate.report import agreement_figures, machine_figures
from gbsvalidate.report.page import render
from gbsvalidate.report.style import COLOURS, Picture, theme

_PANELS_IN_A_ROW = 4
_WORST_SHOWN = 10


class _Miss(NamedTuple):
    family: str
    modes: list[int]
    measured: float
    error: float
    predicted: float
    sigma: float


def _worst(sets: Sequence[Residuals]) -> list[_Miss]:
    misses = []
    for residuals in sets:
        sigmas, predicted = residuals.standardised(), residuals.predicted[residuals.target].value
        for row in np.argsort(-np.abs(sigmas))[:_WORST_SHOWN]:
            values = residuals.value[row], residuals.value_error[row], predicted[row], sigmas[row]
            misses.append(_Miss(residuals.family, residuals.tuples[row].tolist(), *values))
    return sorted(misses, key=lambda miss: -abs(miss.sigma))[:_WORST_SHOWN]


def _place(panels: list[Picture], rows: list[list[Picture]]) -> None:
    """Each order has a row of its own, unless it fits into the one before."""
    if rows and len(rows[-1]) + len(panels) <= _PANELS_IN_A_ROW:
        rows[-1] += panels
    else:
        rows.append(panels)


def run_page(analysis: Analysis) -> str:
    summary, sets, total = analysis.summary, analysis.sets, analysis.total
    counted = summary.counter.counted
    scatters: dict[str, list[list[Picture]]] = {}
    machine = []
    with theme():
        for residuals in sets:
            _place(
                list(agreement_figures.scatter_panels(residuals)),
                scatters.setdefault(residuals.family, []),
            )
        if analysis.timeline is not None:
            variance = max(summary.total[1].measured, 0)
            machine.append(machine_figures.timeline(*analysis.timeline, variance, counted))
        if levels := analysis.diagnosis.detectors:
            machine.append(machine_figures.detector_levels(levels, summary.findings))
        return render(
            "run.html",
            summary=summary,
            colours=COLOURS,
            counted=counted,
            scatters=scatters,
            residuals=list(agreement_figures.residual_panels(sets)),
            pair_map=agreement_figures.pair_map(sets, summary.modes),
            totals=list(machine_figures.total_panels(total, counted)) if total else [],
            machine=machine,
            scale=machine_figures.decoherence_scale(summary.fit),
            worst=_worst(sets),
        )
