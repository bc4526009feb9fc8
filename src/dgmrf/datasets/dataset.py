"""What a training run is given: observed values to fit, and the truth to be scored on."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dgmrf.core import gap_shapes
from dgmrf.core.data import Data, Raster
from dgmrf.errors import InputError

# A hole's centre lies at one of these shares of each side, and its radius is this share of the shorter one.
_HOLE_CENTRES = (0.3, 0.7)
_HOLE_RADIUS = 1 / 5
_HIDDEN_DATES = slice(2, None, 5)


@dataclass
class Dataset:
    """Grids of shape (rows, columns) or (bands, rows, columns), NaN where unknown.

    A run fits `observed` and is scored on the cells that only `truth` knows.
    `covariates` are (rows, columns) grids that join the trend.
    `clouds` are the real values that a mask has hidden, with NaN elsewhere, if they are known.
    """

    observed: np.ndarray
    truth: np.ndarray
    covariates: tuple[np.ndarray, ...] = ()
    clouds: np.ndarray | None = None

    def __post_init__(self) -> None:
        shape = np.shape(self.observed)
        if len(shape) not in (2, 3):
            raise InputError(f"The data have shape {shape}; give (rows, columns) or (bands, rows, columns).")
        if np.shape(self.truth) != shape:
            raise InputError(f"The truth has shape {np.shape(self.truth)}; it must match the data's {shape}.")
        self.observed = _as_bands(self.observed)
        self.truth = _as_bands(self.truth)
        if np.isnan(self.observed).all():
            raise InputError("The data have no observed cell; choose another band or variable.")
        if not self.hidden.any():
            raise InputError("There is nothing to score: hide some cells of the truth in the observed data.")
        for number, covariate in enumerate(self.covariates, start=1):
            if np.shape(covariate) != shape[-2:]:
                raise InputError(
                    f"Covariate {number} has shape {np.shape(covariate)}; regrid it to {shape[-2:]}."
                )
            if not np.isfinite(covariate).all():
                raise InputError(f"Covariate {number} has gaps; fill them first, with `dgmrf fill`.")
        self.data: Data = Raster.of(self.observed, self.covariates)  # all that a fit is given

    @classmethod
    def hiding(cls, data: Data, hidden: np.ndarray) -> Self:
        """Return a data set of any kind of data, whose `hidden` values are the test values."""
        shown = data.without(hidden)
        dataset = cls(shown.known_values, data.known_values)
        dataset.data = replace(shown, values=dataset.observed)
        return dataset

    @property
    def hidden(self) -> np.ndarray:
        """The test cells."""
        return np.isnan(self.observed) & ~np.isnan(self.truth)

    def within(self, times: np.ndarray | None, domain: np.ndarray | None = None) -> Self:
        """Return the data set as a series at these `times`, in days, and perhaps with a domain."""
        self.data = replace(self.data, times=times, domain=self.data.domain if domain is None else domain)
        return self

    def with_gaps(self, shape: str, share: float = 0.3, seed: int = 1, place: int = 0) -> "Dataset":
        """Return the whole truth under one of the `gaps=` shapes. Random ones differ from slice to slice."""
        if shape == "own":
            return self
        if not isinstance(self.data, Raster):
            raise InputError("Points, records and graphs have their own test values; choose gaps=own.")
        hidden = _gaps(shape, self.truth.shape, share, np.random.default_rng(seed), place)
        dataset = Dataset.hiding(replace(self.data, values=self.truth), hidden)
        dataset.clouds = self.clouds
        return dataset


def _gaps(
    shape: str, stack_shape: tuple[int, ...], share: float, rng: np.random.Generator, place: int
) -> np.ndarray:
    slices, rows, columns = stack_shape
    size = (rows, columns)
    hidden = np.zeros(stack_shape, bool)
    if shape == "clouds":
        hidden[...] = [gap_shapes.clouds(size, share, rng) for _ in range(slices)]
    elif shape == "sparse":
        hidden[...] = [~gap_shapes.sparse(size, 1 - share, rng) for _ in range(slices)]
    elif shape == "edge":
        hidden[...] = gap_shapes.edge(size, share, place)
    elif shape == "hole":
        down, across = divmod(place, 2)
        centre = (_HOLE_CENTRES[down] * rows, _HOLE_CENTRES[across] * columns)
        hidden[...] = gap_shapes.disc(size, centre, _HOLE_RADIUS * min(size))
    else:
        hidden[_HIDDEN_DATES] = True
    return hidden


def _as_bands(grid: np.ndarray) -> np.ndarray:
    grid = np.asarray(grid, float)
    return np.where(np.isfinite(grid), grid, np.nan).reshape(-1, *grid.shape[-2:])
