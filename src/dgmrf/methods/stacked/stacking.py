"""Weigh the members on observed cells that are hidden in the shape of the gaps.

The filters have seen those cells, but have too few taps to remember them. Nothing else has. The errors of
the mix go on to calibrate the sd.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from dgmrf.core.prediction import Terms
from dgmrf.core.thinning import evenly
from dgmrf.methods.stacked.grid import Grid
from dgmrf.methods.stacked.parameters import Member
from dgmrf.methods.stacked.pilot import HOLD_OUT_TOLERANCE, Pilot
from dgmrf.methods.stacked.terms import sd_terms
from dgmrf.methods.stacked.variogram import Variogram
from dgmrf.uncertainty.calibration import HeldOutErrors
from dgmrf.uncertainty.hold_outs import as_deep_as

_SCORED_A_FOLD = 8000
_LEAST_WEIGHT = 0.04  # a member with less is not worth its solve
_SMOOTHING = 0.01  # of the absolute error near zero, as a squared share of its mean

# These were set by judgement, with an eye on the benchmark cases and the gap shapes.
# Without the two for luck, wide gaps have a better CRPS on average, but less coverage and worse failures.
# The weights are pulled to the usual ones: always a little, and more with few cells and with much luck.
_PULL = 0.02
_PULL_OF_FEW_CELLS = 30
_PULL_OF_LUCK = 20
_FAR = 4  # cells from the data; what lies further is unseen
_UNSEEN_WIDENING = 0.2  # of the sd, if all of the domain is unseen,
_AMPLE_CELLS = 20_000  # and half of that with so many cells observed
_MOST_LUCK_WIDENING = 0.3


@dataclass(frozen=True)
class HoldOutFill:
    """One grid with more gaps than it has, and the hidden cells that are scored."""

    pilot: Pilot
    cells: np.ndarray  # flat indices
    truth: np.ndarray
    terms: Terms

    @classmethod
    def of(
        cls, whole: Grid, reduced: Grid, variogram: Variogram, pilot_of: Callable[[Grid], Pilot]
    ) -> "HoldOutFill":
        """Run the pilot on the `reduced` grid, and choose cells to score."""
        pilot = pilot_of(reduced)
        cells = evenly(np.flatnonzero(whole.observed & ~reduced.observed), _SCORED_A_FOLD)
        return cls(pilot, cells, whole.y.ravel()[cells], sd_terms(pilot, variogram, cells))

    def errors(self, member: Member) -> np.ndarray:
        """Return a member's errors at those cells, which are NaN if its solve failed."""
        solve = self.pilot.solve(member, HOLD_OUT_TOLERANCE)
        if not solve.converged:
            return np.full(len(self.cells), np.nan)
        return solve.x.ravel()[self.cells] - self.truth


class HoldOuts:
    """The errors of all members in all folds, (cells, members), resampled to be like the real gaps."""

    def __init__(self, folds: list[HoldOutFill], errors: np.ndarray, grids: list[Grid]) -> None:
        real_depth = np.concatenate([grid.depth[grid.gaps] for grid in grids])
        depth = np.concatenate([fold.pilot.grid.depth.ravel()[fold.cells] for fold in folds])
        alike = as_deep_as(depth, real_depth)
        self.errors = errors[alike]
        self.depth = depth[alike]
        self.terms = Terms.join([fold.terms for fold in folds]).at(alike)
        self.truth = np.concatenate([_in_own_units(fold) for fold in folds])[alike]
        self.observed = sum(int(grid.observed.sum()) for grid in grids)

        # The data hold few independent patches as wide as a wide gap, so its hold-outs are mostly luck.
        seen_area = sum(int((grid.domain & (grid.depth <= _FAR)).sum()) for grid in grids)
        mean_depth = real_depth.sum() / max(len(real_depth), 1)
        self.luck = float(mean_depth / np.sqrt(seen_area))
        self.unseen_share = float(np.sum(real_depth > _FAR) / (self.observed + len(real_depth)))

    def best_weights(self, usual: np.ndarray) -> np.ndarray:
        """Return the members' weights."""
        pull = _PULL + _PULL_OF_FEW_CELLS / self.observed + _PULL_OF_LUCK * self.luck**2
        return stacking_weights(self.errors, usual, pull)

    def of_the_mix(self, weights: np.ndarray, scale: float) -> HeldOutErrors:
        """Return the errors of the weighted mean, in the data's units, of which `scale` make one of ours."""
        # A small sample of a wide area understates how rough the rest may be, and hold-outs cannot show it.
        for_the_unseen = 1 + _UNSEEN_WIDENING * self.unseen_share / (1 + self.observed / _AMPLE_CELLS)
        for_luck = 1 + min(self.luck, _MOST_LUCK_WIDENING)
        return HeldOutErrors(
            truth=self.truth,
            errors=scale * (np.nan_to_num(self.errors) @ weights),
            terms=self.terms.scaled(scale),
            distance=self.depth,
            observed=self.observed,
            widening=for_the_unseen * for_luck,
        )


def _in_own_units(fold: HoldOutFill) -> np.ndarray:
    units = fold.pilot.grid.units
    return units.centre + units.spread * fold.truth


def stacking_weights(errors: np.ndarray, usual: np.ndarray, pull: float) -> np.ndarray:
    """Return convex weights of least absolute error, drawn towards the usual ones.

    A failed member gets none.
    """
    is_sound = np.isfinite(errors).all(axis=0)
    start = usual[is_sound] / usual[is_sound].sum()
    errors = errors[:, is_sound]
    errors = errors / (np.abs(errors @ start).mean() or 1)

    def loss_and_gradient(weights: np.ndarray) -> tuple[float, np.ndarray]:
        error = errors @ weights
        size = np.sqrt(error**2 + _SMOOTHING)
        loss = size.mean() + pull * np.square(weights - start).sum()
        gradient = errors.T @ (error / size) / len(size) + 2 * pull * (weights - start)
        return loss, gradient

    best = optimize.minimize(
        loss_and_gradient,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
    )
    weights = np.zeros(len(usual))
    weights[is_sound] = best.x if best.success else start
    weights[weights < _LEAST_WEIGHT] = 0
    return weights / weights.sum()
