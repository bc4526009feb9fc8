"""Other people's methods, to compare with.

Each takes values with NaN in their gaps, and returns a filled copy; `gpboost` returns an sd too. The names of
its parameters say what else it needs: the `times` of a series, the `places` of points, or a `graph`.

Filling uses `nearest` too, so each peer imports what it needs beyond `scipy.ndimage` only when it is called.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dgmrf.peers.extras import EXTRAS, library
from dgmrf.peers.graphs import intrinsic_gmrf, label_propagation
from dgmrf.peers.grids import biharmonic, gdal_fillnodata, linear, nearest
from dgmrf.peers.points import gpboost, inverse_distance, spline
from dgmrf.peers.records import inverse_distance_records, linear_records
from dgmrf.peers.series import dineof, linear_in_time, whittaker

__all__ = [
    "AT_POINTS",
    "EXTRAS",
    "IN_TIME",
    "ON_GRAPHS",
    "ON_GRIDS",
    "biharmonic",
    "dineof",
    "gdal_fillnodata",
    "gpboost",
    "intrinsic_gmrf",
    "inverse_distance",
    "inverse_distance_records",
    "label_propagation",
    "library",
    "linear",
    "linear_in_time",
    "linear_records",
    "nearest",
    "spline",
    "whittaker",
]

Peer = Callable[..., np.ndarray]

# The peers that `dgmrf validate` scores on grids, series, points and graphs, by their names in its table.
ON_GRIDS: dict[str, Peer] = {"GDAL fillnodata": gdal_fillnodata, "linear": linear, "nearest": nearest}
IN_TIME: dict[str, Peer] = {"linear in time": linear_in_time, "Whittaker": whittaker, "DINEOF": dineof}
AT_POINTS: dict[str, Peer] = {
    "inverse distance": inverse_distance,
    "nearest": partial(inverse_distance, count=1),
}
ON_GRAPHS: dict[str, Peer] = {"label propagation": label_propagation, "intrinsic GMRF": intrinsic_gmrf}
