"""The detail that the coarse grid misses. Far from a slice's data, covariates and other slices lend it.

The regression is fitted once for the whole raster, since a tile may observe nothing of the slice. Its planes
are numbered through the slices, and then through those of each covariate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmrf.methods.likeness import PairSums
from dgmrf.pipeline.tiling.block_means import LINEAR, block_means, detail_of, upsample

# Where no source is given, a tuned number here was set by judgement.

_LEAST_EIGENVALUE = 0.01  # correlations over different cells need not fit together
_LEAST_KNOWN = 0.25  # the share of a block that a lender must observe


@dataclass(frozen=True)
class DetailLender:
    """One plane's detail in a tile."""

    number: int
    detail: np.ndarray
    known: np.ndarray  # by block

    @classmethod
    def of(cls, number: int, plane: np.ndarray, known: np.ndarray) -> "DetailLender":
        """Take the detail of a plane, which is really `known` only in some cells."""
        return cls(number, np.nan_to_num(detail_of(plane)), block_means(known) >= _LEAST_KNOWN)


class LentDetail(NamedTuple):
    """What the lenders tell of a slice's detail."""

    mean: np.ndarray  # by cell
    variance_left: np.ndarray  # by block


@dataclass(frozen=True)
class Relations:
    """The sd of each plane's detail, and the correlations between them."""

    sds: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, sums: PairSums, variances: np.ndarray) -> "Relations":
        """`variances` are those of the slices' details, with NaN for a slice that is empty."""
        sds = np.sqrt(sums.squares.diagonal() / np.maximum(sums.counts.diagonal(), 1))
        sds[: len(variances)] = np.sqrt(np.nan_to_num(variances, nan=np.nanmean(variances)))

        # An empty date is taken to be as like each other date as the rest are.
        empty = np.flatnonzero(np.isnan(variances))
        seen = np.flatnonzero(~np.isnan(variances))
        correlations = sums.likeness()
        np.fill_diagonal(correlations, 0)
        usual = correlations[np.ix_(seen, seen)].sum(axis=1) / max(len(seen) - 1, 1)
        correlations[np.ix_(empty, seen)] = usual
        correlations[np.ix_(seen, empty)] = usual[:, None]
        np.fill_diagonal(correlations, 1)
        return cls(sds, correlations)

    def lent(self, index: int, offers: list[DetailLender], shape: tuple[int, ...]) -> LentDetail:
        """Regress the detail of a slice on that of the lenders, in a tile of that shape."""
        lenders = [offer for offer in offers if offer.number != index and self.sds[offer.number] > 0]
        mean = np.zeros(shape)
        variance = self.sds[index] ** 2
        if not lenders:
            return LentDetail(mean, np.full((1, 1), variance))

        numbers = [*(lender.number for lender in lenders), index]
        values, vectors = np.linalg.eigh(self.correlations[np.ix_(numbers, numbers)])
        joint = vectors * np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T
        among_lenders = joint[:-1, :-1]
        with_the_slice = joint[:-1, -1]
        slopes = _slopes_by_block(among_lenders, with_the_slice, lenders)
        for lender, slope in zip(lenders, np.moveaxis(slopes, -1, 0), strict=True):
            mean += (
                upsample(slope, shape, LINEAR) * lender.detail * (self.sds[index] / self.sds[lender.number])
            )
        return LentDetail(mean, variance * (joint[-1, -1] - slopes @ with_the_slice))


def _slopes_by_block(
    among_lenders: np.ndarray, with_the_slice: np.ndarray, lenders: list[DetailLender]
) -> np.ndarray:
    """(rows, columns, lenders), from one regression for each set of lenders that observe a block together."""
    known = np.stack([lender.known for lender in lenders], axis=-1)
    sets, set_of_blocks = np.unique(known.reshape(-1, len(lenders)), axis=0, return_inverse=True)
    slopes = np.zeros(sets.shape)
    for slopes_of_set, is_used in zip(slopes, sets, strict=True):
        slopes_of_set[is_used] = np.linalg.solve(
            among_lenders[np.ix_(is_used, is_used)], with_the_slice[is_used]
        )
    return slopes[set_of_blocks.ravel()].reshape(known.shape)
