"""From observed cells to the stacked method's parameters: a variogram, the members, and their weights."""

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from dgmrf.core.settings import EFFORTS, Effort, Progress, Settings
from dgmrf.core.thinning import evenly
from dgmrf.kernels.threads import Job, run_all, thread_map
from dgmrf.methods.contract import Learned
from dgmrf.methods.stacked.grid import Grid
from dgmrf.methods.stacked.members import RECIPES, Recipe, regressed_member, variogram_member
from dgmrf.methods.stacked.parameters import Member, StackedParameters
from dgmrf.methods.stacked.pilot import Pilot
from dgmrf.methods.stacked.stacking import HoldOutFill, HoldOuts
from dgmrf.methods.stacked.variogram import Variogram, fit_variogram

# Where no source is given, a tuned number here was set by judgement.

_ORDINARY_CELLS = 250_000  # a larger grid gives as many errors from fewer folds
_FOLDS_AT_ONCE = 2  # so their number is kept even
_COVARIATE_ROUNDS = 2  # their coefficients and the variogram of what they leave depend on each other
_LEAST_CELLS_FOR_A_PLANE = 30  # ten for each of its coefficients
_MOST_CELLS_FOR_A_PLANE = 10_000


class _Contest(NamedTuple):
    """The members that could be learned, and how they did."""

    members: list[Member]
    usual_weights: np.ndarray
    hold_outs: HoldOuts | None
    pilots: list[Pilot]  # of the whole grids


def fit_stacked(
    grids: list[Grid], noise: float | None, settings: Settings, progress: Progress
) -> Learned[StackedParameters, Pilot]:
    """Learn one set of parameters from grids that share a scale. `noise` is the stated sd, if any."""
    effort = settings.effort
    scale = grids[0].units.spread
    nugget = None if noise is None else (noise / scale) ** 2

    # The hold-outs are drawn beside the variogram, which keeps only one thread busy.
    variogram = Job(_variogram, grids, nugget, effort.pilot_size)
    whole_grids = [grids[fold % len(grids)] for fold in range(_fold_count(grids, effort))]
    reduced_grids = [
        Job(grid.holding_out, np.random.default_rng([settings.seed, fold]))
        for fold, grid in enumerate(whole_grids)
    ]
    run_all(variogram, *reduced_grids)

    pairs = [(whole, reduced()) for whole, reduced in zip(whole_grids, reduced_grids, strict=True)]
    contest = _contest(grids, pairs, variogram(), noise is not None, effort, progress)
    parameters = StackedParameters(
        scale=scale,
        noise=scale * variogram().nugget ** 0.5 if noise is None else noise,
        noise_is_known=noise is not None,
        variogram=variogram(),
        members=contest.members,
        weights=contest.usual_weights.tolist(),
        local_scale=effort.local_scale,
    )
    if contest.hold_outs is None:
        return Learned(parameters, parameters.noise, work=contest.pilots[0])
    weights = contest.usual_weights
    if effort.stacking:
        weights = contest.hold_outs.best_weights(weights)
    held_out = contest.hold_outs.of_the_mix(weights, scale)
    return Learned(_weighted(parameters, weights), parameters.noise, held_out, contest.pilots[0])


def quick_pilot(grid: Grid, local_scale: bool = True) -> Pilot:
    """Return the quickest fill there is: under the variogram's member alone."""
    size = EFFORTS["fast"].pilot_size
    member = variogram_member(_variogram([grid], None, size), size, noise_is_known=False)
    return Pilot(grid, member, noise_is_known=False, local_scale=local_scale)


