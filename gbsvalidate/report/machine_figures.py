"""Figures of the machine as a whole: its total count, its steadiness, its fit and its detectors."""

from collections.abc import Iterator, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import seaborn as sns

from gbsvalidate.inference.schema import Finding, Fit
from gbsvalidate.inference.validation.findings.detectors import DetectorLevels
from gbsvalidate.inference.validation.total import Total
from gbsvalidate.model.hypotheses import SQUASHED, SQUEEZED, THERMAL
from gbsvalidate.report.style import COLOURS, INK, MUTED, Picture, panel, picture

WIDE = {"width": 5.2, "height": 3.2}
DASHES = dict(zip(COLOURS, cycle(["-", "--", "-.", (0, (2, 3)), ":"]), strict=False))
_DOTS: dict[str, Any] = {"fmt": "o", "color": INK, "markersize": 2.5, "linewidth": 0.8}
_STRETCHES = 32


def total_panels(total: Total, counted: str) -> Iterator[Picture]:
    if not total.distributions:
        return
    shots, seen = total.counts.sum(), np.flatnonzero(total.counts)
    span = np.arange(max(0, seen[0] - 1), len(total.counts))
    measured, error = total.counts / shots, np.sqrt(total.counts) / shots
    axes = panel(f"{counted} in a shot", "probability", "distribution of the total", **WIDE)
    for hypothesis, (chances, errors) in total.distributions.items():
        resolved = np.where(chances > 2 * errors, chances, np.nan)[span]
        axes.plot(
            span,
            resolved,
            color=hypothesis.colour,
            linestyle=DASHES[hypothesis.name],
            label=hypothesis.name,
        )
    axes.errorbar(seen, measured[seen], error[seen], label="measured", **_DOTS)
    axes.set(yscale="log", ylim=(0.3 / shots, 3 * measured.max()))
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.yaxis.set_minor_formatter("")
    axes.locator_params(axis="x", integer=True, nbins=6)
    axes.legend(fontsize=7.5)
    yield picture(axes, "The measured distribution of the total count, and each hypothesis's.")

    if (full := np.flatnonzero(total.counts >= 25)).size < 2:
        return
    axes = panel(f"{counted} in a shot", "predicted / measured", "the same, as a ratio", **WIDE)
    noise = error[full] / measured[full]
    axes.fill_between(full, 1 - noise, 1 + noise, color=MUTED, alpha=0.3, linewidth=0)
    misses = []
    for hypothesis, (chances, errors) in total.distributions.items():
        ratio, reach = chances[full] / measured[full], errors[full] / measured[full]
        axes.plot(full, ratio, color=hypothesis.colour, linestyle=DASHES[hypothesis.name])
        axes.fill_between(
            full, ratio - reach, ratio + reach, color=hypothesis.colour, alpha=0.2, lw=0
        )
        misses.append(np.quantile(np.abs(ratio - 1), 0.8))
    reach = float(np.clip(2 * sorted(misses)[:2][-1], 2 * noise.max(), 1))
    axes.set_ylim(1 - reach, 1 + reach)
    axes.locator_params(axis="x", integer=True, nbins=6)
    yield picture(axes, "Each hypothesis's distribution of the total over the measured one.")


def timeline(sums: np.ndarray, sizes: np.ndarray, variance: float, counted: str) -> Picture:
    sums, sizes = (array.reshape(_STRETCHES, -1).sum(axis=1) for array in (sums, sizes))
    axes = panel("shot", f"mean {counted} in a shot", "the run over time", **WIDE)
    axes.axhline(sums.sum() / sizes.sum(), color=MUTED, linewidth=0.8)
    axes.errorbar(np.cumsum(sizes) - sizes / 2, sums / sizes, np.sqrt(variance / sizes), **_DOTS)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.figure.subplots_adjust(left=0.16, right=0.91)
    return picture(axes, f"The mean total over {_STRETCHES} stretches of the run, with errors.")


def detector_levels(levels: DetectorLevels, findings: Sequence[Finding]) -> Picture:
    modes = np.flatnonzero(levels.lit)
    axes = panel("mode", "efficiency / calibration", "the detectors", **WIDE)
    axes.axhline(1, color=MUTED, linewidth=0.8)
    axes.errorbar(modes, levels.efficiency[modes], levels.error[modes], **_DOTS)
    faults = [
        finding for finding in findings if finding.kind in ("dead-detector", "detector-efficiency")
    ]
    if named := [mode for finding in faults for mode in finding.modes]:
        sns.scatterplot(
            x=named, y=levels.efficiency[named], ax=axes, s=70, label="named in a finding",
            facecolor="none", edgecolor=INK,
        )  # fmt: skip
    axes.locator_params(axis="x", integer=True, nbins=6)
    return picture(axes, "Each detector's fitted efficiency, relative to the calibration.")


def decoherence_scale(fit: Fit) -> Picture | None:
    if fit.decoherence is None or fit.decoherence_interval is None:
        return None
    axes = panel("decoherence ε", "", "where the light lies", width=5.2, height=2.0)
    marks = {SQUEEZED.name: 0, SQUASHED.name: fit.squashed_decoherence, THERMAL.name: 1}
    for height, (name, place) in zip((0.9, 0.72, 0.9), marks.items(), strict=True):
        if place is not None:
            axes.axvline(place, ymax=height - 0.06, color=COLOURS[name], linestyle=DASHES[name])
            axes.text(place, height, name, ha="center" if place in (0, 1) else "left", va="center")
    reach = np.abs(np.subtract(fit.decoherence_interval, fit.decoherence))[:, None]
    axes.errorbar(fit.decoherence, 0.3, xerr=reach, fmt="o", color=INK, capsize=3, label="fitted")
    axes.annotate("fitted", (fit.decoherence, 0.3), xytext=(3, 6), textcoords="offset points")
    axes.set(ylim=(0, 1), yticks=[], xlim=(min(-0.1, fit.decoherence_interval[0] - 0.05), 1.1))
    axes.spines["left"].set_visible(False)
    axes.figure.subplots_adjust(left=0.04)
    return picture(axes, "The fitted decoherence on a scale from squeezed to thermal light.")
