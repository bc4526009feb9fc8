"""Other people's gap fillers. Each gives a grid, or a series, without its NaN gaps; and perhaps its sd."""

from collections.abc import Callable, Iterable
from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import linalg, ndimage

from dgmrf.errors import missing_extra

EXTRAS = {"gpboost": "gpboost", "biharmonic": "skimage.restoration"}  # the peers that need the `peers` extra


def library(peer: str) -> ModuleType:
    try:
        return import_module(EXTRAS[peer])
    except ImportError:
        raise missing_extra(f"fit={peer}", "peers") from None


def nearest(values: np.ndarray) -> np.ndarray:
    """The value of the nearest observed cell."""
    indices = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return values[tuple(indices)]


def linear(values: np.ndarray) -> np.ndarray:
    """Linear over a Delaunay triangulation; nearest outside its hull."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    gaps, filled = np.isnan(values), nearest(values)
    # Only cells that touch a gap can be corners of a triangle that covers one.
    rim = ndimage.binary_dilation(gaps, np.ones((3, 3), bool)) & ~gaps
    if rim.sum() < 3:
        return filled
    try:
        inside = griddata(np.argwhere(rim), values[rim], np.argwhere(gaps))
    except QhullError:  # all on one line
        return filled
    filled[gaps] = np.where(np.isnan(inside), filled[gaps], inside)
    return filled


def gdal_fillnodata(values: np.ndarray) -> np.ndarray:
    """GDAL's inverse-distance fill, with a search radius that spans the grid."""
    from rasterio.fill import fillnodata

    gaps = np.isnan(values)
    if gaps.all():
        return values.copy()
    centre = values[~gaps].mean()  # GDAL works in single precision
    filled = fillnodata(values - centre, ~gaps, max_search_distance=float(np.hypot(*values.shape)))
    return nearest(np.where(gaps, filled + centre, values))


def biharmonic(values: np.ndarray) -> np.ndarray:
    gaps = np.isnan(values)
    return library("biharmonic").inpaint_biharmonic(np.where(gaps, np.nanmean(values), values), gaps)


def gpboost(values: np.ndarray, smoothness: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """A Matérn process with a linear trend, in Vecchia's approximation with 20 neighbours."""
    seen, centre, scale = np.isfinite(values), np.nanmean(values), np.nanstd(values)
    places = np.moveaxis(np.indices(values.shape), 0, -1) / max(values.shape)
    trend = np.dstack([np.ones(values.shape), places])
    settings = {
        "cov_function": "matern",
        "cov_fct_shape": smoothness,
        "gp_approx": "vecchia",
        "num_neighbors": 20,
    }
    model = library("gpboost").GPModel(gp_coords=places[seen], **settings)
    model.fit(y=(values[seen] - centre) / scale, X=trend[seen])
    predicted = model.predict(gp_coords_pred=places[~seen], X_pred=trend[~seen], predict_var=True)
    mean, sd = values.copy(), np.zeros_like(values)
    mean[~seen], sd[~seen] = centre + scale * predicted["mu"], scale * np.sqrt(predicted["var"])
    return mean, sd


def linear_in_time(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each cell on its own, and level beyond its first and last values."""
    order = np.argsort(times, kind="stable")
    filled = values.reshape(len(values), -1).copy()
    for series in filled.T:
        if (seen := order[~np.isnan(series[order])]).size:
            series[:] = np.interp(times, times[seen], series[seen])
    return _completed(filled, values)


def whittaker(values: np.ndarray, times: np.ndarray, stiffness: float | None = None) -> np.ndarray:
    """Eilers' (2003) smoother of second divided differences. None picks the stiffness on held-out values."""
    if stiffness is None:
        return _cross_validated(
            lambda each, level: whittaker(each, times, level), values, 10.0 ** np.arange(-2, 4)
        )
    dates, which = np.unique(times, return_inverse=True)
    steps, identity = np.diff(dates) / np.median(np.diff(dates)), np.eye(len(dates))
    second = (
        np.diff(np.diff(identity, axis=0) / steps[:, None], axis=0) / np.sqrt(steps[1:] + steps[:-1])[:, None]
    )
    flat, centre = values.reshape(len(values), -1), np.nanmean(values)
    counts, sums = (
        identity[:, which] @ each for each in (1.0 * ~np.isnan(flat), np.nan_to_num(flat - centre))
    )
    penalty = 2 * stiffness * second.T @ second + 1e-8 * identity
    bands = np.array([np.pad(penalty.diagonal(-k), (0, k)) for k in range(3)])
    bands = np.tile(bands, flat.shape[1])  # all the cells' series end to end, as one banded system
    bands[0] += counts.T.ravel()
    smooth = linalg.solveh_banded(bands, sums.T.ravel(), lower=True).reshape(-1, len(dates)).T
    return _completed(np.where(counts.any(0), smooth[which] + centre, np.nan), values)


def dineof(values: np.ndarray, times: np.ndarray, rank: int | None = None) -> np.ndarray:
    """Beckers and Rixen's (2003) iterated truncated SVD. Empty dates are then linear in time."""
    if rank is None:
        return _cross_validated(lambda each, modes: dineof(each, times, modes), values, (2, 4, 8, 16))
    flat, centre = values.reshape(len(values), -1), np.nanmean(values)
    part = np.ix_(~np.isnan(flat).all(1), ~np.isnan(flat).all(0))
    gaps, field = np.isnan(flat[part]), np.nan_to_num(flat[part] - centre).astype(np.float32)
    for modes in np.minimum(np.arange(8 * rank + 10) // 8 + 1, rank):
        patterns = np.linalg.eigh(field @ field.T)[1][:, -modes:]
        np.copyto(field, patterns @ (patterns.T @ field), where=gaps)
    filled = flat.copy()
    filled[part] = field + centre
    return linear_in_time(np.where(np.isnan(flat), filled, flat).reshape(values.shape), times)


def _completed(flat: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A cell that is never observed takes its neighbour's series."""
    filled = np.array([nearest(plane) for plane in flat.reshape(values.shape)])
    return np.where(np.isnan(values), filled, values)


def _cross_validated(method: Callable[..., np.ndarray], values: np.ndarray, choices: Iterable) -> np.ndarray:
    """On values under the gaps of the date three later, and at every seventh date."""
    hidden = np.roll(np.isnan(values), 3, 0) & (np.arange(len(values)) % 4 == 1)[:, None, None]
    hidden[3::7] = True
    left, hidden = np.where(hidden, np.nan, values), hidden & ~np.isnan(values)
    return method(
        values, min(choices, key=lambda choice: np.abs(method(left, choice) - values)[hidden].sum())
    )


BASELINES = {"GDAL fillnodata": gdal_fillnodata, "linear": linear, "nearest": nearest}
IN_TIME = {"linear in time": linear_in_time, "Whittaker": whittaker, "DINEOF": dineof}
