"""The joint posterior of all the layers of a cube: its mean, its draws, and which layers lean on which."""

from functools import cached_property

import numpy as np

from dgmrf.core.observations import Mask
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.series.cube import Cube
from dgmrf.methods.series.prior import SpaceTime

# Where no source is given, a tuned number here was set by judgement.

# The error that a solve may leave, in posterior sds.
_MEAN_TOLERANCE = 0.02
_DRAW_TOLERANCE = 0.04
_MOST_ITERATIONS = 400
# The sd of an exact observation, over that of a cell given all the others. Less only slows the solver.
_EXACT = 0.02
_FINE_BANDS = 4  # the two finest octaves, which hold most of the frequencies


def posterior_of(prior: SpaceTime, cube: Cube, observed: np.ndarray) -> Posterior:
    """Return the posterior given the `observed` cells. Noise that all cells share is part of the prior."""
    exact_sd = _EXACT / np.sqrt(prior.diagonal.mean(axis=(1, 2), keepdims=True))
    return Posterior(prior, Mask(cube.y, observed, np.hypot(exact_sd, cube.extra_noise)))


class JointFill:
    """The fill of a cube from its `observed` cells. Fields are (layers, rows, columns), and standardised."""

    def __init__(self, prior: SpaceTime, cube: Cube, observed: np.ndarray, start: np.ndarray) -> None:
        self.prior = prior
        self.cube = cube
        self.observed = observed
        self._posterior = posterior_of(prior, cube, observed)
        self.solve = self._posterior.mean(
            cube.over_all_layers(_MEAN_TOLERANCE), _MOST_ITERATIONS, start
        ).require()
        self.mean = self.solve.x

    def draw(self, index: int) -> np.ndarray:
        """Return one joint draw of the errors."""
        tolerance = self.cube.over_all_layers(_DRAW_TOLERANCE)
        draw = self._posterior.draw((index,), tolerance, _MOST_ITERATIONS, self.cube.white_noise)
        return draw.solve.require().x.astype(np.float32)

    @cached_property
    def white_noise_sd(self) -> np.ndarray:
        """Of each layer: as it was stated, or else the most white noise that its spectrum can hold."""
        if self.cube.raster.noise is not None:
            return self.cube.shared_noise
        return self.prior.stiffness.max(axis=(1, 2)) ** -0.5

    def denoised_mean(self) -> np.ndarray:
        """Return the mean less its white noise, whose expected value is σ² Q · mean. The gaps have none."""
        force = self.prior.adjoint(self.prior.apply(self.mean))
        return self.mean - self.white_noise_sd[:, None, None] ** 2 * force * self.observed

    @cached_property
    def leaning(self) -> np.ndarray:
        """How much each layer leans on each other: their squared partial correlation, in the finer bands."""
        precisions = self.prior.precisions[-_FINE_BANDS:]
        diagonals = precisions.diagonal(axis1=1, axis2=2)
        squared_correlations = precisions**2 / (diagonals[:, None, :] * diagonals[:, :, None])
        with_others = squared_correlations.mean(axis=0) - np.eye(len(self.mean))
        return with_others.clip(0).astype(np.float32)
