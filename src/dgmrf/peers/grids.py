"""Each takes a grid with NaN gaps, and gives it whole."""

import numpy as np
from scipy import ndimage

from dgmrf.peers.extras import library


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
