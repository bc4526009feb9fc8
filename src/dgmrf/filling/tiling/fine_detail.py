"""What the coarse grid misses. Far from a slice's data, it is lent by covariates and other slices.

The regression is fitted once for the raster, since a tile may observe nothing of the slice.
"""

from dataclasses import dataclass

import numpy as np

from dgmrf.filling.likeness import likeness
from dgmrf.filling.tiling.block_means import block_means, broad_part, upsample

_LEAST_EIGENVALUE = 0.01  # correlations over different cells need not fit together
_LEAST_KNOWN = 0.25  # the share of a block that a lender must observe


def detail_of(plane: np.ndarray) -> np.ndarray:
    return plane - broad_part(plane)


@dataclass(frozen=True)
class Lender:
    number: int
    detail: np.ndarray
    known: np.ndarray  # by block

    @classmethod
    def of(cls, number: int, plane: np.ndarray, known: np.ndarray) -> "Lender":
        return cls(number, np.nan_to_num(detail_of(plane)), block_means(known) >= _LEAST_KNOWN)


@dataclass(frozen=True)
class Relations:
    """Between the details of a scene's planes, numbered through its slices and then each covariate's."""

    sds: np.ndarray
    correlations: np.ndarray

    @classmethod
    def of(cls, summed_moments: np.ndarray, variances: np.ndarray) -> "Relations":
        """`variances` are those of the slices, with NaN for one that is empty."""
        (counts, squares, _), correlations = summed_moments, likeness(summed_moments)
        sds = np.sqrt(squares.diagonal() / np.maximum(counts.diagonal(), 1))
        sds[: len(variances)] = np.sqrt(np.nan_to_num(variances, nan=np.nanmean(variances)))
        # An empty date is taken to be as like each other date as the rest are.
        empty, seen = np.flatnonzero(np.isnan(variances)), np.flatnonzero(~np.isnan(variances))
        np.fill_diagonal(correlations, 0)
        usual = correlations[np.ix_(seen, seen)].sum(axis=1) / max(len(seen) - 1, 1)
        correlations[np.ix_(empty, seen)], correlations[np.ix_(seen, empty)] = usual, usual[:, None]
        np.fill_diagonal(correlations, 1)
        return cls(sds, correlations)

    def lent(self, index: int, offers: list[Lender], shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """The expected detail of a slice, and by block the variance of the rest."""
        lenders = [each for each in offers if each.number != index and self.sds[each.number] > 0]
        mean, variance = np.zeros(shape), self.sds[index] ** 2
        if not lenders:
            return mean, np.full((1, 1), variance)
        numbers = [each.number for each in lenders]
        values, vectors = np.linalg.eigh(self.correlations[np.ix_([*numbers, index], [*numbers, index])])
        joint = vectors * np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T
        # One regression for each set of lenders that observe a block together.
        known = np.stack([each.known for each in lenders], axis=-1)
        sets, which = np.unique(known.reshape(-1, len(lenders)), axis=0, return_inverse=True)
        slopes = np.zeros(sets.shape)
        for row, used in zip(slopes, map(np.flatnonzero, sets), strict=True):
            row[used] = np.linalg.solve(joint[np.ix_(used, used)], joint[used, -1])
        slopes = slopes[which.ravel()].reshape(known.shape)
        for each, slope in zip(lenders, np.moveaxis(slopes, -1, 0), strict=True):
            mean += upsample(slope, shape, degree=1) * each.detail * (self.sds[index] / self.sds[each.number])
        return mean, variance * (joint[-1, -1] - slopes @ joint[:-1, -1])
