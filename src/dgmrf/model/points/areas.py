"""The field behind area means."""

import numpy as np
from scipy import fft, ndimage, sparse

from dgmrf.core.observations import WeightedSums
from dgmrf.core.stationary import Stationary
from dgmrf.inference.dual import DualPosterior
from dgmrf.model.points.surface import DRAW_TOLERANCE, TOLERANCE, Nearby, PointModel
from dgmrf.observations.points import Points

_SLACK = 0.05  # an area mean's sd in the solve, over the error of predicting it from its neighbours
_WINDOW, _PULL = 1.5, 0.3  # of a local slope: in coarse cells, and towards the overall one
_SLOPE_DOUBT = 0.8  # its sd at finer scales, over what it leaves unexplained at the coarse one


class Fine:
    """The posterior of what the trend leaves, on a torus around the grid."""

    def __init__(
        self, model: PointModel, residuals: Points, means: sparse.csr_array, shape: tuple[int, ...], seed: int
    ) -> None:
        self.means, self.shape, self.seed = means, shape, seed
        padded = [fft.next_fast_len(n + int(min(model.field.range, max(shape) / 2)), True) for n in shape]
        nodes = np.ravel_multi_index(np.unravel_index(means.indices, shape), padded)
        matrix = sparse.csr_array((means.data, nodes, means.indptr), (means.shape[0], np.prod(padded)))
        self.model, self.residuals = model, residuals
        self.errors, variance, squares = Nearby(model, residuals).errors
        seen = WeightedSums(
            residuals.values, matrix, _SLACK * np.sqrt(variance.clip(max=np.median(variance))), (1, *padded)
        )
        whitener = model.field.whitener(residuals.places, 1 / seen.precision)
        self.posterior = DualPosterior(Stationary(model.field.spectrum(tuple(padded), 1)), seen, whitener)
        self.solve = self.posterior.mean(TOLERANCE).require()
        self.mean = self.exact(self.solve.x[0, : shape[0], : shape[1]], residuals.values)
        # The detail is taken to be rough where the coarse cells are.
        rough, count = (self._around(each, 1) for each in (squares.clip(max=16), 1.0 + 0 * squares))
        self.gain = np.sqrt((rough + 0.4) / (count + 0.4))

    def _around(self, values: np.ndarray, cells: float) -> np.ndarray:
        """A value for each coarse cell, blurred over so many of them."""
        spread = (values @ (self.means > 0)).reshape(self.shape)
        return ndimage.gaussian_filter(spread, cells * self.model.field.support)

    def local_effect(
        self, covariate: np.ndarray, coarse: Points, slope: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """What a covariate's detail adds where its slope is not the overall one, and the sd of that.

        The local slope is that between the errors of the two when each coarse cell is left out. It holds at
        finer scales only as far as they are correlated.
        """
        own, field = Nearby(self.model, coarse).errors[0], self.errors
        field = field + slope * own
        xx, xy, yy = (
            self._around(each, _WINDOW) + _PULL * each.mean() + 1e-300
            for each in (own**2, own * field, field**2)
        )
        smooth = self.exact(
            self._around(coarse.values, 0.5) / (self._around(1 + 0 * own, 0.5) + 1e-9), coarse.values
        )
        detail = self.exact(covariate - smooth, 0) * (self.means.sum(0) > 0).reshape(self.shape)
        explained = xy**2 / (xx * yy)
        return self.exact((xy / xx * explained**0.25 - slope) * detail, 0), _SLOPE_DOUBT * np.sqrt(
            yy / xx * (1 - explained)
        ) * np.abs(detail)

    def exact(self, field: np.ndarray, wanted: np.ndarray | float) -> np.ndarray:
        """With exactly those area means."""
        return field + ((wanted - self.means @ field.ravel()) @ (self.means > 0)).reshape(self.shape)

    def deviation(self, index: int) -> np.ndarray:
        return (
            self.posterior.draw((self.seed, index), DRAW_TOLERANCE)
            .require()
            .x[0, : self.shape[0], : self.shape[1]]
        )
