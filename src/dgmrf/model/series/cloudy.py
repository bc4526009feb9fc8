"""The dates that have data: their joint posterior, the terms of their sd, and joint draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from dgmrf.core.observations import Mask
from dgmrf.core.thinning import evenly
from dgmrf.inference.cg import Solve
from dgmrf.inference.posterior import Noise, Posterior
from dgmrf.kernels.pyramid import Pyramid
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.series.prior import SpaceTime
from dgmrf.model.predictive_sd import Terms, fit_scale

# Where the sd's coefficients start, in the order of the terms.
USUAL = np.array([0.0, 0, 0.1, -0.15, 0.2, 0.2, 0.35, 0.45, 0.5])
TOLERANCE, ITERATIONS = 0.02, 400
_EXACT = 0.02  # the sd of an observation, over that of a cell given all the others
_DISTANCES = 2.0 ** np.arange(10)
_LEAST_DRAWS = 2


def posterior_of(prior: SpaceTime, y: np.ndarray, observed: np.ndarray) -> Posterior:
    """Noise is part of the prior, as its finest band."""
    return Posterior(prior, Mask(y, observed, _EXACT / np.sqrt(prior.diagonal.mean((1, 2), keepdims=True))))


def nearby_means(amount: np.ndarray, seen: np.ndarray, overall: float, levels: tuple[int, ...]) -> list:
    """Of the cells seen, around every cell, at pyramid levels from coarse to fine. Each leans on the last."""
    amounts, counts = Pyramid(amount * seen, levels[0]), Pyramid(seen, levels[0])
    mean, previous, means = np.full_like(counts.levels[-1], overall), levels[0], []
    for level in levels:
        wider = counts.spread(mean, previous, level)
        mean, previous = (amounts.levels[level] + 0.1 * wider) / (counts.levels[level] + 0.1), level
        means.append(counts.spread(mean, level))
    return means


@dataclass(frozen=True)
class Cloudy:
    """All arrays are (dates, rows, columns), and standardised."""

    prior: SpaceTime
    y: np.ndarray
    observed: np.ndarray
    start: np.ndarray

    @cached_property
    def posterior(self) -> Posterior:
        return posterior_of(self.prior, self.y, self.observed)

    @cached_property
    def solve(self) -> Solve:
        return self.posterior.mean(TOLERANCE, ITERATIONS, self.start).require()

    @cached_property
    def distance(self) -> np.ndarray:
        return np.array([ndimage.distance_transform_edt(~seen) for seen in self.observed], np.float32)

    @cached_property
    def leaning(self) -> np.ndarray:
        """How much each date leans on each other: their squared partial correlations, in the finer bands."""
        precisions = self.prior.precisions[-4:]
        own = precisions.diagonal(0, 1, 2)
        squares = np.mean(precisions**2 / (own[:, None] * own[..., None]), 0)
        return (squares - np.eye(len(squares))).clip(0).astype(np.float32)

    def terms(self, wanted: np.ndarray) -> Terms:
        """At the cells of a mask. The base is what a date leaves unknown if all the others are known."""
        prior, observed, distance = self.prior, self.observed, self.distance
        energy = np.square(prior.apply(self.solve.x.astype(np.float32))) * observed
        energy /= energy.sum() / observed.sum() + 1e-30
        of_place = ndimage.gaussian_filter(energy.sum(0) + 1, 1) / ndimage.gaussian_filter(
            observed.sum(0) + 1.0, 1
        )
        leaning = self.leaning
        lacking, base, terms = np.tensordot(leaning, distance / (distance + 1), 1), [], []
        for k, cells in enumerate(wanted):
            rough = (
                nearby_means(energy[k] / of_place, observed[k], 1, (6, 4, 2)) if cells.any() else [cells] * 3
            )
            count, far = Pyramid(observed[k], 3), distance[k][cells]
            broad, local, place = (np.log(each[cells] + 0.02) for each in (rough[1], rough[2], of_place))
            base.append(np.interp(np.log(far), np.log(_DISTANCES), np.log(self._unknown(k)) / 2))
            columns = [
                np.ones_like(far),
                3 * far / (far + 2) - 2,
                3 * far / (far + 12) - 1,
                3 * count.spread(count.levels[3], 3)[cells] - 0.6,
                3 * lacking[k][cells] / (leaning[k].sum() + 0.02) - 1,
                3 * lacking[k][cells],
                place,
                broad,
                local - broad,
            ]
            terms.append(np.stack(columns, 1, dtype=np.float32))
        return Terms(np.concatenate(base), np.concatenate(terms))

    def _unknown(self, date: int) -> np.ndarray:
        """The variance at each of some distances from data, which pin all the longer waves."""
        frequencies = self.prior.frequencies
        starts, sizes = np.array([(band.start, band.stop - band.start) for band in frequencies.bands]).T
        stiffness = self.prior.precisions[:, date, date] * sizes / np.add.reduceat(self.prior.power, starts)
        length = np.add.reduceat(frequencies.length, starts) / sizes
        free = 1 - np.exp(-np.square(np.outer(_DISTANCES, length + length[1] / 4)))
        return free @ (sizes / stiffness) / sizes.sum()

    def deviations(
        self, terms: Terms, sd: np.ndarray, gaps: np.ndarray, count: int, noise: Noise
    ) -> np.ndarray:
        """Joint draws about zero, brought to the calibrated `sd` of the gaps."""
        draws = np.zeros((max(count, _LEAST_DRAWS), *gaps.shape), np.float32)

        def draw(index: int) -> None:
            solve = self.posterior.draw((index,), 2 * TOLERANCE, ITERATIONS, noise).solve
            draws[index][gaps] = solve.require().x[gaps]

        thread_map(draw, range(len(draws)))
        some = evenly(np.arange(len(sd)), 20_000)
        sizes = np.sqrt(np.mean(draws.reshape(len(draws), -1)[:, np.flatnonzero(gaps)[some]] ** 2, 0))
        draws[:, gaps] *= sd / terms.sd(fit_scale(terms.at(some), sizes, 0 * USUAL, 0.01, power=2))
        return draws[:count]
