"""The picture of a filled series: a strip of dates before and after, and a few cells through time."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from dgmrf.plots.panels import (
    CHECKS_HEIGHT,
    SUSPECT_COLOUR,
    ColourScale,
    draw_checks,
    draw_grid,
    mark_suspects,
    set_plain_title,
    split_into_rows,
)
from dgmrf.scores import Checks

_WIDTH = 13
_DPI = 100
_STRIP_DATES = 6
# The strip's height is that of its two rows of square panels times their aspect, plus a margin for titles.
_SQUARE_STRIP_HEIGHT = 4.2
_STRIP_MARGIN = 0.8
# The least and the greatest height of a panel, over its width. A grid of a more extreme shape is stretched.
_ASPECT_LIMITS = (0.4, 1.4)
_CELLS_HEIGHT = 4.8
# The cells to follow through time, by how far each lies through the domain, row by row.
_FOLLOWED_CELLS = {"A": 0.2, "B": 0.47, "C": 0.83}
_TAG_BOX = {"boxstyle": "circle,pad=0.1", "facecolor": "white", "linewidth": 0}


@dataclass(frozen=True)
class _SortedSeries:
    """A series in the order of time. All but `times` are (dates, rows, columns)."""

    times: np.ndarray
    data: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    truth: np.ndarray | None
    suspects: np.ndarray


def series_figure(
    times: np.ndarray,
    data: np.ndarray,
    mean: np.ndarray,
    interval: np.ndarray,
    truth: np.ndarray | None,
    title: str,
    checks: Checks | None,
    suspects: np.ndarray | None = None,
) -> Figure:
    """Draw a strip of dates before and after the fill, and three cells through time.

    Args:
        times: The date or number of each slice, in any order.
        data: The given values as (dates, rows, columns), with NaN in the gaps.
        mean: The filled values, likewise.
        interval: The two ends of the 95 % interval, as (2, dates, rows, columns).
        truth: The values that were hidden from the fill, if any are known.
        title: The title of the figure.
        checks: The tables of `scores.reliability`, to draw below, if there are any.
        suspects: A mask of the values that were not relied on, to paint red.
    """
    order = np.argsort(times, kind="stable")
    low, high = interval[:, order]
    sorted_truth = None if truth is None else truth[order]
    sorted_suspects = np.zeros(data.shape, bool) if suspects is None else suspects[order]
    series = _SortedSeries(times[order], data[order], mean[order], low, high, sorted_truth, sorted_suspects)

    _, rows, columns = data.shape
    aspect = float(np.clip(rows / columns, *_ASPECT_LIMITS))
    heights = [_SQUARE_STRIP_HEIGHT * aspect + _STRIP_MARGIN, _CELLS_HEIGHT]
    if checks:
        heights.append(CHECKS_HEIGHT)
    figure = Figure(figsize=(_WIDTH, sum(heights)), dpi=_DPI, layout="constrained")
    strip_part, cells_part, *parts_below = split_into_rows(figure, heights)

    cells = _cells_to_follow(series)
    _draw_strip(strip_part, series, cells, aspect)
    _draw_cells(cells_part, series, cells)
    if checks:
        draw_checks(parts_below[0], checks)
    set_plain_title(figure, f"{title}, suspects in red" if sorted_suspects.any() else title)
    return figure


def _cells_to_follow(series: _SortedSeries) -> dict[str, tuple[int, int]]:
    """Return the row and the column of each cell to follow, by its letter."""
    in_domain = np.isfinite(series.mean).all(axis=0) | np.isfinite(series.data).any(axis=0)
    candidates = np.argwhere(in_domain)
    return {
        letter: tuple(candidates[int(len(candidates) * share)]) for letter, share in _FOLLOWED_CELLS.items()
    }


def _dates_to_show(series: _SortedSeries) -> range:
    """Return the run of dates that shows the fill best: those with much of both data and filled cells.

    If some have suspects, it is a run with those.
    """
    filled_cells = (np.isnan(series.data) & ~np.isnan(series.mean)).sum(axis=(1, 2))
    observed_cells = np.isfinite(series.data).sum(axis=(1, 2))
    interest = np.sqrt(filled_cells * observed_cells)
    if series.suspects.any():
        interest = np.sqrt(series.suspects.sum(axis=(1, 2))) + interest / (interest.sum() + 1)
    count = min(_STRIP_DATES, len(interest))
    first = int(np.convolve(interest, np.ones(count), "valid").argmax())
    return range(first, first + count)


def _draw_strip(
    part: SubFigure, series: _SortedSeries, cells: dict[str, tuple[int, int]], aspect: float
) -> None:
    """Draw some dates as they were given, above the same dates filled. The first of those marks the cells."""
    dates = _dates_to_show(series)
    colours = ColourScale.for_values(series.mean[dates])
    axes = part.subplots(2, len(dates), squeeze=False)
    given_axes, filled_axes = axes
    for date, given_axis, filled_axis in zip(dates, given_axes, filled_axes, strict=True):
        draw_grid(given_axis, _date_label(series.times[date]), series.data[date], colours, aspect)
        mark_suspects(given_axis, series.suspects[date])
        image = draw_grid(filled_axis, "Filled", series.mean[date], colours, aspect)
    part.colorbar(image, ax=axes, extend="both", pad=0.01)
    for letter, (row, column) in cells.items():
        filled_axes[0].annotate(letter, (column, row), ha="center", va="center", bbox=_TAG_BOX)


def _date_label(time: object) -> str:
    """Write a time to the minute, or as its day alone if it is midnight."""
    to_the_minute = str(time)[: len("2020-02-17T10:30")]
    return to_the_minute.replace("T", " ").removesuffix(" 00:00")


def _draw_cells(part: SubFigure, series: _SortedSeries, cells: dict[str, tuple[int, int]]) -> None:
    """Draw each cell through time, one above the other, over one legend."""
    axes = part.subplots(len(cells), sharex=True)
    for axis, (letter, (row, column)) in zip(axes, cells.items(), strict=True):
        _draw_cell(axis, series, row, column)
        axis.set_ylabel(f"Cell {letter}")
    part.legend(*axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _draw_cell(axis: Axes, series: _SortedSeries, row: int, column: int) -> None:
    times = _plottable(series.times)
    cell = np.s_[:, row, column]
    axis.fill_between(times, series.low[cell], series.high[cell], alpha=0.3, label="95 % interval")
    axis.plot(times, series.mean[cell], label="Filled")
    axis.plot(times, series.data[cell], "k.", label="Observed")
    if series.suspects.any():
        doubted = np.where(series.suspects[cell], series.data[cell], np.nan)
        axis.plot(times, doubted, "o", color=SUSPECT_COLOUR, fillstyle="none", label="Suspect")
    if series.truth is not None:
        hidden = np.where(np.isnan(series.data[cell]), series.truth[cell], np.nan)
        axis.plot(times, hidden, "rx", label="Hidden")


def _plottable(times: np.ndarray) -> np.ndarray:
    """Turn the dates of a model's calendar, which matplotlib cannot place, into days since the first."""
    if times.dtype != object:
        return times
    return np.array([(time - times[0]) / timedelta(days=1) for time in times])
