"""The contract of observations, y = H x + sd · ε, and two kinds of H."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import sparse


class Observations(ABC):
    values: np.ndarray  # y
    precision: np.ndarray  # W = 1 / sd², for each value
    diagonal: np.ndarray  # of Hᵀ W H, as a field in float32

    @abstractmethod
    def apply(self, x: np.ndarray, /) -> np.ndarray:
        """H x"""

    @abstractmethod
    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        """Hᵀ values"""

    def add_coupling(self, x: np.ndarray, out: np.ndarray) -> float:
        """out += (Hᵀ W H less its diagonal) x; returns what that adds to ⟨x, out⟩."""
        coupling = self.adjoint(self.precision * self.apply(x)) - self.diagonal * x
        out += coupling
        return float((x * coupling).sum(dtype=float))


class Mask(Observations):
    """Each cell observes itself, with no precision in a gap. The prior's kernel then does all the work."""

    def __init__(self, values: np.ndarray, observed: np.ndarray, sd: np.ndarray | float) -> None:
        self.values = values  # finite, in the gaps too
        # Rounded once, so that the matrix and every right-hand side use the very same numbers.
        self.precision = self.diagonal = (observed / np.square(sd)).astype(np.float32, copy=False)

    def apply(self, x: np.ndarray, /) -> np.ndarray:
        return x

    adjoint = apply

    def add_coupling(self, x: np.ndarray, out: np.ndarray) -> float:
        return 0.0


class WeightedSums(Observations):
    """Each row of `matrix` weighs the cells of a field of `shape`: for a point, or an area's mean."""

    def __init__(
        self, values: np.ndarray, matrix: sparse.sparray, sd: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        self.values, self.matrix, self.precision = values, sparse.csr_array(matrix), 1 / np.square(sd)
        self._transposed = self.matrix.T
        self.diagonal = (self.precision @ self.matrix**2).reshape(shape).astype(np.float32)

    def apply(self, x: np.ndarray, /) -> np.ndarray:
        return self.matrix @ x.ravel()

    def adjoint(self, values: np.ndarray, /) -> np.ndarray:
        return (self._transposed @ values).reshape(self.diagonal.shape)
