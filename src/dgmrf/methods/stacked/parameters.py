"""What the stacked method learns from one grid."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dgmrf.core.geometry import FARTHEST_TAP, SCANS
from dgmrf.core.prediction import Json
from dgmrf.methods.contract import (
    Parameters,
    are_finite,
    are_not_negative,
    are_positive,
    are_whole,
    require,
)
from dgmrf.methods.stacked.variogram import Variogram

# Where no source is given, a tuned number here was set by judgement.

_WIDEST_BLUR = 100  # cells; a file that asks for more would take for ever
# The local roughness absorbs a change in the data's spread between these factors. Beyond them, the data
# are taken to be in other units.
_LEAST_SPREAD_RATIO = 0.01
_MOST_SPREAD_RATIO = 10
_LEAST_STATED_NOISE = 1e-4  # of the innovation variance; the solver cannot take much less


@dataclass(frozen=True)
class Member:
    """One prior: seq filters of one size, for each regime and scan, on standardised data."""

    name: str
    size: int
    taps: list[list[list[float]]]  # regime, scan, tap; the centre's comes first
    noise_variance: float
    intrinsic: bool = True  # whether the taps sum to zero, so that the field has no mean to return to
    covariate_blurs: list[float] = field(default_factory=list)  # in cells; see `Regressors.design`
    # If there are any, each regime is a scale, whose taps lie this far apart.
    spacings: list[int] = field(default_factory=list)

    @property
    def innovation_precision(self) -> float:
        """The inverse variance of a cell given those after it, in the first regime and scan."""
        first_filter = self.taps[0][0]
        return first_filter[0] ** 2

    def check(self) -> None:
        """Raise ValueError if the kernel could not run these filters."""
        taps = np.array(self.taps)
        require(are_whole(self.size, *self.spacings), are_positive(self.size, *self.spacings))
        require(self.size % 2 == 1, 0 < self.size // 2 * max(self.spacings, default=1) <= FARTHEST_TAP)
        require(len(self.spacings) in (0, len(taps)))
        require(all(0 < blur < _WIDEST_BLUR for blur in self.covariate_blurs))
        require(taps.shape[1:] == (len(SCANS), (self.size**2 + 1) // 2))
        require(are_finite(*taps.flat), are_positive(self.noise_variance, *taps[..., 0].flat))


@dataclass(frozen=True)
class StackedParameters(Parameters):
    """The members and their weights. The first member is the pilot, which comes from the variogram."""

    scale: float  # the data's units in one standardised unit
    noise: float  # the sd of an observation, in the data's units
    noise_is_known: bool  # if not, it is taken to follow the local roughness
    variogram: Variogram
    members: list[Member]
    weights: list[float]
    local_scale: bool = True  # whether the priors follow the local roughness

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild the variogram and the members too."""
        variogram = Variogram(**content["variogram"])
        members = [Member(**member) for member in content["members"]]
        return replace(cls(**content), variogram=variogram, members=members)

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        variogram = self.variogram
        require(are_positive(self.scale, variogram.sill, variogram.exponent, variogram.stretch))
        require(are_not_negative(self.noise, variogram.rounding, variogram.nugget, *self.weights))
        require(are_finite(variogram.shear))
        require(len(self.weights) == len(self.members), np.isclose(sum(self.weights), 1))
        require(len(self.members[0].taps) == 1)
        for member in self.members:
            member.check()

    def in_units_of(self, spread: float) -> Self:
        """Return the parameters for data with this standard deviation, which may be in other units."""
        if spread == 0 or _LEAST_SPREAD_RATIO < spread / self.scale < _MOST_SPREAD_RATIO:
            return self
        return replace(self, scale=spread, noise=self.noise * spread / self.scale)

    def with_noise(self, noise: float) -> Self:
        """Return the parameters for measurements with this standard deviation.

        Only the pilot has all of the noise in a term of its own, so only it can be told another level.
        """
        if self.noise_is_known and noise == self.noise:
            return self
        pilot, *others = self.members
        variance = max((noise / self.scale) ** 2, _LEAST_STATED_NOISE / pilot.innovation_precision)
        members = [replace(pilot, noise_variance=variance), *others]
        return replace(self, noise=noise, noise_is_known=True, members=members)
