"""Each takes values with NaN gaps, and their places or their graph."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dgmrf.peers.extras import library

_EXACT_POINTS = 2000


def gpboost(
    values: np.ndarray, smoothness: float = 0.5, places: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a Matérn process: on a grid with a linear trend, at points with a constant.

    It is exact for few values, and otherwise in Vecchia's approximation with 20 neighbours.
    """
    seen, centre, scale = np.isfinite(values), np.nanmean(values), np.nanstd(values)
    trend = np.ones((*values.shape, 1))
    if places is None:
        places = np.moveaxis(np.indices(values.shape), 0, -1) / max(values.shape)
        trend = np.dstack([trend, places])
    else:
        places = ((places - places.min(0)) / np.ptp(places, axis=0).max()).reshape(*values.shape, 2)
    near = {"gp_approx": "vecchia", "num_neighbors": 20} if seen.sum() > _EXACT_POINTS else {}
    model = library("gpboost").GPModel(
        gp_coords=places[seen], cov_function="matern", cov_fct_shape=smoothness, **near
    )
    model.fit(y=(values[seen] - centre) / scale, X=trend[seen])
    predicted = model.predict(gp_coords_pred=places[~seen], X_pred=trend[~seen], predict_var=True)
    mean, sd = values.copy(), np.zeros_like(values)
    mean[~seen], sd[~seen] = centre + scale * predicted["mu"], scale * np.sqrt(predicted["var"])
    return mean, sd


def spline(values: np.ndarray, places: np.ndarray, damping: float | None = None) -> np.ndarray:
    """Verde's biharmonic spline. None cross-validates the damping. Many points are averaged in blocks."""
    verde, seen = library("spline"), np.isfinite(values)
    unit = (places - places.min(0)) / np.ptp(places, axis=0).max()
    known: Any = tuple(unit[seen.ravel()].T), values[seen]
    if seen.sum() > _EXACT_POINTS:
        known = verde.BlockReduce(np.mean, spacing=1 / 80).filter(*known)
    dampings = [damping] if damping else 10.0 ** np.arange(-8, 1)
    fitted = verde.SplineCV(dampings=dampings, scoring="neg_root_mean_squared_error").fit(*known)
    return np.where(seen, values, fitted.predict(tuple(unit.T)).reshape(values.shape))


def inverse_distance(values: np.ndarray, places: np.ndarray, count: int = 12) -> np.ndarray:
    """Of the nearest points, by the inverse square of their distance."""
    seen = np.isfinite(values)
    distance, near = KDTree(places[seen.ravel()]).query(places, range(1, min(count, seen.sum()) + 1))
    guess = np.average(values[seen][near], 1, 1 / (distance**2 + 1e-100))
    return np.where(seen, values, guess.reshape(values.shape))


def intrinsic_gmrf(values: np.ndarray, graph: sparse.sparray, stiffness: float | None = None) -> np.ndarray:
    """The prior's precision is `stiffness` times the Laplacian, over the noise's. None cross-validates."""
    seen, centre = np.isfinite(values).ravel(), np.nanmean(values)
    if stiffness is None:
        held = (seen & (np.random.default_rng(0).random(len(seen)) < 0.2)).reshape(values.shape)
        left = np.where(held, np.nan, values)
        stiffness = min(
            10 ** np.arange(-3, 1.1, 0.5),
            key=lambda s: np.square(intrinsic_gmrf(left, graph, s) - values)[held].sum(),
        )
    matrix = stiffness * (sparse.diags_array(graph.sum(1) + 1e-6) - graph) + sparse.diags_array(1.0 * seen)
    scaling = sparse.diags_array(1 / matrix.diagonal())
    guess = sparse.linalg.cg(matrix, np.nan_to_num(values - centre).ravel(), rtol=1e-11, M=scaling)[0]
    return np.where(np.isnan(values), centre + guess.reshape(values.shape), values)


def label_propagation(values: np.ndarray, graph: sparse.sparray) -> np.ndarray:
    """Each hidden node is the mean of its neighbours (Zhu and Ghahramani, 2002)."""
    return intrinsic_gmrf(values, graph, 1e-6)
