"""A non-linear prior z = g(x), in plain arrays, and the linear prior that touches it at a point."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dgmrf.core.prior import Hint, LinearPrior, Operator
from dgmrf.kernels.stencil import Stencil, run_chain
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain, Step, backward, forward, fused, squeezed, unsqueezed


class Point(NamedTuple):
    z: np.ndarray  # g(x)
    log_slopes: float  # Σ weights · log ψ′, the part of the log-Jacobian that depends on x
    jacobian: list[Any]  # the steps without their biases, and a map of slopes for each activation
    inputs: dict[int, tuple[np.ndarray, np.ndarray]]  # of each activation, and the weights


class Flow:
    """A `Chain` with activations between its steps."""

    def __init__(self, steps: Sequence[Step | Activation], shape: tuple[int, ...]) -> None:
        self.steps = steps
        self.linear = Chain([step for step in steps if not isinstance(step, Activation)], shape)
        self.hint, self.squares = (
            self.linear.hint(),
            backward(_squared(self.linear.steps), np.ones((1, *shape))),
        )

    def __call__(self, x: np.ndarray, weights: np.ndarray) -> "Point":
        """`weights` has the shape of x, and says how much each cell's slopes count in the log-Jacobian."""
        h, weights, inputs, log_slopes = x[None], weights[None], {}, 0.0
        jacobian: list[Any] = []
        for index, step in enumerate(self.steps):
            if isinstance(step, Activation):
                inputs[index], (h, slopes) = (h, weights), step(h)
                log_slopes += float((weights * np.log(slopes)).sum())
                jacobian.append(slopes[0].astype(np.float32))  # as the kernel will have them
            elif step is None:
                h, weights = squeezed(h), squeezed(weights)
                jacobian.append(None)
            else:
                h = run_chain(h, [step])
                jacobian.append(step._replace(bias=None))
        for _ in range(self.steps.count(None)):
            h = unsqueezed(h)
        return Point(h[0], log_slopes, jacobian, inputs)

    def gradient(self, point: "Point", z: np.ndarray) -> np.ndarray:
        """Jᵀz, less the gradient of the point's `log_slopes`."""

        def through(index: int, returning: np.ndarray) -> np.ndarray:
            (h, weights), slopes, curve = point.inputs[index], point.jacobian[index], self.steps[index]
            assert isinstance(curve, Activation)
            return slopes * returning - weights * curve.curvature(h) / slopes

        steps = [partial(through, k) if k in point.inputs else each for k, each in enumerate(point.jacobian)]
        return backward(steps, z[None])[0]


class Tangent(LinearPrior):
    """G is the Jacobian J at a point.

    Its diagonal, which only the preconditioner reads, is exact for one layer and an estimate for more.
    """

    def __init__(self, flow: Flow, jacobian: list[Any]) -> None:
        self.flow, self.steps = flow, jacobian
        self.shape = self.innovations_shape = flow.linear.shape
        self.strength = (backward(_squared(jacobian), np.ones((1, *self.shape))) / flow.squares)[0]
        self.diagonal = flow.linear.diagonal * self.strength

    def apply(self, x: np.ndarray) -> np.ndarray:
        return forward(self.steps, x[None])[0]

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return backward(self.steps, z[None])[0]

    def log_det(self) -> float:
        slopes = (step for step in self.steps if isinstance(step, np.ndarray))
        return self.flow.linear.log_det() + sum(float(np.log(each, dtype=float).sum()) for each in slopes)

    def hint(self) -> Hint:
        _, energies, border = self.flow.hint
        return Hint(
            self.strength[:, None],
            energies,
            border and border._replace(stiffness=border.stiffness * self.strength),
        )

    def shifted(self, shift: np.ndarray) -> Operator:
        return super().shifted(shift) if None in self.flow.steps else fused(self.steps, shift)


def _squared(steps: Sequence[Any]) -> list[Any]:
    return [
        step._replace(weights=step.weights**2)
        if isinstance(step, Stencil)
        else None
        if step is None
        else step**2
        for step in steps
    ]
