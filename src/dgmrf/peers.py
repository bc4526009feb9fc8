"""Other people's gap fillers. Each takes a grid with NaN gaps, and gives it whole, or that and its sd."""

from importlib import import_module
from types import ModuleType

import numpy as np
from scipy import ndimage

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


BASELINES = {"GDAL fillnodata": gdal_fillnodata, "linear": linear, "nearest": nearest}
