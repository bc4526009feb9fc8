"""What a large raster's method learns from: a few windows of each slice, passed to it as a stack."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Covariate, Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.kernels.threads import serial_blas, using_threads
from dgmrf.methods.stacked.censoring import with_imputed_piles
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.part import learn
from dgmrf.pipeline.plan import Plan
from dgmrf.pipeline.tiling import partition
from dgmrf.uncertainty.shared_gaps import covariate_is_blind

# Where no source is given, a tuned number here was set by judgement.

WINDOWS = 9  # for each slice; together they have about as many cells as a tile
_LEAST_DATA = 1 / 3  # in a window, of what the fullest has
_AMPLE_GAPS = 1 / 2  # of what the average window has


def choose_windows(
    observed: np.ndarray, gaps: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> list[Window]:
    """Return windows apart from each other, with data enough to learn from and, if possible, gaps to copy.

    `observed` and `gaps` count the cells in each block of a slice of that `shape`.
    """
    sides = [min(partition.WINDOW, length) for length in shape]
    sides_in_blocks = [math.ceil(side / partition.BLOCK) for side in sides]
    data_around = ndimage.uniform_filter(observed, sides_in_blocks, mode="constant")
    gaps_around = ndimage.uniform_filter(gaps, sides_in_blocks, mode="constant")
    has_data = data_around > _LEAST_DATA * data_around.max()
    has_gaps = gaps_around > _AMPLE_GAPS * gaps_around.mean()
    merit = has_data * (1 + has_gaps + rng.uniform(size=observed.shape))

    windows: list[Window] = []
    while merit.any() and len(windows) < WINDOWS:
        centre = np.unravel_index(merit.argmax(), merit.shape)
        spans = []
        taken = []
        for middle, side, blocks, length in zip(centre, sides, sides_in_blocks, shape, strict=True):
            start = int(np.clip(middle * partition.BLOCK - side // 2, 0, length - side))
            spans.append(slice(start, start + side))
            taken.append(slice(max(middle - blocks, 0), middle + blocks))
        rows, columns = spans
        windows.append(Window(rows=rows, columns=columns))
        merit[tuple(taken)] = 0
    return windows


def learn_from_windows(windows: list[Raster], plan: Plan) -> Outcome:
    """Fit and calibrate on windows of one slice.

    The outcome has one account and no cells, so it can be stored.
    """
    with using_threads(plan.options.threads), serial_blas():
        raster = with_imputed_piles(_as_slices(windows).in_float64(), plan.options.seed)
        fitted = learn(plan.method, raster, plan.options).fitted
    nothing = np.empty((0, 0, 0))
    return Outcome(Prediction(nothing, nothing, np.empty((0, 0, 0, 0))), [Account(fitted)])


def _as_slices(windows: list[Raster]) -> Raster:
    """With the noise and the covariates that the slice's tiles will have."""
    first = windows[0]
    covariates = []
    for position, covariate in enumerate(first.covariates):
        if not covariate_is_blind(covariate, first):
            planes = [window.covariates[position].on_slices_of(window) for window in windows]
            covariates.append(Covariate(covariate.name, np.concatenate(planes), blind_for=frozenset()))
    noise = first.noise
    if noise is not None and noise.relative is not None:
        sds = [window.noise.sd(window.shape) for window in windows if window.noise]
        noise = replace(noise, relative=np.concatenate(sds) / noise.level)
    return Raster(
        values=np.concatenate([window.values for window in windows]),
        domain=np.concatenate([window.domain for window in windows]),
        covariates=tuple(covariates),
        noise=noise,
        censoring=first.censoring,
    )
