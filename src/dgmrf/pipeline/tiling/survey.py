"""One pass over a large raster, which sums it up block by block."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from operator import add

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Covariate, Raster
from dgmrf.core.thinning import evenly
from dgmrf.methods.likeness import PairSums
from dgmrf.pipeline.tiling import partition
from dgmrf.pipeline.tiling.block_means import block_means, block_sums, detail_of
from dgmrf.pipeline.tiling.fine_detail import Relations
from dgmrf.uncertainty.shared_gaps import Sight

_COMPARED_CELLS = 50_000  # of each tile, to relate the details of its planes
_LEAST_SHARE_OF_USUAL = 0.5  # the mean of a block with fewer of its cells observed is not that of its centre


@dataclass(frozen=True)
class Survey:
    """Of a tile, or of a whole raster. The arrays are (slices, rows, columns) of the coarse grid."""

    observed: np.ndarray  # counts of cells
    gaps: np.ndarray
    means: np.ndarray
    squared_detail: np.ndarray  # the mean square of what the coarse grid misses
    covariate_means: np.ndarray  # with one more axis in front
    pair_sums: PairSums  # of the details of the slices, and then of each covariate's
    sights: list[Sight]  # what each covariate sees of each slice's gaps

    @classmethod
    def of_tile(cls, tile: Raster) -> "Survey":
        """Sum up a tile's own cells."""
        values = tile.known_values.astype(float)
        covariates = [covariate.on_slices_of(tile) for covariate in tile.covariates]
        detail = np.stack([detail_of(plane) for plane in values])
        compared = evenly(np.flatnonzero(tile.observed.any(axis=0)), _COMPARED_CELLS)
        all_details = chain(detail, map(detail_of, chain(*covariates)))
        means = block_means(values)
        return cls(
            observed=block_sums(tile.observed),
            gaps=block_sums(tile.gaps),
            means=means,
            squared_detail=block_means(detail**2),
            covariate_means=np.reshape([block_means(each) for each in covariates], (-1, *means.shape)),
            pair_sums=PairSums.of(np.array([plane.ravel()[compared] for plane in all_details])),
            sights=[Sight.of_covariate(covariate, tile) for covariate in tile.covariates],
        )

    @classmethod
    def joined(cls, rows_of_tiles: list[list["Survey"]]) -> "Survey":
        """Put the surveys of all tiles together."""

        def mosaic(name: str) -> np.ndarray:
            return np.block([[getattr(tile, name) for tile in row] for row in rows_of_tiles])

        tiles = list(chain(*rows_of_tiles))
        return cls(
            observed=mosaic("observed"),
            gaps=mosaic("gaps"),
            means=mosaic("means"),
            squared_detail=mosaic("squared_detail"),
            covariate_means=mosaic("covariate_means"),
            pair_sums=reduce(add, (tile.pair_sums for tile in tiles)),
            sights=[reduce(add, of_tiles) for of_tiles in zip(*(tile.sights for tile in tiles), strict=True)],
        )

    def with_blindness_settled(self, raster: Raster) -> Raster:
        """Decide for the whole raster which covariates share a slice's gaps, so that all tiles agree."""
        covariates = []
        for covariate, sight in zip(raster.covariates, self.sights, strict=True):
            blind_for = frozenset(
                raster.numbers[index] for index in np.flatnonzero(sight.is_blind()).tolist()
            )
            covariates.append(replace(covariate, blind_for=blind_for))
        return replace(raster, covariates=tuple(covariates))

    def coarse_weights(self) -> np.ndarray:
        """Return how much the coarse fill counts in each block, from 0 near data to 1 far from them."""
        distances = np.full(self.observed.shape, np.inf)
        for distance, counts in zip(distances, self.observed, strict=True):
            if counts.any():
                distance[...] = partition.BLOCK * ndimage.distance_transform_edt(counts == 0)
        return ((distances - partition.NEAR) / (partition.FAR - partition.NEAR)).clip(0, 1)

    def relations(self) -> Relations:
        """Return how the details of the planes go together."""
        counts = self.observed.sum(axis=(1, 2))
        squares = np.nansum(self.squared_detail * self.observed, axis=(1, 2))
        return Relations.of(self.pair_sums, squares / np.where(counts > 0, counts, np.nan))

    def coarse_raster(self, raster: Raster) -> Raster:
        """Return the block means of the surveyed raster as data of their own."""
        usual_counts = np.array(
            [np.median(counts[counts > 0]) if counts.any() else 1 for counts in self.observed]
        )
        is_sound = self.observed >= _LEAST_SHARE_OF_USUAL * usual_counts[:, None, None]
        values = np.where(is_sound, self.means, np.nan)
        pairs = zip(raster.covariates, self.covariate_means, strict=True)
        covariates = tuple(Covariate(covariate.name, means) for covariate, means in pairs)
        return replace(
            Raster.of(values),
            covariates=covariates,
            times=raster.times,
            bands=raster.bands,
            picked=raster.picked,
        )
