"""What the terminal shows of the likelihood tests."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from gbsvalidate.report import likelihood_wording as words
from gbsvalidate.report.terminal import headline, say, show_table
from gbsvalidate.support.phrases import rounded, spans
from gbsvalidate.support.progress import Progress

if TYPE_CHECKING:
    from gbsvalidate.inference.likelihood.schema import LikelihoodSummary

_FIRST_LINE_AFTER, _SECONDS_BETWEEN_LINES = 5, 30


def logged(progress: Progress) -> Progress:
    """`progress`, and for a log, which gets no bar, a line now and then."""
    if sys.stderr.isatty():
        return progress
    due = time.monotonic() + _FIRST_LINE_AFTER

    def tell(stage: str, fraction: float) -> None:
        nonlocal due
        progress(stage, fraction)
        if time.monotonic() > due and 0 < fraction < 1:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            print(f"{stage} ({fraction:.0%} done)", file=sys.stderr, flush=True)

    return tell


def show(summary: "LikelihoodSummary", page: Path) -> None:
    headline(summary.verdict, f"{summary.name}: {words.subject(summary)}")
    say(*summary.reasons, words.efficiencies(summary))
    if summary.rivals:
        show_table(
            ["rival", f"ΔH of {summary.target} light", "significance"],
            ((rival, words.estimate(row), words.significance(row))
             for rival, row in summary.rivals.items()),
        )  # fmt: skip
    if summary.chosen:
        closest = sorted(summary.rivals, key=lambda rival: summary.rivals[rival].value)[:1]
        rows = {(row.rival, row.modes): row for row in summary.delta_h if row.total is None}
        show_table(
            ["used", summary.counted, "shots", *(f"ΔH over {rival}" for rival in closest)],
            ((words.system(summary, part.modes), spans(part.totals), f"{sum(part.shots):,}",
              *(words.estimate(rows.get((rival, part.modes))) for rival in closest))
             for part in summary.chosen),
        )  # fmt: skip
    if summary.grouped:
        show_table(
            ["groups", "light", "bins k", "χ²/k", "Z", "Z if true"],
            (
                (len(fit.groups), fit.hypothesis, f"{fit.bins:,}",
                 rounded(fit.chi_square_per_bin, 3), words.z(fit.z), words.z(fit.z_floor))
                for fit in summary.grouped
            ),
        )  # fmt: skip
    say(*(f"Left out: {name} light {why}." for name, why in summary.rivals_left_out.items()))
    say(*(f"Note: {note}" for note in summary.notes), f"Report: {page}")
