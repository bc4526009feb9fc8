"""Weigh the members, and calibrate the sd, on observed cells that are hidden in the shape of the gaps.

The filters have seen those cells, but have too few taps to remember them. Nothing else has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from dgmrf.core.thinning import evenly
from dgmrf.fits.stacked.effort import Effort
from dgmrf.model.grid import Grid
from dgmrf.model.local_scale import HOLD_OUT_TOLERANCE, Conditioning
from dgmrf.model.parameters import Member, StackedModel, Variogram
from dgmrf.model.predictive_sd import Terms, calibrate, spread_terms, tails_of
from dgmrf.model.warp import quantile
from dgmrf.scores import reliability

_SCORED_A_FOLD = 8000
_PULL_TO_USUAL_WEIGHTS = 0.02
_LEAST_WEIGHT = 0.04
_FAR = 4  # cells from the data


@dataclass(frozen=True)
class Fold:
    conditioning: Conditioning
    cells: np.ndarray  # the hidden ones that are scored, as flat indices
    truth: np.ndarray
    terms: Terms

    @classmethod
    def of(
        cls, whole: Grid, reduced: Grid, variogram: Variogram, condition: Callable[[Grid], Conditioning]
    ) -> "Fold":
        conditioning = condition(reduced)
        cells = evenly(np.flatnonzero(whole.observed & ~reduced.observed), _SCORED_A_FOLD)
        terms = spread_terms(conditioning, variogram, cells)
        return cls(conditioning, cells, whole.y.ravel()[cells], terms)

    def errors(self, member: Member) -> np.ndarray:
        """NaN if the solve failed."""
        solve = self.conditioning.mean(member, HOLD_OUT_TOLERANCE)
        return solve.x.ravel()[self.cells] - (self.truth if solve.converged else np.nan)


def tuned(
    model: StackedModel, folds: list[Fold], errors: np.ndarray, grids: list[Grid], effort: Effort
) -> StackedModel:
    """With the weights and calibration that suit the real gaps of `grids`. `errors` is (cells, members)."""
    real_depth = np.concatenate([grid.depth[grid.domain & ~grid.observed] for grid in grids])
    depth = np.concatenate([fold.conditioning.grid.depth.ravel()[fold.cells] for fold in folds])
    alike = as_deep(depth, real_depth)
    errors, terms = errors[alike], Terms.join([fold.terms for fold in folds]).at(alike)
    observed = sum(int(grid.observed.sum()) for grid in grids)
    weights, calibration = np.array(model.weights), np.array(model.calibration)
    # The data hold few independent patches as wide as a wide gap, so its hold-outs are mostly luck.
    seen_area = sum(int((grid.domain & (grid.depth <= _FAR)).sum()) for grid in grids)
    luck = float(real_depth.sum() / max(len(real_depth), 1) / np.sqrt(seen_area))
    if effort.stacking:
        weights = stacking_weights(errors, weights, _PULL_TO_USUAL_WEIGHTS + 30 / observed + 20 * luck**2)
    error = np.nan_to_num(errors) @ weights
    if effort.calibration:
        unseen = np.sum(real_depth > _FAR) / (observed + len(real_depth))
        calibration = calibrate(terms, error, observed, unseen)
        calibration[0] += np.log1p(min(luck, 0.3))
    sd = terms.sd(calibration)
    tails = tails_of(error / sd) if effort.calibration else 0.0
    kept = [0, *np.flatnonzero(weights[1:]) + 1]
    return replace(
        model,
        members=[model.members[index] for index in kept],
        weights=weights[kept].tolist(),
        calibration=calibration.tolist(),
        expected_mae=float(model.scale * np.abs(error).mean()),
        mae_per_sd=float(np.abs(error).mean() / sd.mean()),
        tails=tails,
        checks=reliability(error, partial(quantile, 0 * sd, sd, warp=None, tails=tails), depth[alike]),
    )


def as_deep(depth: np.ndarray, real_depth: np.ndarray) -> np.ndarray:
    """Resample the hidden cells to lie as far from data as the real gaps do: hiding more makes gaps wider."""
    if len(real_depth) == 0:
        return np.arange(len(depth))
    octave = np.log2(depth).astype(int)
    real = np.bincount(np.log2(real_depth).astype(int).clip(max=octave.max()), minlength=octave.max() + 1)
    weights = (real[octave] / len(real_depth) * len(depth) / np.bincount(octave)[octave]).clip(0.2, 4)
    return np.searchsorted(weights.cumsum(), (np.arange(len(depth)) + 0.5) * weights.mean())


def stacking_weights(errors: np.ndarray, usual: np.ndarray, pull: float) -> np.ndarray:
    """Convex weights of least absolute error, drawn towards the usual ones. A failed member gets none."""
    sound = np.isfinite(errors).all(0)
    start, weights = usual[sound] / usual[sound].sum(), np.zeros(len(usual))
    errors = errors[:, sound] / (np.abs(errors[:, sound] @ start).mean() or 1)

    def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
        error = errors @ w
        size = np.sqrt(error**2 + 0.01)
        gradient = errors.T @ (error / size) / len(size) + 2 * pull * (w - start)
        return size.mean() + pull * np.square(w - start).sum(), gradient

    convex = {"bounds": [(0, 1)] * len(start), "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    best = optimize.minimize(loss, start, jac=True, method="SLSQP", **convex)
    weights[sound] = best.x if best.success else start
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()
