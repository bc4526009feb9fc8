"""Peers for scattered points.

Each takes values of any shape with NaN in the gaps, and their `places`: x and y as (values, 2), in the order
of the flattened values. Results have the shape of the values.
"""

from typing import NamedTuple

import numpy as np

from dgmrf.peers.extras import library

# These were set by judgement, and docs/benchmarks.md was measured with them.
# An exact fit costs the cube of the number of points, so more than these are approximated.
_MOST_EXACT_POINTS = 2000
# In Vecchia's approximation, each value is conditioned on so many neighbours.
_VECCHIA_NEIGHBOURS = 20
# For the spline, points are averaged in so many blocks along the longer side.
_SPLINE_BLOCKS = 80
# The spline's dampings to cross-validate, from nearly exact to very smooth.
_SPLINE_DAMPINGS = 10.0 ** np.arange(-8, 1)

# Added to squared distances, so that a point on top of an observed one gets its value and no infinite weight.
_TINY_SQUARED_DISTANCE = 1e-100


class MeanAndSd(NamedTuple):
    """The filled values, and their predictive sd, which is zero where a value was observed."""

    mean: np.ndarray
    sd: np.ndarray


def gpboost(values: np.ndarray, smoothness: float = 0.5, places: np.ndarray | None = None) -> MeanAndSd:
    """Krige with a Matérn process that GPBoost fits: exactly for few values, and otherwise as Vecchia did.

    At `places` the trend is a constant. With none, the values are a grid, and the trend is linear.
    """
    trend = np.ones((*values.shape, 1))
    if places is None:
        coords = np.moveaxis(np.indices(values.shape), 0, -1) / max(values.shape)
        trend = np.dstack([trend, coords])
    else:
        coords = _in_unit_square(places).reshape(*values.shape, 2)

    seen = np.isfinite(values)
    approximation = {}
    if seen.sum() > _MOST_EXACT_POINTS:
        approximation = {"gp_approx": "vecchia", "num_neighbors": _VECCHIA_NEIGHBOURS}
    model = library("gpboost").GPModel(
        gp_coords=coords[seen], cov_function="matern", cov_fct_shape=smoothness, **approximation
    )
    centre = np.nanmean(values)
    scale = np.nanstd(values)
    model.fit(y=(values[seen] - centre) / scale, X=trend[seen])
    predicted = model.predict(gp_coords_pred=coords[~seen], X_pred=trend[~seen], predict_var=True)

    mean = values.copy()
    mean[~seen] = centre + scale * predicted["mu"]
    sd = np.zeros_like(values)
    sd[~seen] = scale * np.sqrt(predicted["var"])
    return MeanAndSd(mean, sd)


def spline(values: np.ndarray, places: np.ndarray, damping: float | None = None) -> np.ndarray:
    """Fill by Verde's biharmonic spline. With no `damping`, it is cross-validated.

    Many points are first averaged in blocks.
    """
    verde = library("spline")
    x, y = _in_unit_square(places).T
    seen = np.isfinite(values)
    known_coords = (x[seen.ravel()], y[seen.ravel()])
    known_values = values[seen]
    if seen.sum() > _MOST_EXACT_POINTS:
        blocks = verde.BlockReduce(np.mean, spacing=1 / _SPLINE_BLOCKS)
        known_coords, known_values = blocks.filter(known_coords, known_values)

    dampings = [damping] if damping else _SPLINE_DAMPINGS
    model = verde.SplineCV(dampings=dampings, scoring="neg_root_mean_squared_error")
    model.fit(known_coords, known_values)
    return np.where(seen, values, model.predict((x, y)).reshape(values.shape))


def inverse_distance(values: np.ndarray, places: np.ndarray, count: int = 12) -> np.ndarray:
    """Give each gap the mean of the `count` nearest values, weighted by their inverse squared distance."""
    from scipy.spatial import KDTree

    seen = np.isfinite(values)
    # Asked for ranks, the tree keeps the axis of neighbours even if there is only one.
    ranks = range(1, min(count, seen.sum()) + 1)
    distances, neighbours = KDTree(places[seen.ravel()]).query(places, k=ranks)
    weights = 1 / (distances**2 + _TINY_SQUARED_DISTANCE)
    means = np.average(values[seen][neighbours], axis=1, weights=weights)
    return np.where(seen, values, means.reshape(values.shape))


def _in_unit_square(places: np.ndarray) -> np.ndarray:
    """Shift and shrink places, alike along both axes, so that their longer side runs from 0 to 1."""
    return (places - places.min(axis=0)) / np.ptp(places, axis=0).max()
