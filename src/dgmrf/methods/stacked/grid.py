"""One slice as the stacked method solves it: standardised and framed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Raster
from dgmrf.core.units import Units
from dgmrf.methods.framing import Framing
from dgmrf.methods.regressors import CovariatePlane, Regressors
from dgmrf.uncertainty.hold_outs import hold_out

# Missing cells around the data, in which the filters give way to a plain membrane. The widest filter
# reaches this far.
FRAME = 6


@dataclass(frozen=True)
class Grid:
    """All arrays are (rows, columns) of the framed grid."""

    y: np.ndarray  # standardised, and zero in the gaps
    observed: np.ndarray
    domain: np.ndarray
    regressors: Regressors
    framing: Framing
    units: Units
    relative_noise: np.ndarray | float = 1.0  # each cell's sd over the usual one

    @classmethod
    def of(
        cls, raster: Raster, scale: float | None = None, covariates: Sequence[CovariatePlane] = ()
    ) -> "Grid":
        """Frame a raster of one slice. It is divided by `scale`, or else by its own spread."""
        (values,) = raster.known_values
        (observed,) = raster.observed
        units = Units.of(values)
        if scale is not None:
            units = Units(units.centre, scale)
        framing = Framing.around(raster, FRAME)
        y = framing.frame(np.where(observed, units.standardise(values), 0))
        regressors = Regressors([_framed(each, framing) for each in covariates], y.shape, raster.wrap)
        grid = cls(y, framing.frame(observed), framing.frame(raster.domain[0]), regressors, framing, units)
        if raster.noise is None or raster.noise.relative is None:
            return grid
        return replace(grid, relative_noise=framing.frame(raster.noise.relative[0], extend=True))

    @property
    def gaps(self) -> np.ndarray:
        """The cells to fill, which leaves the frame out."""
        return self.domain & ~self.observed

    @cached_property
    def depth(self) -> np.ndarray:
        """Each cell's chessboard distance from the data."""
        return ndimage.distance_transform_cdt(~self.observed)

    def holding_out(self, rng: np.random.Generator) -> "Grid":
        """Return the same grid with more gaps, shaped like its own."""
        observed = self.framing.unframe_mask(self.observed)
        domain = self.framing.unframe_mask(self.domain)
        left = self.observed & ~self.framing.frame(hold_out(observed, domain, rng))
        return replace(self, y=self.y * left, observed=left)

    def restore_errors(self, framed: np.ndarray) -> np.ndarray:
        """Put a field of differences back on the raster's one slice, in its units."""
        return self.units.spread * self.framing.unframe(framed)[None].astype(float)

    def restore(self, framed: np.ndarray) -> np.ndarray:
        """Put a field of values back on the raster's one slice, in its units."""
        return self.units.centre + self.restore_errors(framed)


def _framed(covariate: CovariatePlane, framing: Framing) -> CovariatePlane:
    lacking = None if covariate.lacking is None else framing.frame(covariate.lacking)
    return CovariatePlane(framing.frame(covariate.values, extend=True), lacking)
