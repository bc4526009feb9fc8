"""One slice as the solver sees it: standardised, cut down to its domain, and framed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dgmrf.engine.regressors import Covariate, Regressors
from dgmrf.kernels.noise import white_noise
from dgmrf.masks import hold_out

FRAME = 6  # missing cells around the data, in which the filters give way to a plain membrane


@dataclass(frozen=True)
class Framing:
    """The way from a slice to the solver's grid and back."""

    window: tuple[slice, slice]  # the part of the slice that holds its domain
    overlap: tuple[int, int]  # cells repeated on either side, along each axis that wraps around
    origin: tuple[int, int]

    @classmethod
    def around(
        cls, observed: np.ndarray, domain: np.ndarray, wrap: tuple[bool, bool], origin: tuple[int, int]
    ) -> "Framing":
        window, overlap = [], []
        for axis, size in enumerate(domain.shape):
            used = np.flatnonzero(domain.any(axis=1 - axis))
            window.append(slice(0, size) if wrap[axis] else slice(int(used[0]), int(used[-1]) + 1))
            # A circular convolution would have no determinant. Instead, repeat past the gaps on the seam.
            depth = ndimage.distance_transform_cdt(~observed).take([0, -1], axis).max() if wrap[axis] else 0
            overlap.append(min(size, 24 + 3 * int(depth)) if wrap[axis] else 0)
        return cls((window[0], window[1]), (overlap[0], overlap[1]), origin)

    def frame(self, field: np.ndarray, extend: bool = False) -> np.ndarray:
        """The frame holds zeros, or with `extend` the nearest values."""
        return self.frame_window(field[self.window], extend)

    def frame_window(self, field: np.ndarray, extend: bool = False) -> np.ndarray:
        repeated = np.pad(field, [(cells, cells) for cells in self.overlap], "wrap")
        return np.pad(repeated, FRAME, "edge") if extend else np.pad(repeated, FRAME)

    def unframe(self, framed: np.ndarray) -> np.ndarray:
        """The values in the window. At a seam the two copies are cross-faded, so that both sides agree."""
        field = framed[FRAME:-FRAME, FRAME:-FRAME]
        for axis, cells in enumerate(self.overlap):
            if cells:
                field = np.moveaxis(field, axis, -1)
                own, fade = field[:, cells:-cells].astype(float), cells // 4
                share = 0.5 - (np.arange(fade) + 0.5) / (2 * fade or 1)
                own[:, :fade] += share * (field[:, -cells:][:, :fade] - own[:, :fade])
                own[:, ::-1][:, :fade] += share * (
                    field[:, :cells][:, ::-1][:, :fade] - own[:, ::-1][:, :fade]
                )
                field = np.moveaxis(own, -1, axis)
        return field

    def noise(self, shape: tuple[int, ...], key: tuple[int, ...]) -> np.ndarray:
        """White noise on the framed grid: the same in every copy of a cell, and in every tile."""
        row, column = (
            start + part.start - FRAME for start, part in zip(self.origin, self.window, strict=True)
        )
        noise = white_noise(shape, key, (row, column))
        for axis, (cells, part) in enumerate(zip(self.overlap, self.window, strict=True), start=1):
            if cells:
                noise = noise.take((np.arange(shape[axis]) - cells - FRAME) % part.stop + FRAME, axis)
        return noise


@dataclass(frozen=True)
class Grid:
    """All arrays are framed."""

    y: np.ndarray  # zero in the gaps
    observed: np.ndarray
    domain: np.ndarray
    regressors: Regressors
    framing: Framing

    @classmethod
    def of(
        cls, standardised: np.ndarray, domain: np.ndarray, covariates: list[Covariate], framing: Framing
    ) -> "Grid":
        observed = np.isfinite(standardised)
        framed = [
            Covariate(framing.frame(c.values, True), None if c.lacking is None else framing.frame(c.lacking))
            for c in covariates
        ]
        y = framing.frame(np.where(observed, standardised, 0))
        regressors = Regressors(framed, y.shape, [cells > 0 for cells in framing.overlap])
        return cls(y, framing.frame(observed), framing.frame(domain), regressors, framing)

    def holding_out(self, rng: np.random.Generator) -> "Grid":
        """The same grid with more gaps, shaped like its own."""
        observed, domain = (self.framing.unframe(mask) > 0.5 for mask in (self.observed, self.domain))
        left = self.observed & ~self.framing.frame_window(hold_out(observed, domain, rng))
        return replace(self, y=self.y * left, observed=left)

    @cached_property
    def depth(self) -> np.ndarray:
        """Each cell's chessboard distance from the data."""
        return ndimage.distance_transform_cdt(~self.observed)
