"""Pictures of a fill: what was given, what came back, and how sure it is.

Each function returns a matplotlib Figure for the caller to save, and needs no screen. Sizes are in inches,
and like the other constants of layout they were chosen by eye.
"""

from dgmrf.plots.filters import filters_figure
from dgmrf.plots.grid import fill_figure
from dgmrf.plots.panels import GAP_COLOUR, checks_figure
from dgmrf.plots.points import errors_figure, map_figure
from dgmrf.plots.series import series_figure

__all__ = [
    "GAP_COLOUR",
    "checks_figure",
    "errors_figure",
    "fill_figure",
    "filters_figure",
    "map_figure",
    "series_figure",
]
