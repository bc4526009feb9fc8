"""The picture of a fill: what was given, what came back, and how sure it is."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

GAP_COLOUR = "#e6e6e6"
PANEL_INCHES = 3.6
_TAG = {"boxstyle": "circle,pad=0.1", "facecolor": "white", "linewidth": 0}


def fill_figure(
    data: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    truth: np.ndarray | None = None,
    title: str | None = None,
    checks: dict[str, list[list[float]]] | None = None,
) -> Figure:
    """Draw the data, the filled field and its sd side by side; with `truth`, the error too.

    All arrays are 2-D, with NaN in the gaps and the first row at the top. The sd and the
    absolute error share one scale, so that the eye can check the one against the other.
    """
    gaps = ~np.isfinite(data)
    low, high = _limits(mean)
    spreads = [sd[gaps], sd, np.abs(mean - (mean if truth is None else truth))[gaps]]  # a peer may have no sd
    _, widest = _limits(next((each for each in spreads if np.isfinite(each).any()), sd))
    value_style = {"cmap": "viridis", "vmin": low, "vmax": high}
    spread_style = {"cmap": "magma", "vmin": 0.0, "vmax": widest if widest > 0 else 1.0}
    missing = (gaps & np.isfinite(mean)).sum() / max(np.isfinite(mean).sum(), 1)  # of the domain
    panels = [
        (f"Input ({missing:.0%} missing)", data, value_style),
        ("Filled", mean, value_style),
        ("Standard deviation", sd, spread_style),
    ]
    if truth is not None:
        panels.append(("Actual error", np.abs(mean - truth), spread_style))

    shape = float(np.clip(data.shape[0] / data.shape[1], 0.3, 1.6))
    height = PANEL_INCHES * shape + (1.0 if title else 0.7)
    whole = Figure(
        figsize=(PANEL_INCHES * len(panels), height + 2.6 * bool(checks)), dpi=110, layout="constrained"
    )
    figure: Any = whole
    if checks:
        figure, below = np.ravel(np.array(whole.subfigures(2, height_ratios=[height, 2.6])))
        draw_checks(below.add_subplot(121), below.add_subplot(122), checks)
    axes = figure.subplots(1, len(panels))
    images = [_draw(axis, *panel, shape) for axis, panel in zip(axes, panels, strict=True)]
    for axis in axes:  # white beyond the domain, so that grey means a gap
        axis.imshow(np.where(gaps & np.isnan(mean), 1, np.nan), cmap="gray", vmin=0, vmax=1, aspect="auto")
    bar: dict[str, Any] = {"location": "bottom", "aspect": 40, "pad": 0.03}
    figure.colorbar(images[0], ax=axes[:2], shrink=0.6, extend="both", **bar)
    share = 0.6 if truth is not None else 0.9
    figure.colorbar(images[2], ax=axes[2:], shrink=share, extend="max", **bar)
    if title:
        figure.suptitle(title, parse_math=False)  # a name with dollar signs is no formula
    return whole


def series_figure(
    times: np.ndarray,
    data: np.ndarray,
    mean: np.ndarray,
    interval: np.ndarray,
    truth: np.ndarray | None,
    title: str,
    checks: Any,
) -> Figure:
    """A strip of dates before and after, and a few cells through time. Arrays are (dates, rows, columns)."""
    order = np.argsort(times, kind="stable")
    times, data, mean, interval = times[order], data[order], mean[order], interval[:, order]
    shape = float(np.clip(data.shape[1] / data.shape[2], 0.4, 1.4))
    heights = [4.2 * shape + 0.8, 4.8, *[2.6] * bool(checks)]
    figure = Figure(figsize=(13, sum(heights)), dpi=100, layout="constrained")
    strip, lines, *below = np.ravel(np.array(figure.subfigures(len(heights), height_ratios=heights)))
    gained = (np.isnan(data) & ~np.isnan(mean)).sum((1, 2))
    first = int(np.convolve(np.sqrt(gained * np.isfinite(data).sum((1, 2))), np.ones(6), "valid").argmax())
    shown, (low, high) = range(len(data))[first : first + 6], _limits(mean[first : first + 6])
    axes, style = strip.subplots(2, len(shown)), {"cmap": "viridis", "vmin": low, "vmax": high}
    inside = np.argwhere(np.isfinite(mean).all(0) | np.isfinite(data).any(0))
    cells = inside[(len(inside) * np.array([0.2, 0.47, 0.83])).astype(int)]
    for (before, after), date in zip(axes.T, shown, strict=True):
        _draw(
            before, str(times[date])[:16].replace("T", " ").removesuffix(" 00:00"), data[date], style, shape
        )
        image = _draw(after, "Filled", mean[date], style, shape)
    strip.colorbar(image, ax=axes, extend="both", pad=0.01)
    along = (
        times if times.dtype != object else np.array([(t - times[0]).total_seconds() / 86400 for t in times])
    )
    for name, axis, (row, column) in zip("ABC", lines.subplots(3, sharex=True), cells, strict=True):
        axes[1, 0].annotate(name, (column, row), ha="center", va="center", bbox=_TAG)
        axis.fill_between(along, *interval[:, :, row, column], alpha=0.3, label="95 % interval")
        axis.plot(along, mean[:, row, column], label="Filled")
        axis.plot(along, data[:, row, column], "k.", label="Observed")
        if truth is not None:
            axis.plot(
                along,
                np.where(np.isnan(data[:, row, column]), truth[order, row, column], np.nan),
                "rx",
                label="Hidden",
            )
        axis.set_ylabel(f"Cell {name}")
    lines.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    for part in below:
        draw_checks(part.add_subplot(121), part.add_subplot(122), checks)
    figure.suptitle(title, parse_math=False)
    return figure


def map_figure(mean: Any, sd: Any, points: tuple[np.ndarray, ...] | None, title: str) -> Figure:
    """Two DataArrays on their own axes, and the x, y and values of any points."""
    y, x = (mean[dim].values for dim in mean.dims)
    shape = float(np.clip(np.ptp(y) / (np.ptp(x) or 1), 0.4, 1.4))
    figure = Figure(figsize=(11, 4.4 * shape + 1), dpi=110, layout="constrained")
    step, axes = -(-max(mean.shape) // 1000), figure.subplots(1, 2, sharex=True, sharey=True)
    for axis, layer, label, colours in zip(
        axes, (mean, sd), ("Mean", "Standard deviation"), ("viridis", "magma"), strict=True
    ):
        low, high = _limits(layer.values[::step, ::step])
        style = {"cmap": colours, "vmin": low * (layer is mean), "vmax": high}
        figure.colorbar(
            axis.pcolormesh(x[::step], y[::step], layer.values[::step, ::step], **style), shrink=0.8
        )
        axis.set(title=label, aspect="equal")
        axis.locator_params(nbins=4)
        if points is not None and layer is mean and len(points[0]) <= 5000:
            axis.set(xlim=axis.get_xlim(), ylim=axis.get_ylim())  # points may lie beyond the map
            axis.scatter(*points[:2], 14, points[2], edgecolors="white", linewidths=0.4, **style)
    figure.suptitle(title, parse_math=False)
    return figure


def errors_figure(truth: np.ndarray, errors: dict[str, np.ndarray], places: np.ndarray | None) -> Figure:
    """For each set of errors, the predictions against the truth; and with `places`, maps of both."""
    figure = Figure(
        figsize=(4.4 * (1 + 2 * (places is not None)), 3.8 * len(errors)), dpi=110, layout="constrained"
    )
    size, widest = float(np.clip(4000 / len(truth), 1, 24)), _limits(np.abs([*errors.values()]))[1]
    for row, (label, error) in zip(
        figure.subplots(len(errors), 1 + 2 * (places is not None), squeeze=False), errors.items(), strict=True
    ):
        row[-1].scatter(truth, truth + error, size, alpha=0.6)
        row[-1].axline((truth.mean(),) * 2, slope=1, color="grey", linestyle="--")
        row[-1].set(title=label, xlabel="Observed", ylabel="Predicted")
        if places is not None:
            figure.colorbar(row[0].scatter(*places.T, size, truth))
            figure.colorbar(
                row[1].scatter(*places.T, size, error, cmap="coolwarm", vmin=-widest, vmax=widest)
            )
            for axis, title in zip(row, ("Observed", f"Error: {label.lower()}"), strict=False):
                axis.set(title=title, aspect="equal", xticks=[], yticks=[])
    return figure


def draw_checks(curve: Axes, by_distance: Axes, checks: dict[str, list[list[float]]]) -> None:
    """Those of `scores.reliability`."""
    curve.plot([0, 1], [0, 1], "--", color="grey")
    curve.plot(*np.transpose(checks["reliability"]), "o-")
    curve.set(title="Reliability on held-out values", xlabel="Central interval", ylabel="Share that it holds")
    least, share, _ = np.transpose(checks["coverage_by_distance"])
    by_distance.axhline(0.95, linestyle="--", color="grey")
    by_distance.plot([f"{each:g}+" for each in least], share, "o-")
    by_distance.set(title="Coverage of 95 % intervals", xlabel="Distance from the data, in cells")
    by_distance.set_ylim(min(0.7, share.min() - 0.03), 1.01)


def _draw(axis: Axes, label: str, values: np.ndarray, style: dict[str, Any], shape: float) -> Any:
    colours = colormaps[style["cmap"]].with_extremes(bad=GAP_COLOUR)
    image = axis.imshow(values, **{**style, "cmap": colours}, aspect="auto")
    axis.set_box_aspect(shape)
    axis.set_title(label, fontsize=11)
    axis.set_axis_off()
    return image


def _limits(values: np.ndarray) -> tuple[float, float]:
    """A colour range that a few outliers cannot stretch."""
    known = values[np.isfinite(values)]
    if known.size == 0:
        return 0.0, 1.0
    low, high = np.percentile(known, [0.5, 99.5])
    return float(low), float(high)
