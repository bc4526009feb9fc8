"""What a training run is given."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dgmrf.core import gap_shapes as gaps
from dgmrf.errors import InputError
from dgmrf.observations.scene import Scene


@dataclass
class Dataset:
    """Grids of shape (rows, columns) or (bands, rows, columns), NaN where unknown.

    A run fits `observed` and is scored on the cells that only `truth` knows.
    `covariates` are (rows, columns) grids that join the trend.
    """

    observed: np.ndarray
    truth: np.ndarray
    covariates: tuple[np.ndarray, ...] = ()

    def __post_init__(self) -> None:
        shape = np.shape(self.observed)
        if len(shape) not in (2, 3):
            raise InputError(f"The data have shape {shape}; give (rows, columns) or (bands, rows, columns).")
        if np.shape(self.truth) != shape:
            raise InputError(f"The truth has shape {np.shape(self.truth)}; it must match the data's {shape}.")
        self.observed, self.truth = _as_bands(self.observed), _as_bands(self.truth)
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
        self.scene = Scene.of(self.observed, self.covariates)  # all that a fit is given

    @property
    def hidden(self) -> np.ndarray:
        """The test cells."""
        return np.isnan(self.observed) & ~np.isnan(self.truth)

    def within(self, **labels: Any) -> Self:
        """With the `domain`, `times`, `graph` or other labels of a `Scene`."""
        self.scene = replace(self.scene, **labels)
        return self

    def with_gaps(self, shape: str, share: float = 0.3, seed: int = 1, place: int = 0) -> "Dataset":
        """The whole truth under one of the `gaps=` shapes. Random ones differ from slice to slice."""
        if shape == "own":
            return self
        if self.scene.places is not None or self.scene.graph is not None:
            raise InputError("Points and graphs have their own test values; choose gaps=own.")
        rng, size = np.random.default_rng(seed), self.truth.shape[1:]
        centre = (0.3 + 0.4 * (place // 2)) * size[0], (0.3 + 0.4 * (place % 2)) * size[1]
        draw = {
            "clouds": lambda _: gaps.clouds(size, share, rng),
            "sparse": lambda _: ~gaps.sparse(size, 1 - share, rng),
            "edge": lambda _: gaps.edge(size, share, place),
            "hole": lambda _: gaps.disc(size, centre, min(size) / 5),
            "dates": lambda k: np.full(size, k % 5 == 2),
        }[shape]
        hidden = replace(
            self, observed=np.where([draw(k) for k in range(len(self.truth))], np.nan, self.truth)
        )
        return hidden.within(**vars(self.scene) | {"values": hidden.observed})


def _as_bands(grid: np.ndarray) -> np.ndarray:
    grid = np.asarray(grid, float)
    return np.where(np.isfinite(grid), grid, np.nan).reshape(-1, *grid.shape[-2:])
