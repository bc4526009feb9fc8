"""The way from a slice of a raster to the solver's grid and back.

The slice is cropped to its domain, continued round any seam, and given a frame of missing cells.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Raster, in_any_slice
from dgmrf.core.prediction import Terms
from dgmrf.kernels.noise import white_noise

# Where no source is given, a tuned number here was set by judgement.

# A circular convolution would have no determinant. Instead the grid is repeated past its seam, by this many
# cells and by so many more for each cell of the deepest gap there, which is as far as data have a say.
_LEAST_OVERLAP = 24
_OVERLAP_A_CELL_OF_DEPTH = 3
_FADED_SHARE = 4  # one part in so many of the overlap is cross-faded


class Margin(NamedTuple):
    """The cells of the frame at the two ends of an axis."""

    before: int
    after: int


@dataclass(frozen=True)
class Framing:
    """Each field has an entry for the rows, and one for the columns."""

    window: tuple[slice, ...]  # the part of the slice that holds its domain
    overlap: tuple[int, ...]  # the cells repeated on either side, if the axis wraps around
    margins: tuple[Margin, ...]
    origin: tuple[int, int]  # of the slice in a larger raster
    slice_shape: tuple[int, ...]

    @classmethod
    def around(cls, raster: Raster, frame: int, period: int = 1) -> "Framing":
        """Frame all slices alike. The far sides grow until each length is a multiple of `period`."""
        domain = in_any_slice(raster.domain)
        windows = []
        overlaps = []
        margins = []
        for axis, wraps in enumerate(raster.wrap):
            used = np.flatnonzero(domain.any(axis=1 - axis))
            window = slice(0, domain.shape[axis]) if wraps else slice(int(used[0]), int(used[-1]) + 1)
            overlap = _overlap(raster, axis) if wraps else 0
            length = window.stop - window.start + 2 * (overlap + frame)
            windows.append(window)
            overlaps.append(overlap)
            margins.append(Margin(frame, frame + -length % period))
        return cls(tuple(windows), tuple(overlaps), tuple(margins), raster.origin, domain.shape)

    def frame(self, plane: np.ndarray, extend: bool = False) -> np.ndarray:
        """Put one slice on the solver's grid. The frame holds zeros, or with `extend` the nearest values."""
        repeated = np.pad(plane[self.window], [(cells, cells) for cells in self.overlap], "wrap")
        if extend:
            return np.pad(repeated, self.margins, "edge")
        return np.pad(repeated, self.margins)

    def unframe(self, framed: np.ndarray) -> np.ndarray:
        """Put one field back on the slice's grid, with zeros outside the window."""
        field = framed[tuple(slice(margin.before, -margin.after or None) for margin in self.margins)]
        for axis, overlap in enumerate(self.overlap):
            if overlap:
                field = np.moveaxis(_closed(np.moveaxis(field, axis, -1), overlap), -1, axis)
        whole = np.zeros(self.slice_shape, field.dtype)
        whole[self.window] = field
        return whole

    def unframe_mask(self, framed: np.ndarray) -> np.ndarray:
        """Likewise for a mask that came from `frame`."""
        return self.unframe(framed) > 0.5

    def unframe_terms(self, terms: Terms, cells: np.ndarray) -> Terms:
        """Turn the terms of `cells`, a mask that came from `frame`, into those of the slice's own cells."""
        if not any(self.overlap):  # the same cells, in the same order
            return terms
        own_cells = self.unframe_mask(cells)

        def unframed(column: np.ndarray) -> np.ndarray:
            field = np.zeros(cells.shape)
            field[cells] = column
            return self.unframe(field)[own_cells]

        table = np.stack([unframed(column) for column in terms.table.T], axis=1)
        return Terms(unframed(terms.base), terms.names, table)

    def noise(self, shape: tuple[int, ...], key: tuple[int, ...]) -> np.ndarray:
        """Return white noise on the solver's grid: the same in every copy of a cell, and in every tile."""
        frame = self.margins[0].before
        first_row = self.origin[0] + self.window[0].start - frame
        first_column = self.origin[1] + self.window[1].start - frame
        noise = white_noise(shape, key, (first_row, first_column))
        for axis, (overlap, size) in enumerate(zip(self.overlap, self.slice_shape, strict=True), start=1):
            if overlap:
                originals = (np.arange(shape[axis]) - overlap - frame) % size + frame
                noise = noise.take(originals, axis)
        return noise


def _overlap(raster: Raster, axis: int) -> int:
    depth = ndimage.distance_transform_cdt(~in_any_slice(raster.observed))
    depth_at_seam = int(depth.take([0, -1], axis).max())
    return min(depth.shape[axis], _LEAST_OVERLAP + _OVERLAP_A_CELL_OF_DEPTH * depth_at_seam)


def _closed(field: np.ndarray, overlap: int) -> np.ndarray:
    """Drop the overlap along the last axis.

    The two copies of the seam are cross-faded, so that they agree.
    """
    own = field[:, overlap:-overlap].astype(float)
    fade = overlap // _FADED_SHARE
    if fade == 0:
        return own
    share_of_copy = 0.5 - (np.arange(fade) + 0.5) / (2 * fade)
    copy_of_start = field[:, -overlap:][:, :fade]
    copy_of_end = field[:, :overlap][:, -fade:]
    own[:, :fade] += share_of_copy * (copy_of_start - own[:, :fade])
    own[:, -fade:] += share_of_copy[::-1] * (copy_of_end - own[:, -fade:])
    return own
