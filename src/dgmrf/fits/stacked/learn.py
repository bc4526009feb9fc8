"""From observed cells to a model: learn the members, then weigh and calibrate them on hold-outs."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from dgmrf.core.thinning import evenly
from dgmrf.fits.stacked.effort import EFFORTS, RECIPES, Effort, Recipe
from dgmrf.fits.stacked.hold_outs import Fold, tuned
from dgmrf.fits.stacked.members import regressed_member, variogram_member
from dgmrf.kernels.threads import Job, run_all, thread_map
from dgmrf.methods.stacked.variogram import fit_variogram
from dgmrf.model.grid import Grid
from dgmrf.model.local_scale import Conditioning
from dgmrf.model.parameters import Member, StackedModel, Variogram
from dgmrf.model.predictive_sd import USUAL

_ORDINARY_CELLS = 250_000


def learn(
    grids: list[Grid],
    scale: float,
    noise: float | None,
    effort: Effort,
    seed: int,
    progress: Callable[[float], None],
) -> tuple[StackedModel, list[Conditioning]]:
    """One model for all the grids, which share a `scale`, and each grid's pilot fill under it."""
    known, recipes = noise is not None, [RECIPES[name] for name in effort.members]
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

    condition = partial(Conditioning, pilot=pilot, noise_is_known=known, local=effort.local_scale)
    pilots = [Job(condition, grid) for grid in grids]
    members = [Job[Member | None](lambda: pilot), *(Job(regressed, recipe) for recipe in recipes)]
    folds = [Job(Fold.of, a, b(), variogram, condition) for a, b in zip(wholes, reduced, strict=True)]
    trials = [[Job(errors_of, member, fold) for fold in folds] for member in members]
    run_all(*pilots, *folds[:-1], *members, *folds[-1:], *chain(*trials))

    learned = {k: found for k, member in enumerate(members) if (found := member())}
    usual = np.array([1.0, *(recipe.usual_weight for recipe in recipes)])[list(learned)]
    model = StackedModel(
        scale=scale,
        noise=scale * variogram.nugget**0.5 if noise is None else noise,
        noise_is_known=known,
        variogram=variogram,
        members=list(learned.values()),
        weights=(usual / usual.sum()).tolist(),
        calibration=USUAL.tolist(),
        local_scale=effort.local_scale,
    )
    if folds:
        errors = np.column_stack([np.concatenate([trial() for trial in trials[k]]) for k in learned])
        model = tuned(model, [job() for job in folds], errors, grids, effort)
    return model, [job() for job in pilots]


def neutral_model(noise: float | None) -> StackedModel:
    """For a slice with nothing to learn from: a field as rough as Brownian motion."""
    variogram = Variogram(sill=0.1, exponent=1, rounding=0, nugget=0, stretch=1, shear=0)
    member = variogram_member(variogram, EFFORTS["fast"].pilot_size, False)
    return StackedModel(1.0, noise or 0.0, False, variogram, [member], [1.0], USUAL.tolist())


def pilot_of(grid: Grid, local: bool = True) -> Conditioning:
    """The quickest fill there is."""
    size = EFFORTS["fast"].pilot_size
    return Conditioning(grid, variogram_member(_variogram([grid], None, size), size, False), False, local)


def _fold_count(grids: list[Grid], effort: Effort) -> int:
    cells = sum(grid.y.size for grid in grids)
    fewer = 2 * round(
        effort.hold_outs * min(1, _ORDINARY_CELLS / cells) / 2
    )  # an even number, for two threads
    return effort.hold_outs and max(len(grids), min(effort.hold_outs, max(fewer, 2)))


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
