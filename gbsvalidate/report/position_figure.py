"""Where the light lies between the classical bound and the calibration."""

import numpy as np

from gbsvalidate.inference.schema import Summary
from gbsvalidate.model.hypotheses import SQUASHED, SQUEEZED
from gbsvalidate.report.style import INK, Picture, panel, picture


def position_scale(summary: Summary) -> Picture | None:
    if summary.position is None or summary.position_interval is None:
        return None
    low, high = summary.position_interval
    axes = panel("strength of the pairs, net of the fitted nuisances", "", width=5.2, height=1.7)
    # A very wide interval runs off the edge, so that the two marks stay apart.
    left, right = max(min(-0.45, low - 0.1), -3), min(max(1.45, high + 0.1), 4)
    axes.axvspan(left, 0, ymax=0.7, color=SQUASHED.colour, alpha=0.15, linewidth=0)
    for place, hypothesis, label in (
        (0, SQUASHED, "classical\nbound"),
        (1, SQUEEZED, "as\ncalibrated"),
    ):
        axes.axvline(place, ymax=0.7, color=hypothesis.colour, linewidth=1.6)
        axes.text(place, 0.74, label, ha="center", va="bottom", linespacing=1)
    shown = float(np.clip(summary.position, left, right))
    marker = "o" if shown == summary.position else "<" if shown == left else ">"
    axes.plot([low, high], [0.3, 0.3], color=INK, linewidth=1.4)
    axes.plot(shown, 0.3, marker, color=INK, clip_on=False)
    axes.annotate(
        "this run",
        (shown, 0.3),
        xytext=(0, 6),
        textcoords="offset points",
        ha="center",
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5, "alpha": 0.8},
    )
    axes.set(xlim=(left, right), ylim=(0, 1), yticks=[])
    axes.spines["left"].set_visible(False)
    axes.figure.subplots_adjust(left=0.05, right=0.95, top=0.86)
    return picture(axes, "The run on a scale from the classical bound, 0, to the calibration, 1.")
