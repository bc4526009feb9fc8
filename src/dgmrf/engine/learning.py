"""From observed cells to a model: learn the members, then weigh and calibrate them on hold-outs."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dgmrf.engine.conditioning import Conditioning
from dgmrf.engine.grid import Grid, evenly
from dgmrf.engine.hold_outs import Fold, held_out, tried_on
from dgmrf.engine.members import Recipe, regressed_member, variogram_member
from dgmrf.engine.model import SliceModel, Variogram
from dgmrf.engine.scene import Progress
from dgmrf.engine.spread import USUAL
from dgmrf.engine.variogram import fit_variogram
from dgmrf.kernels.threads import in_one_round, thread_map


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
    variogram = _variogram(grids, None if noise is None else (noise / scale) ** 2, effort.pilot_size)
    pilot = variogram_member(variogram, effort.pilot_size, known)

    # Whatever can run side by side shares a round, so that the threads finish together.
    wholes = [grids[index % len(grids)] for index in range(_fold_count(grids, effort))]
    pilots, reduced = in_one_round(
        [partial(Conditioning, grid, pilot, known) for grid in grids],
        [partial(held_out, grid, pilot, known, (seed, index)) for index, grid in enumerate(wholes)],
    )
    progress(0.15)
    regressed, folds = in_one_round(
        [partial(regressed_member, recipe, pilots, variogram.nugget) for recipe in effort.recipes],
        [partial(Fold.of, *pair, variogram) for pair in zip(wholes, reduced, strict=True)],
    )
    progress(0.15)
    learned = [(m, weight) for m, weight in zip(regressed, effort.recipes.values(), strict=True) if m]
    usual = np.array([1.0, *(weight for _, weight in learned)])
    model = SliceModel(
        scale=scale,
        noise=scale * variogram.nugget**0.5 if noise is None else noise,
        noise_is_known=known,
        variogram=variogram,
        members=[pilot, *(member for member, _ in learned)],
        weights=(usual / usual.sum()).tolist(),
        calibration=USUAL.tolist(),
    )
    return tried_on(folds, model, grids, lambda share: progress(0.7 * share)), pilots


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
