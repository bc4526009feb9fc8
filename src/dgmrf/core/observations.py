"""The contract of observations, y = H x + sd · ε with ε standard normal, and two kinds of H."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse


class Observations(ABC):
    """Noisy values of a linear function H of a field x."""

    values: np.ndarray  # y
    precision: np.ndarray  # W = 1 / sd², for each value
    diagonal: np.ndarray  # of Hᵀ W H, as a field in float32

    @abstractmethod
    def apply(self, x: np.ndarray, /) -> np.ndarray:
        """Return H x, in the shape of the values."""

    @abstractmethod
    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        """Return Hᵀ values, as a field."""

    def add_coupling(self, x: np.ndarray, out: np.ndarray) -> float:
        """Add C x to `out` and return ⟨x, C x⟩, where C is Hᵀ W H without its diagonal.

        The diagonal is left to `LinearPrior.shifted`, which applies it in the same pass as the prior.
        """
        coupling = self.adjoint(self.precision * self.apply(x)) - self.diagonal * x
        out += coupling
        return float((x * coupling).sum(dtype=float))


class Mask(Observations):
    """Each cell observes itself, so H is the identity. A cell that is not `observed` has a precision of zero.

    `values` is a field, and must be finite in the gaps too.
    """

    def __init__(self, values: np.ndarray, observed: np.ndarray, sd: np.ndarray | float) -> None:
        self.values = values
        # Rounded once, so that the matrix and every right-hand side use the very same numbers.
        self.precision = (observed / np.square(sd)).astype(np.float32, copy=False)
        self.diagonal = self.precision

    def apply(self, x: np.ndarray, /) -> np.ndarray:
        """Return x itself."""
        return x

    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        """Return the values themselves."""
        return values

    def add_coupling(self, x: np.ndarray, out: np.ndarray) -> float:
        """Add nothing, since Hᵀ W H is diagonal."""
        return 0.0


class WeightedSums(Observations):
    """Each value is a weighted sum of cells, such as an interpolated point or the mean of an area.

    `matrix` is H, with a row for each value and a column for each cell of a field of `shape`.
    """

    def __init__(
        self, values: np.ndarray, matrix: sparse.sparray, sd: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.values = values
        self.matrix = sparse.csr_array(matrix)
        self.precision = 1 / np.square(sd)
        self.diagonal = (self.precision @ self.matrix**2).reshape(shape).astype(np.float32)
        self._transposed = self.matrix.T

    def apply(self, x: np.ndarray, /) -> np.ndarray:
        """Return H x, a vector."""
        return self.matrix @ x.ravel()

    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        """Return Hᵀ values, as a field."""
        return (self._transposed @ values).reshape(self.diagonal.shape)
