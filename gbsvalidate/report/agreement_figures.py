"""Figures of measured against predicted cumulants, and of what is left over."""

from collections.abc import Iterator, Sequence
from itertools import cycle

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from gbsvalidate.inference.validation.residuals import Residuals
from gbsvalidate.model.hypotheses import Hypothesis
from gbsvalidate.report.style import COLOURS, INK, MUTED, Picture, panel, picture

MARKERS = dict(zip(COLOURS, cycle("osD^vP"), strict=False))
_MOST_OVERLAID = 20
_MOST_POINTS = 600
_MOST_CELLS = 400


def scatter_panels(residuals: Residuals) -> Iterator[Picture]:
    """A panel for each hypothesis, or one for all where the tuples are few."""
    shown: dict[Hypothesis, np.ndarray] = {}
    rounding = 1e-6 * residuals.value_error
    for hypothesis, predicted in residuals.predicted.items():
        known = any(
            np.allclose(predicted.value, old, 1e-9, rounding)
            for old in [0 * rounding, *shown.values()]
        )
        if not shown or (residuals.order > 1 and not known):
            shown[hypothesis] = predicted.value
    what = f"{len(residuals.tuples):,} {residuals.family} cumulants of order {residuals.order}"
    if len(shown) > 1 and (
        len(residuals.tuples) <= _MOST_OVERLAID or residuals.family == "grouped"
    ):
        axes = _frame(residuals, f"order {residuals.order}", np.concatenate(list(shown.values())))
        for hypothesis in reversed(shown):
            _points(axes, residuals, hypothesis, size=22)
        axes.legend(fontsize=7, handletextpad=0, reverse=True, borderaxespad=0.1)
        names = ", ".join(hypothesis.name for hypothesis in shown)
        yield picture(axes, f"Measured against predicted for {what}, under {names} light.")
        return
    for hypothesis, values in shown.items():
        axes = _frame(residuals, f"order {residuals.order}, {hypothesis.name}", values)
        if len(values) <= _MOST_POINTS:
            _points(axes, residuals, hypothesis, size=14 if len(values) < 100 else 8)
        else:
            _density(axes, residuals, hypothesis)
        yield picture(
            axes, f"Measured against predicted for {what}, under {hypothesis.name} light."
        )


def _frame(residuals: Residuals, title: str, predicted: np.ndarray) -> Axes:
    """Both axes have the same range, so that agreement is the diagonal."""
    axes = panel("predicted", "measured", title)
    margin = np.median(residuals.value_error)
    low = min(residuals.value.min() - margin, predicted.min())
    high = max(residuals.value.max() + margin, predicted.max())
    ends = (low - 0.06 * (high - low), high + 0.06 * (high - low))
    axes.plot(ends, ends, color=MUTED, linewidth=0.8, zorder=1.5)
    axes.set(xlim=ends, ylim=ends)
    return axes


def _points(axes: Axes, residuals: Residuals, hypothesis: Hypothesis, size: int) -> None:
    x, colour = residuals.predicted[hypothesis].value, hypothesis.colour
    bars = residuals.value - residuals.value_error, residuals.value + residuals.value_error
    axes.vlines(x, *bars, color=colour, linewidth=0.7, alpha=0.6)
    sns.scatterplot(
        x=x, y=residuals.value, ax=axes, color=colour, marker=MARKERS[hypothesis.name], s=size,
        linewidth=0, label=hypothesis.name, legend=False, zorder=2,
    )  # fmt: skip


def _density(axes: Axes, residuals: Residuals, hypothesis: Hypothesis) -> None:
    x, ends = residuals.predicted[hypothesis].value, axes.get_xlim()
    counts = np.histogram2d(residuals.value, x, bins=70, range=[ends, ends])[0]
    axes.imshow(
        np.ma.masked_equal(counts, 0),
        cmap=sns.light_palette(hypothesis.colour, as_cmap=True),
        norm=LogNorm(counts.max() ** -0.45 / 2, counts.max()),
        extent=(*ends, *ends), origin="lower", aspect="auto", interpolation="nearest",
    )  # fmt: skip
    # Where noise fills the plot, the trend shows in the means of slices.
    slices = np.digitize(x, np.linspace(x.min(), x.max(), 9)[1:-1])
    sizes = np.bincount(slices)
    means = [np.bincount(slices, z)[sizes > 4] / sizes[sizes > 4] for z in (x, residuals.value)]
    axes.plot(*means, "o", color=INK, markersize=2.5, zorder=3)
    corner = ends[0] + 0.93 * (ends[1] - ends[0]), ends[0] + 0.2 * (ends[1] - ends[0])
    axes.errorbar(*corner, np.median(residuals.value_error), color=INK, capsize=2, linewidth=0.9)
    axes.annotate("typical error ", corner, ha="right", va="center", fontsize=7, xytext=(-3, 0),
                  textcoords="offset points")  # fmt: skip


def residual_panels(sets: Sequence[Residuals]) -> Iterator[Picture]:
    for order in sorted({residuals.order for residuals in sets}):
        families = [residuals for residuals in sets if residuals.order == order]
        # The few grouped counts have far smaller errors, and would only stretch the axis.
        of_modes = [residuals for residuals in families if residuals.family != "grouped"]
        values = np.concatenate([residuals.standardised() for residuals in of_modes or families])
        if len(values) < 8:
            continue
        reach = max(4.0, 1.1 * np.quantile(np.abs(values), 0.998))
        edges = np.linspace(-reach, reach, 1 + int(np.clip(2 * np.sqrt(len(values)), 12, 60)))
        counts = np.histogram(values.clip(-reach, reach), edges)[0]
        axes = panel("(measured − predicted) / error", "cumulants", f"order {order}", height=2.5)
        sns.histplot(
            x=edges[:-1] + 1e-6, weights=counts, bins=edges.tolist(), element="step", ax=axes,
            color=sets[0].target.colour,
        )  # fmt: skip
        z = np.linspace(-4, 4, 81)
        normal = len(values) * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        axes.plot(z, normal, color=INK, linewidth=0.9)
        axes.set_ylim(0, 1.25 * counts.max())
        yield picture(axes, f"Histogram of the residuals of order {order}, beside a unit normal.")


def pair_map(sets: Sequence[Residuals], modes: int) -> Picture | None:
    pairs = [
        residuals for residuals in sets if residuals.order == 2 and residuals.family != "grouped"
    ]
    if not pairs:
        return None
    values = np.concatenate([residuals.standardised() for residuals in pairs])
    # Many modes share a cell, which shows the largest of their residuals.
    size, largest_last = min(modes, _MOST_CELLS), np.argsort(np.abs(values))
    cells = (
        np.vstack([residuals.tuples for residuals in pairs])[largest_last].astype(int)
        * size
        // modes
    )
    grid = np.full((size, size), np.nan)
    grid[cells[:, 0], cells[:, 1]] = grid[cells[:, 1], cells[:, 0]] = values[largest_last]
    reach = max(4.0, np.quantile(np.abs(values), 0.995))
    axes = panel("mode", "mode", "pair residuals", width=5.2, height=4.3)
    image = axes.imshow(
        grid, cmap=sns.color_palette("vlag", as_cmap=True).with_extremes(bad="#c9ced4"),
        vmin=-reach, vmax=reach, extent=(-0.5, modes - 0.5, modes - 0.5, -0.5),
        interpolation="nearest",
    )  # fmt: skip
    axes.locator_params(integer=True)
    axes.figure.subplots_adjust(right=0.93)
    axes.figure.colorbar(image, ax=axes, label="(measured − predicted) / error")
    return picture(axes, "Map of the residual of each pair of modes against the target.")
