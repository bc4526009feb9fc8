"""Preconditioned conjugate gradients, in float32, with the residual refreshed in float64."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dgmrf.core.prior import Operator
from dgmrf.errors import FitError
from dgmrf.kernels.vectors import advance, subtract_scaled

MAX_ITERATIONS = 3000
_FLOAT32_REACH = 1e-5  # how far one float32 pass can be trusted to shrink the residual


@dataclass(frozen=True)
class Solve:
    """A solution, and how good it is by a residual recomputed in float64."""

    x: np.ndarray
    converged: bool
    iterations: int
    residual: float  # √(rᵀ M⁻¹ r / cells): about the error, in posterior sds

    def require(self) -> Self:
        if not self.converged:
            raise FitError(
                f"The solver did not converge: after {self.iterations} iterations the residual is "
                f"{self.residual:.2g}. The prior is probably unstable or far too stiff; "
                "try a larger noise level or a simpler filter."
            )
        return self

    def described(self, name: str, weight: float = 1.0) -> dict[str, Any]:
        """As a member in a report."""
        return {
            "name": name,
            "weight": round(float(weight), 3),
            "converged": self.converged,
            "iterations": self.iterations,
        }


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    rhs: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    max_iterations: int = MAX_ITERATIONS,
) -> Solve:
    """Solve A x = rhs until the preconditioned residual is under `tolerance`. A takes both dtypes."""
    x, exact = np.array(start, np.float64, order="C"), np.empty(rhs.shape)
    residual, direction, image, correction = np.empty((4, *rhs.shape), np.float32)
    flat_residual, flat_direction, flat_image = residual.ravel(), direction.ravel(), image.ravel()
    goal, iterations, previous = tolerance**2 * rhs.size, 0, np.inf
    while True:
        multiply(x, exact)
        np.subtract(rhs, exact, out=exact)
        residual[...] = exact
        energy = precondition(residual, direction)
        if not goal < energy < previous or iterations >= max_iterations:  # done, stalled or not finite
            break
        previous, enough = energy, max(0.8 * goal, _FLOAT32_REACH**2 * energy)
        correction.fill(0)
        while energy > enough and iterations < max_iterations:
            curvature = multiply(direction, image)
            if not curvature > 0:
                break
            step = energy / curvature
            subtract_scaled(flat_residual, step, flat_image)
            energy, before = precondition(residual, image), energy
            advance(correction.ravel(), flat_direction, step, flat_image, energy / before)
            iterations += 1
        x += correction
    return Solve(x, bool(energy <= goal), iterations, float(np.sqrt(abs(energy) / rhs.size)))
