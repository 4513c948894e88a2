"""Figures of measured against predicted cumulants, and of what is left over."""

from collections.abc import Iterator, Sequence

import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from gbsvalidate.inference.agreement import Cumulants
from gbsvalidate.inference.forecast import sampling_error
from gbsvalidate.report.style import COLOURS, INK, MUTED, Picture, panel, picture

MARKERS = dict(zip(COLOURS, "osD^vP", strict=False))
_MOST_OVERLAID = 20
_MOST_POINTS = 600
_MOST_CELLS = 400


def residuals(own: Cumulants) -> np.ndarray:
    """Measured less the target's prediction, in errors."""
    predicted = own.predicted[own.target]
    return (own.value - predicted.value) / np.hypot(own.value_error, sampling_error(predicted))


def scatter_panels(own: Cumulants) -> Iterator[Picture]:
    """A panel for each hypothesis, or one for all where the tuples are few."""
    shown: dict[str, np.ndarray] = {}
    rounding = 1e-6 * own.value_error
    for name, predicted in own.predicted.items():
        known = any(
            np.allclose(predicted.value, old, 1e-9, rounding)
            for old in [0 * rounding, *shown.values()]
        )
        if not shown or (own.order > 1 and not known):
            shown[name] = predicted.value
    what = f"{len(own.tuples):,} {own.family} cumulants of order {own.order}"
    if len(shown) > 1 and (len(own.tuples) <= _MOST_OVERLAID or own.family == "grouped"):
        axes = _frame(own, f"order {own.order}", np.concatenate(list(shown.values())))
        for name in reversed(shown):
            _points(axes, own, name, size=22)
        axes.legend(fontsize=7, handletextpad=0, reverse=True, borderaxespad=0.1)
        yield picture(
            axes, f"Measured against predicted for {what}, under {', '.join(shown)} light."
        )
        return
    for name, values in shown.items():
        axes = _frame(own, f"order {own.order}, {name}", values)
        if len(values) <= _MOST_POINTS:
            _points(axes, own, name, size=14 if len(values) < 100 else 8)
        else:
            _density(axes, own, name)
        yield picture(axes, f"Measured against predicted for {what}, under {name} light.")


def _frame(own: Cumulants, title: str, predicted: np.ndarray) -> Axes:
    """Both axes have the same range, so that agreement is the diagonal."""
    axes = panel("predicted", "measured", title)
    margin = np.median(own.value_error)
    low = min(own.value.min() - margin, predicted.min())
    high = max(own.value.max() + margin, predicted.max())
    ends = (low - 0.06 * (high - low), high + 0.06 * (high - low))
    axes.plot(ends, ends, color=MUTED, linewidth=0.8, zorder=1.5)
    axes.set(xlim=ends, ylim=ends)
    return axes


def _points(axes: Axes, own: Cumulants, name: str, size: int) -> None:
    x, colour = own.predicted[name].value, COLOURS[name]
    bars = own.value - own.value_error, own.value + own.value_error
    axes.vlines(x, *bars, color=colour, linewidth=0.7, alpha=0.6)
    sns.scatterplot(
        x=x, y=own.value, ax=axes, color=colour, marker=MARKERS[name], s=size, linewidth=0,
        label=name, legend=False, zorder=2,
    )  # fmt: skip


def _density(axes: Axes, own: Cumulants, name: str) -> None:
    x, ends = own.predicted[name].value, axes.get_xlim()
    counts = np.histogram2d(own.value, x, bins=70, range=[ends, ends])[0]
    axes.imshow(
        np.ma.masked_equal(counts, 0),
        cmap=sns.light_palette(COLOURS[name], as_cmap=True),
        norm=LogNorm(counts.max() ** -0.45 / 2, counts.max()),
        extent=(*ends, *ends), origin="lower", aspect="auto", interpolation="nearest",
    )  # fmt: skip
    # Where noise fills the plot, the trend shows in the means of slices.
    slices = np.digitize(x, np.linspace(x.min(), x.max(), 9)[1:-1])
    sizes = np.bincount(slices)
    means = [np.bincount(slices, own)[sizes > 4] / sizes[sizes > 4] for own in (x, own.value)]
    axes.plot(*means, "o", color=INK, markersize=2.5, zorder=3)
    corner = ends[0] + 0.93 * (ends[1] - ends[0]), ends[0] + 0.2 * (ends[1] - ends[0])
    axes.errorbar(*corner, np.median(own.value_error), color=INK, capsize=2, linewidth=0.9)
    axes.annotate("typical error ", corner, ha="right", va="center", fontsize=7, xytext=(-3, 0),
                  textcoords="offset points")  # fmt: skip


def residual_panels(sets: Sequence[Cumulants]) -> Iterator[Picture]:
    for order in sorted({own.order for own in sets}):
        families = [own for own in sets if own.order == order]
        # The few grouped counts have far smaller errors, and would only stretch the axis.
        of_modes = [own for own in families if own.family != "grouped"]
        values = np.concatenate([residuals(own) for own in of_modes or families])
        if len(values) < 8:
            continue
        reach = max(4.0, 1.1 * np.quantile(np.abs(values), 0.998))
        edges = np.linspace(-reach, reach, 1 + int(np.clip(2 * np.sqrt(len(values)), 12, 60)))
        counts = np.histogram(values.clip(-reach, reach), edges)[0]
        axes = panel("(measured − predicted) / error", "cumulants", f"order {order}", height=2.5)
        sns.histplot(
            x=edges[:-1] + 1e-6, weights=counts, bins=edges.tolist(), element="step", ax=axes,
            color=COLOURS[sets[0].target],
        )  # fmt: skip
        z = np.linspace(-4, 4, 81)
        normal = len(values) * (edges[1] - edges[0]) * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        axes.plot(z, normal, color=INK, linewidth=0.9)
        axes.set_ylim(0, 1.25 * counts.max())
        yield picture(axes, f"Histogram of the residuals of order {order}, beside a unit normal.")


def pair_map(sets: Sequence[Cumulants], modes: int) -> Picture | None:
    pairs = [own for own in sets if own.order == 2 and own.family != "grouped"]
    if not pairs:
        return None
    values = np.concatenate([residuals(own) for own in pairs])
    # Many modes share a cell, which shows the largest of their residuals.
    size, largest_last = min(modes, _MOST_CELLS), np.argsort(np.abs(values))
    cells = np.vstack([own.tuples for own in pairs])[largest_last].astype(int) * size // modes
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
