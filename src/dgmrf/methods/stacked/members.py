"""The priors that compete to fill a grid, and how each is learned from its observed cells."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.thinning import evenly
from dgmrf.methods.stacked.parameters import Member
from dgmrf.methods.stacked.pilot import Pilot
from dgmrf.methods.stacked.taps import (
    best_taps,
    layered_taps,
    noise_ceiling,
    variogram_covariance,
    weighted_covariance,
    window_differences,
)
from dgmrf.methods.stacked.variogram import Variogram
from dgmrf.methods.surroundings import FINE, blurred

# Where no source is given, a tuned number here was set by judgement.

_MOST_WINDOWS = 40_000  # over a thousand for each tap; more would only cost time
_WINDOWS_A_TAP = 30  # with fewer, the variogram's member is the better estimate
_LEAST_NOISE = 4e-4  # of the innovation variance: the data are then as good as exact
# Taking out all of the noise would leave a filter far stiffer than the data can vouch for. So only these
# shares are taken, of the variogram's nugget and of the most noise that the windows could hold.
_NUGGET_SHARE = 0.8
_CEILING_SHARE = 0.6
_DIRECTION_SHARPNESS = 2  # of the first guess at the regimes, as the concentration of a von Mises law
_LEAST_REGIME_SHARE = 0.01  # of every window, so that a regime which wins nowhere still has filters


@dataclass(frozen=True)
class Recipe:
    """A member to regress from complete windows of data."""

    size: int
    usual_weight: float  # where the variogram's member has 1
    regimes: int = 1  # if several, they follow the local direction of the field
    intrinsic: bool = True
    covariate_blurs: tuple[float, ...] = ()
    depth: int = 1  # layers of this size, which make one wider filter
    spacings: tuple[int, ...] = ()  # for a filter at each of several scales

    @property
    def width(self) -> int:
        """The side of the filter that the layers make together."""
        return self.depth * (self.size - 1) + 1

    @property
    def name(self) -> str:
        """The member's name in reports."""
        if self.depth > 1:
            kind = "deep"
        elif self.spacings:
            kind = "multiscale"
        elif self.regimes > 1:
            kind = "directional"
        else:
            kind = "intrinsic" if self.intrinsic else "stationary"
        return f"{kind} {self.size}x{self.size}"


# The usual weights and the blurs were set by judgement.
RECIPES = {
    "intrinsic3": Recipe(3, usual_weight=0.4, covariate_blurs=(8,)),
    "intrinsic5": Recipe(5, usual_weight=0.6, covariate_blurs=(2,)),
    "intrinsic7": Recipe(7, usual_weight=1, covariate_blurs=(1.2, 4)),
    "directional5": Recipe(5, usual_weight=0.6, regimes=4, covariate_blurs=(2,)),
    "directional7": Recipe(7, usual_weight=1, regimes=4),
    "deep7": Recipe(7, usual_weight=1, depth=2),
    "multiscale5": Recipe(5, usual_weight=0.5, spacings=(1, 3)),
    "stationary5": Recipe(5, usual_weight=0, intrinsic=False),
}


def variogram_member(variogram: Variogram, size: int, noise_is_known: bool) -> Member:
    """Return the filters that whiten a field with this variogram. They need no complete window of data."""
    removed_noise = _NUGGET_SHARE * variogram.nugget
    covariances = [variogram_covariance(variogram, seq_offsets(size, scan)) for scan in SCANS]
    taps = [best_taps(covariance, removed_noise) for covariance in covariances]
    noise_variance = variogram.nugget if noise_is_known else removed_noise
    return _member(f"variogram {size}x{size}", size, [taps], noise_variance)


