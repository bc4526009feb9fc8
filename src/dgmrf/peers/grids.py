"""Peers for one grid. Each takes (rows, columns) with NaN in the gaps, and returns a filled copy."""

import numpy as np
from scipy import ndimage

from dgmrf.peers.extras import library


def nearest(values: np.ndarray) -> np.ndarray:
    """Give each gap the value of the nearest observed cell."""
    indices = ndimage.distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True)
    return values[tuple(indices)]


def linear(values: np.ndarray) -> np.ndarray:
    """Interpolate linearly over a Delaunay triangulation, and take the nearest cell outside its hull."""
    from scipy.interpolate import griddata
    from scipy.spatial import QhullError

    gaps = np.isnan(values)
    filled = nearest(values)
    # Only cells that touch a gap can be corners of a triangle that covers one.
    rim = ndimage.binary_dilation(gaps, np.ones((3, 3), bool)) & ~gaps
    if rim.sum() < 3:
        return filled
    try:
        interpolated = griddata(np.argwhere(rim), values[rim], np.argwhere(gaps))
    except QhullError:  # the corners all lie on one line
        return filled
    filled[gaps] = np.where(np.isnan(interpolated), filled[gaps], interpolated)
    return filled


def gdal_fillnodata(values: np.ndarray) -> np.ndarray:
    """Fill by GDAL's inverse-distance method, with a search radius that spans the grid."""
    from rasterio.fill import fillnodata

    gaps = np.isnan(values)
    if gaps.all():
        return values.copy()
    centre = values[~gaps].mean()  # GDAL works in single precision, so it is given small numbers
    diagonal = float(np.hypot(*values.shape))
    filled = centre + fillnodata(values - centre, ~gaps, max_search_distance=diagonal)
    return nearest(np.where(gaps, filled, values))  # for any gap that GDAL's search has missed


def biharmonic(values: np.ndarray) -> np.ndarray:
    """Fill by scikit-image's biharmonic inpainting, which solves ∇⁴u = 0 in the gaps."""
    gaps = np.isnan(values)
    without_nan = np.where(gaps, np.nanmean(values), values)
    return library("biharmonic").inpaint_biharmonic(without_nan, gaps)
