"""The priors that compete to fill a grid, and how each is learned from its observed cells."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.thinning import evenly
from dgmrf.fits.stacked.effort import Recipe
from dgmrf.kernels.pyramid import Pyramid
from dgmrf.methods.stacked.taps import (
    best_taps,
    layered_taps,
    noise_ceiling,
    variogram_covariance,
    weighted_covariance,
    window_differences,
)
from dgmrf.model.local_scale import Conditioning
from dgmrf.model.parameters import Member, Variogram

_MOST_WINDOWS = 40_000
_WINDOWS_A_TAP = 30
_LEAST_NOISE = 4e-4  # of the innovation variance: the data are then as good as exact
# Taking out all of the noise would leave a filter far stiffer than the data can vouch for.
_NUGGET_SHARE, _CEILING_SHARE = 0.8, 0.6


def _member(name: str, size: int, taps: list[list[np.ndarray]], noise_variance: float) -> Member:
    least = _LEAST_NOISE / np.mean(np.array(taps)[..., 0] ** 2)
    return Member(name, size, np.array(taps).tolist(), float(max(noise_variance, least)))


def variogram_member(variogram: Variogram, size: int, noise_is_known: bool) -> Member:
    removed = _NUGGET_SHARE * variogram.nugget
    taps = [best_taps(variogram_covariance(variogram, seq_offsets(size, o)), removed) for o in SCANS]
    return _member(f"variogram {size}x{size}", size, [taps], variogram.nugget if noise_is_known else removed)


def regressed_member(recipe: Recipe, pilots: list[Conditioning], nugget: float) -> Member | None:
    """None where there are too few complete windows to learn from."""
    side = (recipe.width - 1) * max(recipe.spacings, default=1) + 1
    complete = (ndimage.minimum_filter(pilot.grid.observed, side) for pilot in pilots)
    centres = [evenly(np.flatnonzero(each), _MOST_WINDOWS // len(pilots)) for each in complete]
    if sum(map(len, centres)) < _WINDOWS_A_TAP * recipe.regimes * (recipe.width**2 + 1) // 2:
        return None
    regression = _Regression(recipe, pilots, centres, nugget)
    if recipe.regimes == 1:
        return regression.fit(
            [np.ones((len(recipe.spacings) or 1, *pilot.residual.shape)) for pilot in pilots]
        )
    member = regression.fit([_direction_shares(pilot, recipe.regimes) for pilot in pilots])
    return regression.fit([pilot.regime_shares(member) for pilot in pilots])


def _direction_shares(pilot: Conditioning, regimes: int) -> np.ndarray:
    """A first guess at the regimes: bins of the structure tensor's angle."""
    down, across = np.gradient(pilot.residual)
    parts = [Pyramid(part, 2) for part in (2 * down * across, across**2 - down**2)]
    sine, cosine = (part.spread(part.levels[2], 2) for part in parts)
    centres = np.linspace(0, 2 * np.pi, regimes, endpoint=False, dtype=np.float32)
    return np.exp(2 * np.cos(np.arctan2(sine, cosine) - centres[:, None, None]))


class _Regression:
    """On the windows around `centres`, which are flat indices for each pilot."""

    def __init__(
        self, recipe: Recipe, pilots: list[Conditioning], centres: list[np.ndarray], nugget: float
    ) -> None:
        self.recipe, self.pilots, self.centres, self.nugget = recipe, pilots, centres, nugget
        pairs = list(zip(pilots, centres, strict=True))
        self.windows = [
            [
                np.concatenate([window_differences(pilot.detrended, offsets, at) for pilot, at in pairs])
                for offsets in (seq_offsets(recipe.width, orientation, spacing) for orientation in SCANS)
            ]
            for spacing in recipe.spacings or [1]
        ] * recipe.regimes

    def at_centres(self, maps: list[np.ndarray]) -> np.ndarray:
        pairs = zip(maps, self.centres, strict=True)
        return np.concatenate([each.reshape(*each.shape[:-2], -1)[..., at] for each, at in pairs], axis=-1)

    def fit(self, regime_maps: list[np.ndarray]) -> Member:
        evenness = 1 / self.at_centres(
            [pilot.prior_roughness(self.recipe.intrinsic) for pilot in self.pilots]
        )
        shares = self.at_centres(regime_maps)
        shares = shares / shares.sum(0) + 0.01
        covariances = [
            [weighted_covariance(windows, evenness * share / share.mean()) for windows in scans]
            for share, scans in zip(shares, self.windows, strict=True)
        ]
        ceiling = min(noise_ceiling(c[1:, 1:]) for regime in covariances for c in regime)
        removed = min(_NUGGET_SHARE * self.nugget, _CEILING_SHARE * ceiling)
        recipe = self.recipe

        def taps(c: np.ndarray) -> np.ndarray:
            if recipe.depth > 1:
                return layered_taps(c[1:, 1:], removed, recipe.size, recipe.depth)
            return best_taps(c[1:, 1:], removed, None if recipe.intrinsic else c[0])

        member = _member(
            recipe.name, recipe.width, [[taps(c) for c in regime] for regime in covariances], removed
        )
        return replace(
            member,
            intrinsic=recipe.intrinsic,
            covariate_blurs=list(recipe.covariate_blurs),
            spacings=list(recipe.spacings),
        )
