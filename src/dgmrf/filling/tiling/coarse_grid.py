"""The coarse grid of a large raster, which carries a gap's surroundings to tiles that cannot see them."""

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import ndimage

from dgmrf.core.thinning import evenly
from dgmrf.filling.likeness import moments
from dgmrf.filling.tiling import partition
from dgmrf.filling.tiling.block_means import block_means, block_sums, broad_part, upsample
from dgmrf.filling.tiling.fine_detail import Lender, Relations, detail_of
from dgmrf.observations.scene import Scene
from dgmrf.peers import nearest

_COMPARED_CELLS = 50_000  # of each tile, to relate the details of its planes


def summarise(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Of a part of a scene: the layers of a `Survey`, and the `moments` of its planes' details."""
    values = np.where(scene.domain, scene.values, np.nan).astype(float)
    observed = ~np.isnan(values)
    detail = np.stack([detail_of(plane) for plane in values])
    sums = [block_sums(layer) for layer in (observed, scene.domain & ~observed)]
    layers = np.stack([*sums, *map(block_means, (detail**2, values, *scene.covariates))])
    cells = evenly(np.flatnonzero(observed.any(axis=0)), _COMPARED_CELLS)
    details = chain(detail, map(detail_of, chain(*scene.covariates)))
    return layers, moments(np.array([plane.ravel()[cells] for plane in details]))


@dataclass(frozen=True)
class Survey:
    """What one pass over a raster found, by block: each (slices, rows, columns) of the coarse grid."""

    observed: np.ndarray  # counts
    gaps: np.ndarray
    detail: np.ndarray  # the mean square of what the coarse grid misses
    means: np.ndarray
    covariates: tuple[np.ndarray, ...]
    moments: np.ndarray  # of the whole raster

    @classmethod
    def of(cls, parts: list[list[tuple[np.ndarray, np.ndarray]]]) -> "Survey":
        """From the summaries of its tiles, row by row."""
        layers = np.block([[part[0] for part in row] for row in parts])
        summed = np.sum([part[1] for part in chain(*parts)], axis=0)
        return cls(layers[0], layers[1], layers[2], layers[3], tuple(layers[4:]), summed)

    def say(self) -> np.ndarray:
        """How much the coarse fill counts in each block: not at all near data, and fully far from it."""
        distances = np.stack(
            [
                ndimage.distance_transform_edt(n == 0) if n.any() else np.full(n.shape, np.inf)
                for n in self.observed
            ]
        )
        return ((distances * partition.BLOCK - partition.NEAR) / (partition.FAR - partition.NEAR)).clip(0, 1)

    def constant(self, index: int) -> float | None:
        """The value of a slice that has only one."""
        means = self.means[index][self.observed[index] > 0]
        return (
            float(means[0]) if means.size > 1 and np.allclose(means, means[0], rtol=1e-14, atol=0) else None
        )

    def relations(self) -> Relations:
        weights = self.observed.sum(axis=(1, 2))
        squares = np.nansum(self.detail * self.observed, axis=(1, 2))
        return Relations.of(self.moments, squares / np.where(weights > 0, weights, np.nan))

    def scene(self, times: np.ndarray | None) -> Scene:
        """A block with few of its cells observed is left out: its mean is not that of its centre."""
        usual = np.array([np.median(n[n > 0]) if n.any() else 1 for n in self.observed])
        values = np.where(2 * self.observed >= usual[:, None, None], self.means, np.nan)
        return Scene(values, np.broadcast_to(True, values.shape), self.covariates, times=times)


@dataclass(frozen=True)
class Backdrop:
    """The fill of the coarse grid, or of its part under one tile."""

    layers: np.ndarray  # as in a Filled
    say: np.ndarray
    relations: Relations

    def under(self, rows: slice, columns: slice) -> "Backdrop":
        return replace(self, layers=self.layers[..., rows, columns], say=self.say[..., rows, columns])

    def merge(self, layers: np.ndarray, index: int, gaps: np.ndarray, lenders: list[Lender]) -> None:
        """Far from data, give a tile's slice the coarse fill, with the detail that others can lend."""
        say = np.where(gaps, upsample(self.say[index], gaps.shape, degree=1), 0)
        far = say > 1e-9
        if not far.any():
            return
        say = (say**2 * (3 - 2 * say)).clip(0, 1)
        coarse = self.layers[:, index].astype(float)
        lent, lacking = self.relations.lent(index, lenders, gaps.shape)
        mean = layers[0] + say * (upsample(coarse[0], gaps.shape) + lent - layers[0])
        wide = upsample(coarse[1] ** 2 + lacking, gaps.shape, degree=1)
        sd = np.sqrt((1 - say) * layers[1] ** 2 + say * wide)
        for sample, coarse_sample in zip(layers[2:], coarse[2:], strict=True):
            draw, coarse_draw = sample - layers[0], upsample(coarse_sample - coarse[0], gaps.shape)
            broad = broad_part(draw)
            # A tile with little data cannot tell how rough the field is, so the raster's usual detail counts.
            detail = draw - broad
            local = ndimage.gaussian_filter(nearest(block_means(np.where(gaps, detail**2, np.nan))), 2)
            gain = lacking / np.where(local > 0, local, np.inf)
            detail *= np.sqrt(1 - say + say * upsample(gain, gaps.shape, degree=1))
            # The two draws are independent, so their variances mix as those of the sd do.
            sample[far] = (mean + detail + np.sqrt(1 - say) * broad + np.sqrt(say) * coarse_draw)[far]
        layers[0][far], layers[1][far] = mean[far], sd[far]
