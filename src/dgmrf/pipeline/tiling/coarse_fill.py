"""The fill of a large raster's coarse grid, which shows a tile the surroundings that it cannot see."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Window
from dgmrf.core.prediction import Prediction
from dgmrf.peers import nearest
from dgmrf.pipeline.tiling.block_means import LINEAR, block_means, broad_part, upsample
from dgmrf.pipeline.tiling.fine_detail import DetailLender, Relations
from dgmrf.pipeline.tiling.partition import smoothstep

# Where no source is given, a tuned number here was set by judgement.

_LEAST_WEIGHT = 1e-9  # less is the rounding of the spline
_ROUGHNESS_BLUR = 2  # blocks


@dataclass(frozen=True)
class CoarseFill:
    """Of the whole coarse grid, or of its part under one tile."""

    prediction: Prediction
    weights: np.ndarray  # how much it counts in each block
    relations: Relations

    def under(self, rows: slice, columns: slice) -> "CoarseFill":
        """Return the part that covers these blocks."""
        window = Window(rows=rows, columns=columns)
        return replace(self, prediction=self.prediction.cut(window), weights=self.weights[window])

    def has_filled(self, index: int) -> bool:
        """Return whether it says anything of a slice."""
        return not np.isnan(self.prediction.mean[index]).all()

    def merge_into(self, tile: Prediction, index: int, gaps: np.ndarray, lenders: list[DetailLender]) -> None:
        """Far from data, give one slice of a tile the coarse fill, with the detail that others can lend."""
        shape = gaps.shape
        weight = np.where(gaps, upsample(self.weights[index], shape, LINEAR), 0)
        is_far = weight > _LEAST_WEIGHT
        if not is_far.any():
            return
        weight = smoothstep(weight).clip(0, 1)
        coarse = self.prediction
        lent = self.relations.lent(index, lenders, shape)

        coarse_mean = upsample(coarse.mean[index].astype(float), shape) + lent.mean
        coarse_variance = upsample(coarse.sd[index].astype(float) ** 2 + lent.variance_left, shape, LINEAR)
        mean = tile.mean[index] + weight * (coarse_mean - tile.mean[index])
        sd = np.sqrt((1 - weight) * tile.sd[index] ** 2 + weight * coarse_variance)
        np.copyto(tile.mean[index], mean, where=is_far)
        np.copyto(tile.sd[index], sd, where=is_far)
        for own, of_blocks in zip(tile.deviations[:, index], coarse.deviations[:, index], strict=True):
            coarse_draw = upsample(of_blocks.astype(float), shape)
            np.copyto(own, _mixed_draw(own, coarse_draw, weight, gaps, lent.variance_left), where=is_far)


def _mixed_draw(
    own: np.ndarray, coarse: np.ndarray, weight: np.ndarray, gaps: np.ndarray, detail_variance: np.ndarray
) -> np.ndarray:
    """The tile's own detail, on a mix of its broad part and the coarse draw."""
    broad = broad_part(own)
    detail = own - broad
    # A tile with little data cannot tell how rough the field is, so the raster's usual detail counts.
    own_variance = ndimage.gaussian_filter(
        nearest(block_means(np.where(gaps, detail**2, np.nan))), _ROUGHNESS_BLUR
    )
    gain = detail_variance / np.where(own_variance > 0, own_variance, np.inf)
    detail *= np.sqrt(1 - weight + weight * upsample(gain, gaps.shape, LINEAR))
    # The two draws are independent, so their variances mix as those of the sd do.
    return detail + np.sqrt(1 - weight) * broad + np.sqrt(weight) * coarse
