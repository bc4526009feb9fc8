"""From observed cells to a model: learn the members, then weigh and calibrate them on hold-outs."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import optimize

from dgmrf.engine.conditioning import HOLD_OUT_TOLERANCE, Conditioning
from dgmrf.engine.grid import Grid, evenly
from dgmrf.engine.members import Recipe, regressed_member, variogram_member
from dgmrf.engine.model import SliceModel, Variogram
from dgmrf.engine.scene import Progress
from dgmrf.engine.spread import USUAL, Terms, calibrate, spread_terms
from dgmrf.engine.variogram import fit_variogram
from dgmrf.kernels.threads import thread_map

_SCORED_A_FOLD = 8000
_PULL_TO_USUAL_WEIGHTS = 0.02
_LEAST_WEIGHT = 0.04
_FAR = 4  # cells from the data


@dataclass(frozen=True)
class Effort:
    pilot_size: int
    recipes: dict[Recipe, float]  # with each one's usual weight, where the variogram's member has 1
    folds: int  # on a grid of up to `_ORDINARY_CELLS`; larger ones need fewer
    neighbours: int  # the most other slices to borrow from


_BALANCED = {
    Recipe(7, covariate_blurs=(1.2, 4)): 1,
    Recipe(5, regimes=4, covariate_blurs=(2,)): 0.6,
    Recipe(3, covariate_blurs=(8,)): 0.4,
    Recipe(5, intrinsic=False): 0,
}
_BEST = {**_BALANCED, Recipe(9): 0.4, Recipe(7, regimes=4): 0.6, Recipe(7, intrinsic=False): 0}
EFFORTS = {
    "fast": Effort(5, {Recipe(5, covariate_blurs=(2,)): 0.6}, 2, 12),
    "balanced": Effort(7, _BALANCED, 6, 24),
    "best": Effort(7, _BEST, 12, 32),
}
_ORDINARY_CELLS = 250_000


@dataclass(frozen=True)
class _Fold:
    errors: np.ndarray  # (cells, members); NaN for a member whose solve failed
    terms: Terms
    depth: np.ndarray


def learn(
    grids: list[Grid], scale: float, noise: float | None, effort: Effort, seed: int, progress: Progress
) -> tuple[SliceModel, list[Conditioning]]:
    """One model for all the grids, which share a `scale`, and each grid's pilot fill under it."""
    known = noise is not None
    variogram, pilots = _variogram_and_pilots(grids, None if noise is None else (noise / scale) ** 2, effort)
    regressed = thread_map(lambda recipe: regressed_member(recipe, pilots, variogram.nugget), effort.recipes)
    learned = [(m, weight) for m, weight in zip(regressed, effort.recipes.values(), strict=True) if m]
    members = [pilots[0].pilot, *(member for member, _ in learned)]
    usual = np.array([1.0, *(weight for _, weight in learned)])
    progress(0.1)

    model = SliceModel(
        scale=scale,
        noise=scale * variogram.nugget**0.5 if noise is None else noise,
        noise_is_known=known,
        variogram=variogram,
        members=members,
        weights=(usual / usual.sum()).tolist(),
        calibration=USUAL.tolist(),
    )
    if effort.folds:
        model = _tried_on_hold_outs(model, grids, effort.folds, seed, lambda share: progress(0.9 * share))
    return model, pilots


def _tried_on_hold_outs(
    model: SliceModel, grids: list[Grid], most_folds: int, seed: int, progress: Progress
) -> SliceModel:
    cells = sum(grid.y.size for grid in grids)
    count = max(len(grids), 2, 2 * round(most_folds * min(1, _ORDINARY_CELLS / cells) / 2))

    def run_fold(index: int) -> _Fold:
        grid = grids[index % len(grids)]
        fold = _hold_out(grid, model, np.random.default_rng([seed, index]))
        progress(1 / count)
        return fold

    folds = thread_map(run_fold, range(count))
    errors, terms = np.concatenate([f.errors for f in folds]), Terms.join([f.terms for f in folds])
    real_depth = np.concatenate([grid.depth[grid.domain & ~grid.observed] for grid in grids])
    alike = _as_deep(np.concatenate([fold.depth for fold in folds]), real_depth)
    errors, terms = errors[alike], terms.at(alike)
    observed = sum(int(grid.observed.sum()) for grid in grids)
    weights = stacking_weights(errors, np.array(model.weights), _PULL_TO_USUAL_WEIGHTS + 30 / observed)
    error = np.nan_to_num(errors) @ weights
    calibration = calibrate(terms, error, observed, np.sum(real_depth > _FAR) / (observed + len(real_depth)))
    kept = [0, *np.flatnonzero(weights[1:]) + 1]
    return replace(
        model,
        members=[model.members[index] for index in kept],
        weights=weights[kept].tolist(),
        calibration=calibration.tolist(),
        expected_mae=float(model.scale * np.abs(error).mean()),
        mae_per_sd=float(np.abs(error).mean() / terms.sd(calibration).mean()),
    )


def _variogram_and_pilots(
    grids: list[Grid], nugget: float | None, effort: Effort
) -> tuple[Variogram, list[Conditioning]]:
    known, fields = nugget is not None, [without_plane(grid) for grid in grids]
    # The covariates' coefficients and the variogram of what they leave depend on each other.
    for _ in range(3 if any(grid.regressors.covariates for grid in grids) else 1):
        variogram = fit_variogram(fields, nugget)
        member = variogram_member(variogram, effort.pilot_size, known)
        pilots = thread_map(partial(Conditioning, pilot=member, noise_is_known=known), grids)
        fields = [np.where(pilot.grid.observed, pilot.detrended, np.nan) for pilot in pilots]
    return variogram, pilots


def without_plane(grid: Grid) -> np.ndarray:
    """The data, with NaN gaps, less their least-squares plane if there are cells to spare for one."""
    cells = np.flatnonzero(grid.observed)
    field = np.where(grid.observed, grid.y, np.nan)
    if len(cells) >= 30:
        at = np.unravel_index(evenly(cells, 10_000), field.shape)
        design = np.stack([np.ones(len(at[0])), *(slope[at] for slope in grid.regressors.slopes)], axis=1)
        for slope, gradient in zip(
            grid.regressors.slopes, np.linalg.lstsq(design, field[at])[0][1:], strict=True
        ):
            field -= gradient * slope
    return field


def _hold_out(grid: Grid, model: SliceModel, rng: np.random.Generator) -> _Fold:
    """The filters have seen the hidden cells, but have too few taps to remember them. Nothing else has."""
    fold = Conditioning(grid.holding_out(rng), model.members[0], model.noise_is_known)
    cells = evenly(np.flatnonzero(grid.observed & ~fold.grid.observed), _SCORED_A_FOLD)
    errors = np.full((len(cells), len(model.members)), np.nan)
    for index, member in enumerate(model.members):
        solve = fold.mean(member, HOLD_OUT_TOLERANCE)
        if solve.converged:
            errors[:, index] = solve.x.ravel()[cells] - grid.y.ravel()[cells]
    return _Fold(errors, spread_terms(fold, model.variogram, cells), fold.grid.depth.ravel()[cells])


def _as_deep(depth: np.ndarray, real_depth: np.ndarray) -> np.ndarray:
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
