"""The picture of one filled grid."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from dgmrf.plots.panels import (
    CHECKS_HEIGHT,
    DPI,
    ColourScale,
    draw_checks,
    draw_grid,
    mark_suspects,
    set_plain_title,
    split_into_rows,
)
from dgmrf.scores import Checks

_PANEL_WIDTH = 3.6
# The least and the greatest height of a panel, over its width. A grid of a more extreme shape is stretched.
_ASPECT_LIMITS = (0.3, 1.6)
# The height for the panels' titles and colour bars, without and with a title above them.
_MARGIN = 0.7
_MARGIN_WITH_TITLE = 1.0


class _Panel(NamedTuple):
    title: str
    values: np.ndarray
    colours: ColourScale
    suspects: np.ndarray | None = None


def fill_figure(
    data: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    truth: np.ndarray | None = None,
    title: str | None = None,
    checks: Checks | None = None,
    suspects: np.ndarray | None = None,
) -> Figure:
    """Draw the data, the filled field and its sd side by side; with `truth`, the error too.

    All arrays are 2-D, with NaN in the gaps and the first row at the top. The sd and the absolute error share
    one scale, so that the eye can check the one against the other. Any `checks`, from `scores.reliability`,
    are drawn below. The cells in the mask `suspects` are painted red.
    """
    panels = _panels(data, mean, sd, truth)
    if suspects is not None and suspects.any():
        panels[0] = panels[0]._replace(title=f"{panels[0].title}, suspects in red", suspects=suspects)
    rows, columns = data.shape
    aspect = float(np.clip(rows / columns, *_ASPECT_LIMITS))
    panels_height = _PANEL_WIDTH * aspect + (_MARGIN_WITH_TITLE if title else _MARGIN)
    height = panels_height + CHECKS_HEIGHT if checks else panels_height
    figure = Figure(figsize=(_PANEL_WIDTH * len(panels), height), dpi=DPI, layout="constrained")

    panels_part: Figure | SubFigure = figure
    if checks:
        panels_part, checks_part = split_into_rows(figure, [panels_height, CHECKS_HEIGHT])
        draw_checks(checks_part, checks)
    _draw_panels(panels_part, panels, aspect, outside=~np.isfinite(data) & np.isnan(mean))
    if title:
        set_plain_title(panels_part, title)
    return figure


def _panels(data: np.ndarray, mean: np.ndarray, sd: np.ndarray, truth: np.ndarray | None) -> list[_Panel]:
    """List the two panels of values, and then the one or two of spreads."""
    gaps = ~np.isfinite(data)
    domain = np.isfinite(mean)
    missing_share = (gaps & domain).sum() / max(domain.sum(), 1)
    error = None if truth is None else np.abs(mean - truth)

    value_colours = ColourScale.for_values(mean)
    spread_colours = _spread_colours(sd, error, gaps)
    panels = [
        _Panel(f"Input ({missing_share:.0%} missing)", data, value_colours),
        _Panel("Filled", mean, value_colours),
        _Panel("Standard deviation", sd, spread_colours),
    ]
    if error is not None:
        panels.append(_Panel("Actual error", error, spread_colours))
    return panels


def _spread_colours(sd: np.ndarray, error: np.ndarray | None, gaps: np.ndarray) -> ColourScale:
    """Scale the colours to the sd in the gaps; failing that to any sd; and failing that to the error."""
    if np.isfinite(sd[gaps]).any():
        return ColourScale.for_spreads(sd[gaps])
    if np.isfinite(sd).any() or error is None:
        return ColourScale.for_spreads(sd)
    return ColourScale.for_spreads(error[gaps])  # a peer may give no sd


def _draw_panels(part: Figure | SubFigure, panels: list[_Panel], aspect: float, outside: np.ndarray) -> None:
    """Draw the panels in a row, over one colour bar for the values and one for the spreads."""
    axes = list(part.subplots(1, len(panels)))
    for axis, panel in zip(axes, panels, strict=True):
        draw_grid(axis, panel.title, panel.values, panel.colours, aspect)
        _paint_white(axis, outside)  # beyond the domain, so that grey means a gap
        if panel.suspects is not None:
            mark_suspects(axis, panel.suspects)
    _add_colour_bar(part, axes[:2], extend="both")
    _add_colour_bar(part, axes[2:], extend="max")


def _paint_white(axis: Axes, cells: np.ndarray) -> None:
    white_or_clear = np.where(cells, 1, np.nan)
    axis.imshow(white_or_clear, cmap="gray", vmin=0, vmax=1, aspect="auto")


def _add_colour_bar(part: Figure | SubFigure, axes: list[Axes], extend: str) -> None:
    """Put one bar under panels that share a scale. `extend` says which of its ends get an arrow."""
    image = axes[0].images[0]
    share_of_width = 0.9 if len(axes) == 1 else 0.6
    part.colorbar(
        image, ax=axes, shrink=share_of_width, extend=extend, location="bottom", aspect=40, pad=0.03
    )
