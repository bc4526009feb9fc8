"""The fill of one tile, over the coarse fill where that counts."""

from dataclasses import replace

import numpy as np

from dgmrf.core.data import Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.pipeline.accounts import Outcome
from dgmrf.pipeline.piece import fill_as_it_allows
from dgmrf.pipeline.plan import Plan
from dgmrf.pipeline.tiling.block_means import upsample
from dgmrf.pipeline.tiling.coarse_fill import CoarseFill
from dgmrf.pipeline.tiling.fine_detail import DetailLender


def fill_tile(tile: Raster, plan: Plan, coarse: CoarseFill | None, kept: Window) -> Outcome:
    """Fill a tile with its halo, and return the part that is `kept`. Its other slices only lend."""
    precision = tile.values.dtype
    tile = tile.in_float64()
    outcome = fill_as_it_allows(tile, plan)
    if coarse is not None:
        _merge_coarse_fill(outcome.prediction, tile, plan, coarse, kept.slices)

    prediction = outcome.prediction.cut(kept)
    slices = zip(
        outcome.accounts[kept.slices], tile.observed[kept], tile.gaps[kept], prediction.sd, strict=True
    )
    accounts = [account.counted(*cells) for account, *cells in slices]
    return Outcome(prediction.map(lambda array: array.astype(precision)), accounts)


def _merge_coarse_fill(
    prediction: Prediction, tile: Raster, plan: Plan, coarse: CoarseFill, own: slice
) -> None:
    """A slice that has no data in this tile is wholly the coarse fill's."""
    gaps = tile.gaps
    is_empty = ~tile.has_data
    coarse = replace(coarse, weights=np.where(is_empty[:, None, None], 1, coarse.weights))
    far = [index for index in range(len(gaps))[own] if coarse.weights[index].any() and gaps[index].any()]

    for index in far:
        if is_empty[index]:
            np.copyto(prediction.mean[index], 0, where=gaps[index])
            np.copyto(prediction.sd[index], 0, where=gaps[index])
            prediction.deviations[:, index] = _textures(tile.pick([index]), plan, coarse, index) * gaps[index]

    other_slices = [] if plan.options.independent else _slices_as_lenders(prediction, tile, far)
    for index in far:
        coarse.merge_into(prediction, index, gaps[index], other_slices + _covariates_as_lenders(tile, index))


def _slices_as_lenders(prediction: Prediction, tile: Raster, borrowers: list[int]) -> list[DetailLender]:
    lenders = []
    for index, observed in enumerate(tile.observed):
        if observed.any() and any(borrower != index for borrower in borrowers):
            plane = np.where(tile.domain[index], prediction.mean[index], np.nan)
            lenders.append(DetailLender.of(index, plane, observed))
    return lenders


def _covariates_as_lenders(tile: Raster, index: int) -> list[DetailLender]:
    one_slice = tile.pick([index])
    lenders = []
    for position, covariate in enumerate(one_slice.covariates, start=1):
        (plane,) = covariate.on_slices_of(one_slice)
        lenders.append(DetailLender.of(position * len(tile.values) + index, plane, ~np.isnan(plane)))
    return lenders


def _textures(empty_slice: Raster, plan: Plan, coarse: CoarseFill, index: int) -> np.ndarray | float:
    """Draws about zero for a slice with no data here, from a fill in which the coarse one holds the rim."""
    if plan.options.samples == 0 or not coarse.has_filled(index):
        return 0.0
    rim = upsample(coarse.prediction.mean[index], empty_slice.shape)[None]
    rim[:, 1:-1, 1:-1] = np.nan
    held = replace(empty_slice, values=rim, domain=np.ones(rim.shape, bool), covariates=(), censoring=None)
    return fill_as_it_allows(held, plan).prediction.deviations[:, 0]
