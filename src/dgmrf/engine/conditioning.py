"""The members' posteriors, given the observed cells of one grid."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from dgmrf.engine.grid import Grid
from dgmrf.engine.model import Member
from dgmrf.engine.pool import Pool, squared_innovations
from dgmrf.engine.smoothing import Pyramid, local_ratios
from dgmrf.inference.cg import MAX_ITERATIONS, Solve
from dgmrf.inference.system import System

# Errors allowed in the gaps, in posterior sds.
PILOT_TOLERANCE, HOLD_OUT_TOLERANCE, TOLERANCE = 3e-2, 1e-2, 3e-3
MEMBER_ITERATIONS = 400  # a member that needs more is left out

_BROAD, _MIDDLE, _FINE, _FINEST = 6, 4, 2, 1  # pyramid levels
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

    def __init__(self, grid: Grid, pilot: Member, noise_is_known: bool) -> None:
        self.grid, self.pilot, self.noise_is_known = grid, pilot, noise_is_known
        self.count = Pyramid(grid.observed, _BROAD)
        system = self.system(pilot, np.ones(grid.y.shape, np.float32))
        self.start = grid.y[None]
        self.start = self._solve(system, PILOT_TOLERANCE, MAX_ITERATIONS).require().x
        self.coefficients = system.trend.coefficients(self.start)
        self.residual = self.start[0] - system.trend.field(self.coefficients, grid.y.shape)
        self.detrended = self.residual + (grid.y - self.start[0])  # the data themselves, where observed
        self.roughness = self._roughness(misfit=system.data_precision[0] * (grid.y - self.start[0]) ** 2)

    def system(self, member: Member, roughness: np.ndarray | None = None) -> System:
        roughness = self.prior_roughness(member.intrinsic) if roughness is None else roughness
        shares = self.regime_shares(member) if len(member.taps) > 1 else np.ones((1, 1, 1), np.float32)
        noise = self.noise_variance(member, roughness)
        regressors = self.grid.regressors.columns(not member.intrinsic, member.covariate_blurs)
        return System(Pool(member, shares / roughness), (self.grid.observed / noise)[None], *regressors)

    def noise_variance(self, member: Member, roughness: np.ndarray) -> np.ndarray | float:
        return member.noise_variance * (1 if self.noise_is_known else roughness)

    def prior_roughness(self, intrinsic: bool) -> np.ndarray:
        overall = self.roughness.overall
        if not intrinsic:  # else the smoothest places alone would set a stationary field's mean
            return np.full(self.grid.y.shape, overall, np.float32)
        return np.clip(self.roughness.local, overall / _CONTRAST, overall * _CONTRAST)

    def mean(self, member: Member, tolerance: float) -> Solve[np.ndarray]:
        """The pilot has no stand-in, so its failure is an error."""
        if member is self.pilot:
            return self._solve(self.system(member), tolerance, MAX_ITERATIONS).require()
        return self._solve(self.system(member), tolerance, MEMBER_ITERATIONS)

    def _solve(self, system: System, tolerance: float, limit: int) -> Solve[np.ndarray]:
        return system.solve(system.data_precision * self.grid.y, self.start, self.in_gaps(tolerance), limit)

    def in_gaps(self, tolerance: float) -> float:
        """The solver averages its error over all cells, though only the gaps have any."""
        return tolerance * float(np.sqrt(1 - self.grid.observed.mean()))

    def around(self, amount: np.ndarray, levels: tuple[int, ...], overall: float) -> list[np.ndarray]:
        """`amount` for each observed cell, around every cell, at each level."""
        return local_ratios(amount, self.count, levels, overall)

    def _roughness(self, misfit: np.ndarray) -> Roughness:
        energy = squared_innovations(self.pilot, self.residual)[0] + misfit
        unsure = self._unsure(energy)
        energy /= unsure
        # A few cells' worth of the expected energy, for grids with next to no data.
        overall = float((energy.sum() + 5) / (self.grid.observed.sum() + 5))
        maps = self.around(energy, (_BROAD, _MIDDLE, _FINE, _FINEST), overall)
        broad, _, local, nearest = (each + np.float32(1e-5 * overall) for each in maps)
        return Roughness(overall, broad, local * unsure, nearest * unsure)

    def _unsure(self, energy: np.ndarray) -> np.ndarray:
        """A filled covariate lacks its detail, which stays in the residual: 1 + slope · Σ β² · lacking."""
        pairs = zip(self.coefficients, self.grid.regressors.covariates, strict=False)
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
        centre_taps = np.array(member.taps, np.float32)[..., 0].mean(1)
        errors = (
            squared_innovations(member, self.residual) / centre_taps[:, None, None] ** 2 * self.grid.observed
        )
        floor = 1e-6 * errors.mean() + 1e-30
        nearby = np.log([self.around(e, (_MIDDLE, _FINE), e.mean())[-1] + floor for e in errors])
        shares = np.exp(_REGIME_SHARPNESS * (nearby.min(0) - nearby))
        shares *= self.grid.observed / shares.sum(0)
        return np.array([self.around(s, (5, 3, _FINEST), 1 / len(shares))[-1] for s in shares])
