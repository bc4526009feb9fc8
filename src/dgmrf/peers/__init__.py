"""Other people's methods, to compare with. Each fills NaN gaps, and some give an sd too."""

from functools import partial
from typing import Any

from dgmrf.peers.extras import EXTRAS, library
from dgmrf.peers.grids import biharmonic, gdal_fillnodata, linear, nearest
from dgmrf.peers.off_grid import gpboost, intrinsic_gmrf, inverse_distance, label_propagation, spline
from dgmrf.peers.series import dineof, linear_in_time, whittaker

__all__ = [
    "EXTRAS",
    "biharmonic",
    "dineof",
    "gdal_fillnodata",
    "gpboost",
    "intrinsic_gmrf",
    "inverse_distance",
    "label_propagation",
    "library",
    "linear",
    "linear_in_time",
    "nearest",
    "spline",
    "whittaker",
]

# Those of `validate`.
BASELINES = {"GDAL fillnodata": gdal_fillnodata, "linear": linear, "nearest": nearest}
IN_TIME: dict[str, Any] = {"linear in time": linear_in_time, "Whittaker": whittaker, "DINEOF": dineof}
AT_POINTS: dict[str, Any] = {
    "inverse distance": inverse_distance,
    "nearest": partial(inverse_distance, count=1),
}
ON_GRAPHS: dict[str, Any] = {"label propagation": label_propagation, "intrinsic GMRF": intrinsic_gmrf}
