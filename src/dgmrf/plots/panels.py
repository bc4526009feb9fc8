"""The parts that the figures share: colour scales, the image of a grid, and the checks of the intervals."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage

from dgmrf.scores import ALPHA, Checks

GAP_COLOUR = "#e6e6e6"  # a light grey, which neither of the two colour maps below has
SUSPECT_COLOUR = "#ff2020"  # likewise
_MOST_RINGED = 60  # so few suspects would be hard to see, and get a ring each
DPI = 110
CHECKS_HEIGHT = 2.6
_CHECKS_WIDTH = 8

# Colours span these percentiles, so that a few outliers cannot stretch them.
_COLOUR_PERCENTILES = (0.5, 99.5)
# The axis of coverage reaches at least this low, so that a small departure from 0.95 looks small.
_COVERAGE_FLOOR = 0.7


@dataclass(frozen=True)
class ColourScale:
    """A matplotlib colour map, by its name, and the values at its two ends."""

    name: str
    low: float
    high: float

    @classmethod
    def for_values(cls, values: np.ndarray) -> "ColourScale":
        """Return the scale for values of a field."""
        low, high = usual_range(values)
        return cls("viridis", low, high)

    @classmethod
    def for_spreads(cls, spreads: np.ndarray) -> "ColourScale":
        """Return the scale for sds or absolute errors, which starts at zero."""
        _, high = usual_range(spreads)
        return cls("magma", 0.0, high if high > 0 else 1.0)


def usual_range(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the finite values without their outliers, or 0 to 1 if there are none."""
    known = values[np.isfinite(values)]
    if known.size == 0:
        return 0.0, 1.0
    low, high = np.percentile(known, _COLOUR_PERCENTILES)
    return float(low), float(high)


def split_into_rows(figure: Figure, heights: list[float]) -> list[SubFigure]:
    """Split a figure into parts of these relative heights, from the top down."""
    return list(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel())


def set_plain_title(figure: Figure | SubFigure, title: str) -> None:
    """Set a title letter for letter: a file's name with dollar signs in it is no formula."""
    figure.suptitle(title, parse_math=False)


def draw_grid(axis: Axes, title: str, values: np.ndarray, colours: ColourScale, aspect: float) -> AxesImage:
    """Draw a 2-D array with grey gaps, in a box whose height is `aspect` times its width."""
    colour_map = colormaps[colours.name].with_extremes(bad=GAP_COLOUR)
    image = axis.imshow(values, cmap=colour_map, vmin=colours.low, vmax=colours.high, aspect="auto")
    axis.set_box_aspect(aspect)
    axis.set_title(title, fontsize=11)
    axis.set_axis_off()
    return image


def mark_suspects(axis: Axes, suspects: np.ndarray) -> None:
    """Paint the suspect cells of a grid that has been drawn."""
    paint = np.zeros((*suspects.shape, 4))
    paint[suspects] = to_rgba(SUSPECT_COLOUR)
    axis.imshow(paint, aspect="auto")
    if suspects.sum() <= _MOST_RINGED:
        rows, columns = np.nonzero(suspects)
        axis.autoscale(False)
        ring_suspects(axis, columns, rows)


def ring_suspects(axis: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw a ring around each of some places."""
    axis.scatter(x, y, s=90, facecolors="none", edgecolors=SUSPECT_COLOUR, linewidths=1.2)


def checks_figure(checks: Checks) -> Figure:
    """Draw the checks of `scores.reliability` on their own."""
    figure = Figure(figsize=(_CHECKS_WIDTH, CHECKS_HEIGHT), dpi=DPI, layout="constrained")
    draw_checks(figure, checks)
    return figure


def draw_checks(part: Figure | SubFigure, checks: Checks, unit: str = "cells") -> None:
    """Draw the two tables of `scores.reliability` side by side, each with a dashed line for the ideal."""
    _draw_reliability(part.add_subplot(1, 2, 1), checks["reliability"])
    _draw_coverage_by_distance(part.add_subplot(1, 2, 2), checks["coverage_by_distance"], unit)


def _draw_reliability(axis: Axes, rows: list[list[float]]) -> None:
    levels, coverages = np.transpose(rows)
    axis.plot([0, 1], [0, 1], "--", color="grey")
    axis.plot(levels, coverages, "o-")
    axis.set(title="Reliability on held-out values", xlabel="Central interval", ylabel="Share that it holds")


def _draw_coverage_by_distance(axis: Axes, rows: list[list[float]], unit: str) -> None:
    least_distances, coverages, _counts = np.transpose(rows)
    axis.axhline(1 - ALPHA, linestyle="--", color="grey")
    axis.plot([f"{distance:g}+" for distance in least_distances], coverages, "o-")
    axis.set(title="Coverage of 95 % intervals", xlabel=f"Distance from the data, in {unit}")
    axis.set_ylim(min(_COVERAGE_FLOOR, coverages.min() - 0.03), 1.01)  # with room for the markers
