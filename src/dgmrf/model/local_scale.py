"""The local roughness of one grid, and each member's posterior under it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dgmrf.core.observations import Mask
from dgmrf.inference.cg import MAX_ITERATIONS, Solve
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.pyramid import Pyramid
from dgmrf.methods.stacked.pool import Pool, squared_innovations
from dgmrf.model.grid import Grid
from dgmrf.model.parameters import Member

# Errors allowed in the gaps, in posterior sds.
PILOT_TOLERANCE, HOLD_OUT_TOLERANCE, TOLERANCE = 3e-2, 1e-2, 3e-3
MEMBER_ITERATIONS = 400  # a member that needs more is left out

_BROAD, _MIDDLE, _FINE, _FINEST = 6, 4, 2, 1  # pyramid levels
_TRUST = 0.1  # a wider average counts as much as a neighbourhood with this share of its cells observed
_CONTRAST = 100  # the most that the roughness in a prior may differ from its mean
_REGIME_SHARPNESS = 20  # about half the cells in a fine neighbourhood


@dataclass(frozen=True)
class Roughness:
    """The variance of the innovations around each cell, over what the variogram expects."""

    overall: float
    broad: np.ndarray
    local: np.ndarray
    nearest: np.ndarray  # from the closest observed cells alone


class Conditioning:
    """A pilot fill under the variogram's prior, which shows where the field is rough, and the fills after it.

    The posterior mean's energy is about one for each observed cell, whatever the shape of the gaps. Its local
    ratio to their number is therefore the local roughness.
    """

    def __init__(self, grid: Grid, pilot: Member, noise_is_known: bool, local: bool = True) -> None:
        self.grid, self.pilot, self.noise_is_known, self.local = grid, pilot, noise_is_known, local
        self.count = Pyramid(grid.observed, _BROAD)
        posterior = self.posterior(pilot, np.ones(grid.y.shape, np.float32))
        self.start = posterior.mean(self.in_gaps(PILOT_TOLERANCE), start=grid.y[None]).require().x
        self.slopes = posterior.coefficients(self.start)[::-1][: len(grid.regressors.covariates)][::-1]
        self.residual = posterior.detrend(self.start)[0]
        self.detrended = self.residual + (grid.y - self.start[0])  # the data themselves, where observed
        self.roughness = self._roughness(posterior.observations.precision[0] * (grid.y - self.start[0]) ** 2)

    def posterior(self, member: Member, roughness: np.ndarray | None = None) -> Posterior:
        roughness = self.prior_roughness(member.intrinsic) if roughness is None else roughness
        # A filter whose taps lie d apart describes each of d² lattices, which share one vote.
        shares = np.array(member.spacings or [1], np.float32)[:, None, None] ** -2
        if len(member.taps) > len(shares):
            shares = self.regime_shares(member)
        seen = Mask(
            self.grid.y[None], self.grid.observed[None], np.sqrt(self.noise_variance(member, roughness))
        )
        regressors = self.grid.regressors.columns(not member.intrinsic, member.covariate_blurs)
        return Posterior(Pool(np.array(member.taps), shares / roughness, member.spacings), seen, *regressors)

    def noise_variance(self, member: Member, roughness: np.ndarray) -> np.ndarray | float:
        return member.noise_variance * (self.grid.noise**2 if self.noise_is_known else roughness)

    def prior_roughness(self, intrinsic: bool) -> np.ndarray:
        overall = self.roughness.overall
        if not intrinsic:  # else the smoothest places alone would set a stationary field's mean
            return np.full(self.grid.y.shape, overall, np.float32)
        return np.clip(self.roughness.local, overall / _CONTRAST, overall * _CONTRAST)

    def mean(self, member: Member, tolerance: float) -> Solve:
        """The pilot has no stand-in, so its failure is an error."""
        limit = MAX_ITERATIONS if member is self.pilot else MEMBER_ITERATIONS
        solve = self.posterior(member).mean(self.in_gaps(tolerance), limit, self.start)
        return solve.require() if member is self.pilot else solve

    def in_gaps(self, tolerance: float) -> float:
        """The solver averages its error over all cells, though only the gaps have any."""
        return tolerance * float(np.sqrt(1 - self.grid.observed.mean()))

    def around(self, amount: np.ndarray, levels: tuple[int, ...], overall: float) -> list[np.ndarray]:
        """`amount` for each observed cell, around every cell, at each pyramid level from coarse to fine.

        Each leans on the one before where data are few, so deep in a gap all describe its surroundings.
        """
        amounts, count, ratios = Pyramid(amount, levels[0]), self.count, []
        ratio, previous = np.full_like(amounts.levels[-1], overall), levels[0]
        for level in levels:
            wider = count.spread(ratio, previous, level)
            ratio, previous = (amounts.levels[level] + _TRUST * wider) / (count.levels[level] + _TRUST), level
            ratios.append(count.spread(ratio, level))
        return ratios

    def _roughness(self, misfit: np.ndarray) -> Roughness:
        energy = squared_innovations(np.array(self.pilot.taps), self.residual)[0] + misfit
        unsure = self._unsure(energy)
        energy /= unsure
        # A few cells' worth of the expected energy, for grids with next to no data.
        overall = float((energy.sum() + 5) / (self.grid.observed.sum() + 5))
        if not self.local:
            return Roughness(overall, *[np.full(energy.shape, overall, np.float32)] * 3)
        maps = self.around(energy, (_BROAD, _MIDDLE, _FINE, _FINEST), overall)
        broad, _, local, nearest = (each + np.float32(1e-5 * overall) for each in maps)
        return Roughness(overall, broad, local * unsure, nearest * unsure)

    def _unsure(self, energy: np.ndarray) -> np.ndarray:
        """A filled covariate lacks its detail, which stays in the residual: 1 + slope · Σ β² · lacking."""
        pairs = zip(self.slopes, self.grid.regressors.covariates, strict=True)
        lacking = [np.float32(beta**2) * each.lacking for beta, each in pairs if each.lacking is not None]
        if not lacking:
            return np.ones(energy.shape, np.float32)
        near_gap = ndimage.uniform_filter(sum(lacking), 3).clip(0)
        # In units of the pilot's innovations the slope would be about one, if the filters were alike.
        extra = near_gap * np.float32(self.pilot.taps[0][0][0] ** 2)
        seen_extra, seen_energy = extra[self.grid.observed], energy[self.grid.observed]

        def deviance(slope: float) -> float:
            factor = 1 + slope * seen_extra
            fit = len(factor) * np.log(np.mean(seen_energy / factor) + 1e-12) + np.log(factor).sum()
            return float(fit + 20 * np.log(slope) ** 2)

        return 1 + np.float32(min(2.0 ** np.arange(-3, 8), key=deviance)) * extra

    def regime_shares(self, member: Member) -> np.ndarray:
        """(regimes, rows, columns): how well each regime's filters predict the observed cells nearby."""
        taps = np.array(member.taps)
        centre_taps = taps[..., 0].mean(1, dtype=np.float32)
        errors = (
            squared_innovations(taps, self.residual) / centre_taps[:, None, None] ** 2 * self.grid.observed
        )
        floor = 1e-6 * errors.mean() + 1e-30
        nearby = np.log([self.around(e, (_MIDDLE, _FINE), e.mean())[-1] + floor for e in errors])
        shares = np.exp(_REGIME_SHARPNESS * (nearby.min(0) - nearby))
        shares *= self.grid.observed / shares.sum(0)
        return np.array([self.around(s, (5, 3, _FINEST), 1 / len(shares))[-1] for s in shares])
