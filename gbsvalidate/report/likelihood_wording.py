"""The likelihood tests in words, for both the terminal and the page."""

from typing import TYPE_CHECKING

from gbsvalidate.report.wording import NONE
from gbsvalidate.support.phrases import rounded, sigmas, spans, with_error

if TYPE_CHECKING:
    from gbsvalidate.inference.likelihood.schema import DeltaH, LikelihoodSummary


def subject(summary: "LikelihoodSummary") -> str:
    kind = "simulated shots" if summary.simulated else "shots"
    return f"{summary.shots:,} {kind} of {summary.counted} on {summary.modes:,} modes"


def system(summary: "LikelihoodSummary", modes: int | None) -> str:
    if modes is None:
        return "together"
    return f"all {modes:,} modes" if modes == summary.modes else f"first {modes:,} modes"


def chosen(summary: "LikelihoodSummary") -> list[str]:
    return [
        f"{system(summary, part.modes)}: {sum(part.shots):,} shots of {spans(part.totals)} "
        f"{summary.counted}"
        for part in summary.chosen
    ]


def significance(row: "DeltaH") -> str:
    return NONE if row.sigma is None else sigmas(row.sigma)


def by_system(summary: "LikelihoodSummary") -> dict[str, list[str]]:
    """A row of ΔH for each system, and last for all together, with a cell for each rival."""
    rows = {(row.modes, row.rival): row for row in summary.delta_h if row.total is None}
    rows |= {(None, rival): row for rival, row in summary.rivals.items()}
    sizes = [part.modes for part in summary.chosen]
    return {
        system(summary, modes): [estimate(rows.get((modes, rival))) for rival in summary.rivals]
        for modes in [*sizes, *[None] * (len(sizes) > 1)]
    }


def estimate(row: "DeltaH | None") -> str:
    if row is None:
        return NONE
    return rounded(row.value) if row.error is None else with_error(row.value, row.error)


def efficiencies(summary: "LikelihoodSummary") -> str:
    if summary.efficiencies:
        return "Each hypothesis is judged at its own fitted efficiencies."
    return "Each hypothesis is judged as calibrated, so an error of the calibration can decide."


def z(score: float) -> str:
    return f"{round(score, 1) + 0:,.1f}".replace("-", "−")


def option(value: object) -> str:
    if isinstance(value, list | tuple):
        return spans(value) if value and isinstance(value[0], int) else ", ".join(value)
    return "default" if value is None else str(value).lower()
