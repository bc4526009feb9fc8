"""Preconditioned conjugate gradients, in float32, with the residual refreshed in float64.

To solve A x = rhs, each pass computes the residual r = rhs − A x in float64, and then iterates in float32 for
a correction to x. Progress is measured by the residual's energy rᵀ M⁻¹ r, where M⁻¹ ≈ A⁻¹ is the
preconditioner.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dgmrf.core.prior import Operator
from dgmrf.errors import FitError
from dgmrf.kernels.vectors import advance, subtract_scaled

MAX_ITERATIONS = 3000  # set by judgement, to end a hopeless solve; a sound one takes tens or hundreds
_FLOAT32_REACH = 1e-5  # how far one float32 pass can be trusted to shrink the residual
# A pass aims at this share of the goal, so that its rounding seldom costs another pass; set by judgement.
_AIM = 0.8


@dataclass(frozen=True)
class Solve:
    """A solution, and how good it is by a residual recomputed in float64."""

    x: np.ndarray
    converged: bool
    iterations: int
    residual: float  # √(rᵀ M⁻¹ r / cells): about the error, in posterior sds

    def require(self) -> Self:
        """Return this solve if it converged, and raise `FitError` if not."""
        if not self.converged:
            raise FitError(
                f"The solver did not converge: after {self.iterations} iterations the residual is "
                f"{self.residual:.2g}. The prior is probably unstable or far too stiff; "
                "try a larger noise level or a simpler filter."
            )
        return self

    def described(self, name: str, weight: float = 1.0) -> dict[str, object]:
        """Describe this solve for a report, as the member of that name and weight."""
        return {
            "name": name,
            "weight": round(float(weight), 3),  # the member's share of the prediction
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
    """Solve A x = rhs from `start`, until `Solve.residual` is under `tolerance`.

    `multiply` is A, for arrays in both float32 and float64, and `precondition` is M⁻¹, for float32. A solve
    that stalls, breaks down or runs out of iterations returns what it has, as not converged.
    """
    x = np.array(start, np.float64, order="C")
    exact_residual = np.empty(rhs.shape)
    search = _Float32Search(multiply, precondition, rhs.shape)
    goal = tolerance**2 * rhs.size
    iterations = 0
    previous_energy = np.inf
    while True:
        multiply(x, exact_residual)
        np.subtract(rhs, exact_residual, out=exact_residual)
        energy = search.restart(exact_residual)
        is_worth_a_pass = goal < energy < previous_energy  # false if it is done, has stalled or is not finite
        if not is_worth_a_pass or iterations >= max_iterations:
            break
        target = max(_AIM * goal, _FLOAT32_REACH**2 * energy)
        iterations += search.iterate(energy, target, max_iterations - iterations)
        x += search.correction
        previous_energy = energy
    residual = float(np.sqrt(abs(energy) / rhs.size))
    return Solve(x, converged=bool(energy <= goal), iterations=iterations, residual=residual)


class _Float32Search:
    """The textbook iteration for A · correction = residual, and the arrays that it works in."""

    def __init__(self, multiply: Operator, precondition: Operator, shape: tuple[int, ...]) -> None:
        self._multiply = multiply
        self._precondition = precondition
        self._residual, self._direction, self._image, self.correction = np.empty((4, *shape), np.float32)

    def restart(self, residual: np.ndarray) -> float:
        """Begin a pass from this residual, and return its energy."""
        self._residual[...] = residual
        return self._precondition(self._residual, self._direction)

    def iterate(self, energy: float, target: float, max_iterations: int) -> int:
        """Find a `correction` that takes the energy down to `target`, and return the number of iterations."""
        self.correction.fill(0)
        # The kernels take flat views of the same memory.
        correction = self.correction.ravel()
        residual = self._residual.ravel()
        direction = self._direction.ravel()
        image = self._image.ravel()  # holds A · direction, and then M⁻¹ · residual

        iterations = 0
        while energy > target and iterations < max_iterations:
            curvature = self._multiply(self._direction, self._image)
            if not curvature > 0:  # A is not positive definite, or something is NaN
                break
            step = energy / curvature
            subtract_scaled(residual, step, image)
            new_energy = self._precondition(self._residual, self._image)
            advance(correction, direction, step, image, new_energy / energy)
            energy = new_energy
            iterations += 1
        return iterations
