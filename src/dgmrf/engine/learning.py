"""From observed cells to a model: learn the members, then weigh and calibrate them on hold-outs."""

from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from dgmrf.engine.conditioning import Conditioning
from dgmrf.engine.grid import Grid
from dgmrf.engine.hold_outs import Fold, tuned
from dgmrf.engine.members import Recipe, regressed_member, variogram_member
from dgmrf.engine.model import Member, SliceModel, Variogram
from dgmrf.engine.scene import Progress
from dgmrf.engine.spread import USUAL
from dgmrf.engine.variogram import fit_variogram
from dgmrf.kernels.threads import Job, run_all, thread_map
from dgmrf.masks import evenly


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


def learn(
    grids: list[Grid], scale: float, noise: float | None, effort: Effort, seed: int, progress: Progress
) -> tuple[SliceModel, list[Conditioning]]:
    """One model for all the grids, which share a `scale`, and each grid's pilot fill under it."""
    known = noise is not None
    wholes = [grids[index % len(grids)] for index in range(_fold_count(grids, effort))]
    reduced = [Job(grid.holding_out, np.random.default_rng([seed, k])) for k, grid in enumerate(wholes)]
    fitted = Job(_variogram, grids, None if noise is None else (noise / scale) ** 2, effort.pilot_size)
    run_all(fitted, *reduced)
    variogram = fitted()
    pilot = variogram_member(variogram, effort.pilot_size, known)

    def regressed(recipe: Recipe) -> Member | None:
        return regressed_member(recipe, [job() for job in pilots], variogram.nugget)

    def errors_of(member: Job[Member | None], fold: Job[Fold]) -> np.ndarray:
        errors = np.empty(0) if (found := member()) is None else fold().errors(found)
        progress(1 / (len(members) * len(folds)))
        return errors

    pilots = [Job(Conditioning, grid, pilot, known) for grid in grids]
    members = [Job[Member | None](lambda: pilot), *(Job(regressed, recipe) for recipe in effort.recipes)]
    folds = [Job(Fold.of, a, b(), variogram, pilot, known) for a, b in zip(wholes, reduced, strict=True)]
    trials = [[Job(errors_of, member, fold) for fold in folds] for member in members]
    run_all(*pilots, *folds[:-1], *members, folds[-1], *chain(*trials))

    learned = {k: found for k, member in enumerate(members) if (found := member())}
    usual = np.array([1.0, *effort.recipes.values()])[list(learned)]
    model = SliceModel(
        scale=scale,
        noise=scale * variogram.nugget**0.5 if noise is None else noise,
        noise_is_known=known,
        variogram=variogram,
        members=list(learned.values()),
        weights=(usual / usual.sum()).tolist(),
        calibration=USUAL.tolist(),
    )
    errors = np.column_stack([np.concatenate([trial() for trial in trials[k]]) for k in learned])
    return tuned(model, [job() for job in folds], errors, grids), [job() for job in pilots]


def pilot_fill(grid: Grid) -> np.ndarray:
    """The quickest fill there is, with no error bars."""
    size = EFFORTS["fast"].pilot_size
    return Conditioning(grid, variogram_member(_variogram([grid], None, size), size, False), False).start[0]


def _fold_count(grids: list[Grid], effort: Effort) -> int:
    cells = sum(grid.y.size for grid in grids)
    return max(len(grids), 2, 2 * round(effort.folds * min(1, _ORDINARY_CELLS / cells) / 2))


def _variogram(grids: list[Grid], nugget: float | None, pilot_size: int) -> Variogram:
    variogram, known = fit_variogram([without_plane(grid) for grid in grids], nugget), nugget is not None
    # The covariates' coefficients and the variogram of what they leave depend on each other.
    for _ in range(2 if any(grid.regressors.covariates for grid in grids) else 0):
        member = variogram_member(variogram, pilot_size, known)
        pilots = thread_map(partial(Conditioning, pilot=member, noise_is_known=known), grids)
        variogram = fit_variogram([np.where(p.grid.observed, p.detrended, np.nan) for p in pilots], nugget)
    return variogram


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