def _contest(
    grids: list[Grid],
    whole_and_reduced: list[tuple[Grid, Grid]],
    variogram: Variogram,
    noise_is_known: bool,
    effort: Effort,
    progress: Progress,
) -> _Contest:
    """Learn the members, and have each fill every fold. Each step is a job that waits for those it needs."""
    recipes = [RECIPES[name] for name in effort.members]
    first_member = variogram_member(variogram, effort.pilot_size, noise_is_known)
    pilot_of = partial(
        Pilot, member=first_member, noise_is_known=noise_is_known, local_scale=effort.local_scale
    )

    def regressed(recipe: Recipe) -> Member | None:
        return regressed_member(recipe, [pilot() for pilot in pilots], variogram.nugget)

    def errors_of(member_job: Job[Member | None], fold: Job[HoldOutFill]) -> np.ndarray:
        member = member_job()
        errors = np.empty(0) if member is None else fold().errors(member)
        progress(1 / (len(members) * len(folds)))
        return errors

    pilots = [Job(pilot_of, grid) for grid in grids]
    members = [Job[Member | None](lambda: first_member), *(Job(regressed, recipe) for recipe in recipes)]
    folds = [Job(HoldOutFill.of, whole, reduced, variogram, pilot_of) for whole, reduced in whole_and_reduced]
    trials = [[Job(errors_of, member, fold) for fold in folds] for member in members]
    # One fold is kept back, so that no thread is idle while the last member is regressed.
    run_all(*pilots, *folds[:-1], *members, *folds[-1:], *chain(*trials))

    learned = {index: member for index, job in enumerate(members) if (member := job())}
    usual_weights = np.array([1.0, *(recipe.usual_weight for recipe in recipes)])[list(learned)]
    hold_outs = None
    if folds:
        errors = [np.concatenate([trial() for trial in trials[index]]) for index in learned]
        hold_outs = HoldOuts([fold() for fold in folds], np.column_stack(errors), grids)
    finished_pilots = [pilot() for pilot in pilots]
    return _Contest(list(learned.values()), usual_weights / usual_weights.sum(), hold_outs, finished_pilots)


def _weighted(parameters: StackedParameters, weights: np.ndarray) -> StackedParameters:
    """Without the members that have no weight. The pilot always stays."""
    kept = [index for index, weight in enumerate(weights) if index == 0 or weight > 0]
    members = [parameters.members[index] for index in kept]
    return replace(parameters, members=members, weights=weights[kept].tolist())


def _fold_count(grids: list[Grid], effort: Effort) -> int:
    if effort.hold_outs == 0:
        return 0
    cells = sum(grid.y.size for grid in grids)
    wanted = effort.hold_outs * min(1, _ORDINARY_CELLS / cells)
    even = _FOLDS_AT_ONCE * max(round(wanted / _FOLDS_AT_ONCE), 1)
    return max(len(grids), min(effort.hold_outs, even))


def _variogram(grids: list[Grid], nugget: float | None, pilot_size: int) -> Variogram:
    """Of what a plane and the covariates leave of the data."""
    noise_is_known = nugget is not None
    variogram = fit_variogram([_without_plane(grid) for grid in grids], nugget)
    if not any(grid.regressors.covariates for grid in grids):
        return variogram
    for _ in range(_COVARIATE_ROUNDS):
        member = variogram_member(variogram, pilot_size, noise_is_known)
        pilots = thread_map(partial(Pilot, member=member, noise_is_known=noise_is_known), grids)
        residuals = [np.where(pilot.grid.observed, pilot.detrended_data, np.nan) for pilot in pilots]
        variogram = fit_variogram(residuals, nugget)
    return variogram


def _without_plane(grid: Grid) -> np.ndarray:
    """The data, with NaN gaps, less their least-squares slopes if there are cells to spare for those."""
    field = np.where(grid.observed, grid.y, np.nan)
    cells = evenly(np.flatnonzero(grid.observed), _MOST_CELLS_FOR_A_PLANE)
    if len(cells) < _LEAST_CELLS_FOR_A_PLANE:
        return field
    places = np.unravel_index(cells, field.shape)
    ramps = grid.regressors.slopes
    design = np.stack([np.ones(len(cells)), *(ramp[places] for ramp in ramps)], axis=1)
    coefficients, *_ = np.linalg.lstsq(design, field[places])
    for ramp, slope in zip(ramps, coefficients[1:], strict=True):
        field -= slope * ramp
    return field
