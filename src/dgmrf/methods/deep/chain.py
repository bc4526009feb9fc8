"""The paper's linear prior, fitted and in plain arrays: G is a chain of zero-padded stencils and squeezes."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dgmrf.core.prior import Hint, LinearPrior, Operator, sparse_log_det, stencil_matrix
from dgmrf.kernels.pyramid import bumps, level_count
from dgmrf.methods.deep.border import padded_border
from dgmrf.methods.deep.diagonal import column_norms
from dgmrf.methods.deep.fused import fused_product
from dgmrf.methods.deep.steps import SQUEEZE, Step, backward, forward, squeeze_count, without_bias


class Chain(LinearPrior):
    """The prior z = G x + b, where G = G_L ⋯ G_1 has a factor for each step (Section 3.1 of the paper).

    x and z both have `shape`, (channels, rows, columns), since the squeezes are undone at the end. The steps'
    biases are gathered into the one field `bias`, and `steps` keeps their linear parts.
    """

    def __init__(self, steps: Sequence[Step], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.innovations_shape = shape
        self.steps = [without_bias(step) for step in steps]
        self.bias = forward(steps, np.zeros((1, *shape)))[0]
        self.diagonal = column_norms(self.steps, shape, partial(forward, self.steps))

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x."""
        return forward(self.steps, x[None])[0]

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z."""
        return backward(self.steps, z[None])[0]

    def log_det(self) -> float:
        """Return log |det G|, by factorising each stencil's matrix. That is slow on a large grid."""
        _, rows, columns = self.shape
        total = 0.0
        for step in self.steps:
            if step is SQUEEZE:
                rows //= 2
                columns //= 2
            else:
                total += sparse_log_det(stencil_matrix(step.weights, step.offsets, (rows, columns)))
        return total

    def hint(self) -> Hint:
        """Describe the prior to the preconditioner, as one part that is equally strong everywhere."""
        channels, rows, columns = self.shape
        strengths = np.ones((channels, 1, rows, columns))
        border = padded_border(self._precision_product, self.shape)
        return Hint(strengths, self._bump_energies()[:, None], border)

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with GᵀG + diag(shift). It takes a single sweep if there is no squeeze."""
        if squeeze_count(self.steps) > 0:
            return super().shifted(shift)
        return fused_product(self.steps, shift)

    def _precision_product(self, fields: np.ndarray) -> np.ndarray:
        """Return GᵀG x for a batch of fields of any size."""
        return backward(self.steps, forward(self.steps, fields))

    def _bump_energies(self) -> np.ndarray:
        """Return ‖G x‖² as (channels, levels), where x is a level's bump in the middle of one channel."""
        channels, rows, columns = self.shape
        profiles = bumps(level_count(self.shape))
        energies = np.empty((channels, len(profiles)))
        for level, profile in enumerate(profiles):
            bump = np.outer(_centred(profile, rows), _centred(profile, columns))
            for channel in range(channels):
                x = np.zeros(self.shape)
                x[channel] = bump
                energies[channel, level] = np.square(self.apply(x)).sum()
        return energies


def _centred(profile: np.ndarray, length: int) -> np.ndarray:
    """Cut the profile, or pad it with zeros, to that length about its middle."""
    start = (len(profile) + length) // 2
    return np.pad(profile, length)[start : start + length]
