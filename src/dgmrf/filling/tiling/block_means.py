"""From the cells of a large raster to the blocks of its coarse grid, and back."""

import numpy as np

from dgmrf.filling.tiling import partition
from dgmrf.peers import nearest


def block_sums(values: np.ndarray) -> np.ndarray:
    for axis in (-1, -2):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], partition.BLOCK), axis, dtype=float)
    return values


def block_means(values: np.ndarray) -> np.ndarray:
    """Over the cells that have a value; NaN where none has."""
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return block_sums(np.where(known, values, 0)) / block_sums(known)


def upsample(blocks: np.ndarray, shape: tuple[int, ...], degree: int = 3) -> np.ndarray:
    """A spline through the centres of the blocks, at every cell."""
    from scipy.interpolate import make_interp_spline  # slow to import, and only large rasters need it

    def weights(count: int, cells: int) -> np.ndarray:
        places = ((np.arange(cells) + 0.5) / partition.BLOCK - 0.5).clip(0, count - 1)
        if count == 1:
            return np.ones((cells, 1))
        return make_interp_spline(np.arange(count), np.eye(count), min(degree, count - 1))(places)

    return weights(blocks.shape[-2], shape[-2]) @ blocks @ weights(blocks.shape[-1], shape[-1]).T


def broad_part(plane: np.ndarray) -> np.ndarray:
    """What the coarse grid can tell of a field."""
    return upsample(nearest(block_means(plane)), plane.shape)
