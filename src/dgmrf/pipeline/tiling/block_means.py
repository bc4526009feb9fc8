"""From the cells of a large raster to the blocks of its coarse grid, and back."""

import numpy as np
from scipy.interpolate import make_interp_spline

from dgmrf.peers import nearest
from dgmrf.pipeline.tiling import partition

LINEAR = 1
CUBIC = 3


def block_sums(values: np.ndarray) -> np.ndarray:
    """Return the sum of each block, over the last two axes."""
    for axis in (-1, -2):
        starts = np.arange(0, values.shape[axis], partition.BLOCK)
        values = np.add.reduceat(values, starts, axis, dtype=float)
    return values


def block_means(values: np.ndarray) -> np.ndarray:
    """Return the mean of the cells that have a value in each block, or NaN if none has."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return block_sums(np.where(known, values, 0)) / block_sums(known)


def upsample(blocks: np.ndarray, shape: tuple[int, ...], degree: int = CUBIC) -> np.ndarray:
    """Return a spline through the centres of the blocks, at every cell of a grid whose axes end `shape`."""
    down = _spline_weights(blocks.shape[-2], shape[-2], degree)
    across = _spline_weights(blocks.shape[-1], shape[-1], degree)
    return down @ blocks @ across.T


def broad_part(plane: np.ndarray) -> np.ndarray:
    """Return what the coarse grid can tell of a field."""
    return upsample(nearest(block_means(plane)), plane.shape)


def detail_of(plane: np.ndarray) -> np.ndarray:
    """Return what the coarse grid misses of a field."""
    return plane - broad_part(plane)


def _spline_weights(blocks: int, cells: int, degree: int) -> np.ndarray:
    if blocks == 1:
        return np.ones((cells, 1))
    places = ((np.arange(cells) + 0.5) / partition.BLOCK - 0.5).clip(0, blocks - 1)
    return make_interp_spline(np.arange(blocks), np.eye(blocks), min(degree, blocks - 1))(places)
