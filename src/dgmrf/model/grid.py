"""From a slice in its own units to the solver's grid, and back: standardised, cropped and framed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage

from dgmrf.kernels.noise import white_noise
from dgmrf.model.parameters import SliceModel
from dgmrf.model.regressors import Covariate, Regressors
from dgmrf.observations.gaps import hold_out
from dgmrf.observations.scene import Scene

FRAME = 6  # missing cells around the data, in which a pool's filters give way to a plain membrane


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """Mean and sd, without overflow, and with an sd of exactly zero for equal values."""
    if values.size == 0 or values.min() == values.max():
        return float(values.flat[0]) if values.size else 0.0, 0.0
    largest = float(np.abs(values).max())
    shrunk = values / largest
    return largest * float(shrunk.mean()), largest * float(shrunk.std())


def neighbour_step(values: np.ndarray) -> float:
    """The rms difference of neighbours that are both known; zero if there are none."""
    steps = np.concatenate([np.diff(values, axis=axis).ravel() for axis in (0, 1)])
    return float(np.hypot(*centre_and_spread(steps[np.isfinite(steps)])))


class Slice:
    """A slice of a scene, with NaN in its gaps and outside its domain."""

    def __init__(self, scene: Scene, index: int) -> None:
        self.scene, self.index, self.domain = scene, index, scene.domain[index]
        self.observed = np.isfinite(scene.values[index]) & self.domain
        self.count, self.gaps = int(self.observed.sum()), int((self.domain & ~self.observed).sum())
        self.centre, self.spread = centre_and_spread(scene.values[index][self.observed])

    @property
    def values(self) -> np.ndarray:
        return np.where(self.observed, self.scene.values[self.index], np.nan)

    def grid(self, scale: float, covariates: list[Covariate]) -> "Grid":
        framing = Framing.around(self.observed, self.domain, self.scene)
        framed = [
            Covariate(framing.frame(c.values, True), None if c.lacking is None else framing.frame(c.lacking))
            for c in covariates
        ]
        y = framing.frame(np.where(self.observed, (self.values - self.centre) / scale, 0))
        regressors = Regressors(framed, y.shape, self.scene.wrap)
        noise = 1.0 if self.scene.noise is None else framing.frame(self.scene.noise[self.index], True)
        return Grid(y, framing.frame(self.observed), framing.frame(self.domain), regressors, framing, noise)


@dataclass
class Prediction:
    """Of a slice, in its own units, with NaN outside its domain. An observed cell has its denoised value."""

    mean: np.ndarray
    sd: np.ndarray
    deviations: np.ndarray  # (samples, rows, columns): each sample less the mean
    model: SliceModel
    members: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    borrowed_from: list[int] = field(default_factory=list)  # by their numbers in the whole stack


@dataclass(frozen=True)
class Framing:
    """The way from a slice to the solver's grid and back."""

    window: tuple[slice, ...]  # the part of the slice that holds its domain
    overlap: tuple[int, ...]  # cells repeated on either side, along each axis that wraps around
    margins: tuple[tuple[int, int], ...]  # the frame, before and after each axis
    origin: tuple[int, int]

    @classmethod
    def around(
        cls, observed: np.ndarray, domain: np.ndarray, scene: Scene, frame: int = FRAME, period: int = 1
    ) -> "Framing":
        """The far sides of the frame grow until each length is a multiple of `period`."""
        window, overlap, margins = [], [], []
        for axis, (size, wraps) in enumerate(zip(domain.shape, scene.wrap, strict=True)):
            used = np.flatnonzero(domain.any(axis=1 - axis))
            window.append(slice(0, size) if wraps else slice(int(used[0]), int(used[-1]) + 1))
            # A circular convolution would have no determinant. Instead, repeat past the gaps on the seam.
            depth = ndimage.distance_transform_cdt(~observed).take([0, -1], axis).max() if wraps else 0
            overlap.append(min(size, 24 + 3 * int(depth)) * wraps)
            length = window[-1].stop - window[-1].start + 2 * (overlap[-1] + frame)
            margins.append((frame, frame + -length % period))
        return cls(tuple(window), tuple(overlap), tuple(margins), scene.origin)

    def frame(self, field: np.ndarray, extend: bool = False) -> np.ndarray:
        """The frame holds zeros, or with `extend` the nearest values."""
        return self.frame_window(field[self.window], extend)

    def frame_window(self, field: np.ndarray, extend: bool = False) -> np.ndarray:
        repeated = np.pad(field, [(cells, cells) for cells in self.overlap], "wrap")
        return np.pad(repeated, self.margins, "edge") if extend else np.pad(repeated, self.margins)

    def restore(self, framed: np.ndarray, scale: float, domain: np.ndarray) -> np.ndarray:
        """Fields (..., rows, columns) in the slice's units and on its grid, with NaN outside the domain."""
        whole = np.full((*framed.shape[:-2], *domain.shape), np.nan)
        for index in np.ndindex(framed.shape[:-2]):
            whole[index][self.window] = scale * self.unframe(framed[index])
        np.copyto(whole, np.nan, where=~domain)
        return whole

    def unframe(self, framed: np.ndarray) -> np.ndarray:
        """The values in the window. At a seam the two copies are cross-faded, so that both sides agree."""
        field = framed[tuple(slice(before, -after or None) for before, after in self.margins)]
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
        frame = self.margins[0][0]
        row, column = (
            start + part.start - frame for start, part in zip(self.origin, self.window, strict=True)
        )
        noise = white_noise(shape, key, (row, column))
        for axis, (cells, part) in enumerate(zip(self.overlap, self.window, strict=True), start=1):
            if cells:
                noise = noise.take((np.arange(shape[axis]) - cells - frame) % part.stop + frame, axis)
        return noise


@dataclass(frozen=True)
class Grid:
    """All arrays are framed."""

    y: np.ndarray  # zero in the gaps
    observed: np.ndarray
    domain: np.ndarray
    regressors: Regressors
    framing: Framing
    noise: np.ndarray | float = 1.0  # each cell's sd over the usual one

    def holding_out(self, rng: np.random.Generator) -> "Grid":
        """The same grid with more gaps, shaped like its own."""
        observed, domain = (self.framing.unframe(mask) > 0.5 for mask in (self.observed, self.domain))
        left = self.observed & ~self.framing.frame_window(hold_out(observed, domain, rng))
        return replace(self, y=self.y * left, observed=left)

    @cached_property
    def depth(self) -> np.ndarray:
        """Each cell's chessboard distance from the data."""
        return ndimage.distance_transform_cdt(~self.observed)