def regressed_member(recipe: Recipe, pilots: list[Pilot], nugget: float) -> Member | None:
    """Regress a member from the grids of the `pilots`. Return None if too few windows are complete."""
    centres = [_complete_windows(recipe, pilot, _MOST_WINDOWS // len(pilots)) for pilot in pilots]
    tap_count = recipe.regimes * (recipe.width**2 + 1) // 2
    if sum(map(len, centres)) < _WINDOWS_A_TAP * tap_count:
        return None
    regression = _Regression(recipe, pilots, centres, nugget)
    if recipe.regimes == 1:
        scales = len(recipe.spacings) or 1
        return regression.fit([np.ones((scales, *pilot.grid.y.shape)) for pilot in pilots])
    first_guess = regression.fit([_direction_shares(pilot, recipe.regimes) for pilot in pilots])
    return regression.fit([pilot.regime_shares(first_guess) for pilot in pilots])


def _member(name: str, size: int, taps: list[list[np.ndarray]], noise_variance: float) -> Member:
    centre_taps = np.array(taps)[..., 0]
    least_noise = _LEAST_NOISE / np.mean(centre_taps**2)
    return Member(name, size, np.array(taps).tolist(), float(max(noise_variance, least_noise)))


def _complete_windows(recipe: Recipe, pilot: Pilot, most: int) -> np.ndarray:
    """The centres of windows with no gap, as flat indices."""
    side = (recipe.width - 1) * max(recipe.spacings, default=1) + 1
    return evenly(np.flatnonzero(ndimage.minimum_filter(pilot.grid.observed, side)), most)


def _direction_shares(pilot: Pilot, regimes: int) -> np.ndarray:
    """A first guess at the regimes: soft bins of the structure tensor's angle."""
    down, across = np.gradient(pilot.residual)
    double_angle = np.arctan2(blurred(2 * down * across, FINE), blurred(across**2 - down**2, FINE))
    bin_centres = np.linspace(0, 2 * np.pi, regimes, endpoint=False, dtype=np.float32)
    return np.exp(_DIRECTION_SHARPNESS * np.cos(double_angle - bin_centres[:, None, None]))


class _Regression:
    """The windows of one recipe, around `centres`, which are flat indices for each pilot's grid."""

    def __init__(self, recipe: Recipe, pilots: list[Pilot], centres: list[np.ndarray], nugget: float) -> None:
        self.recipe = recipe
        self.pilots = pilots
        self.centres = centres
        self.nugget = nugget
        by_spacing = [[self._windows(scan, spacing) for scan in SCANS] for spacing in recipe.spacings or [1]]
        self.windows = by_spacing * recipe.regimes  # for each regime and scan

    def fit(self, regime_maps: list[np.ndarray]) -> Member:
        """`regime_maps` say, for each grid, how much each cell belongs to each regime."""
        recipe = self.recipe
        covariances = self._covariances(regime_maps)
        ceiling = min(noise_ceiling(each[1:, 1:]) for regime in covariances for each in regime)
        removed_noise = min(_NUGGET_SHARE * self.nugget, _CEILING_SHARE * ceiling)
        taps = [[self._taps(each, removed_noise) for each in regime] for regime in covariances]
        return replace(
            _member(recipe.name, recipe.width, taps, removed_noise),
            intrinsic=recipe.intrinsic,
            covariate_blurs=list(recipe.covariate_blurs),
            spacings=list(recipe.spacings),
        )

    def _windows(self, scan: int, spacing: int) -> np.ndarray:
        offsets = seq_offsets(self.recipe.width, scan, spacing)
        pairs = zip(self.pilots, self.centres, strict=True)
        return np.concatenate([window_differences(pilot.detrended_data, offsets, at) for pilot, at in pairs])

    def _at_centres(self, maps: list[np.ndarray]) -> np.ndarray:
        flat_maps = [each.reshape(*each.shape[:-2], -1) for each in maps]
        pairs = zip(flat_maps, self.centres, strict=True)
        return np.concatenate([flat_map[..., at] for flat_map, at in pairs], axis=-1)

    def _covariances(self, regime_maps: list[np.ndarray]) -> list[list[np.ndarray]]:
        """For each regime and scan. A rough window counts for less, as it does in the prior."""
        roughness = self._at_centres([pilot.prior_roughness(self.recipe.intrinsic) for pilot in self.pilots])
        shares = self._at_centres(regime_maps)
        shares = shares / shares.sum(axis=0) + _LEAST_REGIME_SHARE
        covariances = []
        for share, scans in zip(shares, self.windows, strict=True):
            weights = 1 / roughness * share / share.mean()
            covariances.append([weighted_covariance(windows, weights) for windows in scans])
        return covariances

    def _taps(self, covariance: np.ndarray, removed_noise: float) -> np.ndarray:
        of_differences = covariance[1:, 1:]
        if self.recipe.depth > 1:
            return layered_taps(of_differences, removed_noise, self.recipe.size, self.recipe.depth)
        if self.recipe.intrinsic:
            return best_taps(of_differences, removed_noise)
        with_the_centre = covariance[0]
        return best_taps(of_differences, removed_noise, with_the_centre)
