"""A non-linear prior z = g(x), in plain arrays, and the linear prior that touches it at a point."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgmrf.core.prior import Hint, LinearPrior, Operator
from dgmrf.kernels.stencil import Stencil, run_chain
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain
from dgmrf.methods.deep.fused import fused_product
from dgmrf.methods.deep.steps import (
    SQUEEZE,
    JacobianStep,
    Step,
    backward,
    forward,
    squeeze_count,
    squeezed,
    step_backward,
    unsqueezed,
    without_bias,
)


class ActivationRecord(NamedTuple):
    """What one activation met on the way forward, kept for the way back."""

    curve: Activation[float]
    h: np.ndarray  # its input
    slopes: np.ndarray  # ψ′(h)
    weights: np.ndarray  # how much each log ψ′ counts in `log_slopes`

    def backward(self, gradient: np.ndarray) -> np.ndarray:
        """Carry a gradient back through ψ, and subtract the gradient of Σ weights · log ψ′(h)."""
        return self.slopes * gradient - self.weights * self.curve.curvature(self.h) / self.slopes


class Linearisation(NamedTuple):
    """A flow's value and derivative at one field x."""

    z: np.ndarray  # g(x)
    log_slopes: float  # Σ weights · log ψ′, the part of the log-Jacobian that depends on x
    jacobian: list[JacobianStep]  # the steps without their biases, and a map of slopes for each activation
    activations: dict[int, ActivationRecord]  # by their index among the steps


class Flow:
    """The prior z = g(x), where g is a `Chain` with activations between its steps (Section 3.4).

    x and z both have `shape`, (channels, rows, columns). `linear` is the chain without the activations.
    """

    def __init__(self, steps: Sequence[Step | Activation[float]], shape: tuple[int, ...]) -> None:
        self.steps = steps
        self.linear = Chain([step for step in steps if not isinstance(step, Activation)], shape)
        # Every `Tangent` scales these two, so they are computed once.
        self.linear_hint = self.linear.hint()
        self.linear_rough_diagonal = _rough_diagonal(self.linear.steps, shape)

    def linearise(self, x: np.ndarray, weights: np.ndarray) -> Linearisation:
        """Return g(x), with its Jacobian and what `gradient` needs.

        `weights` has the shape of x, and says how much each cell's slopes count in the log-Jacobian.
        """
        h = x[None]
        weights = weights[None]
        log_slopes = 0.0
        jacobian: list[JacobianStep] = []
        activations = {}
        for index, step in enumerate(self.steps):
            if step is SQUEEZE:
                h = squeezed(h)
                weights = squeezed(weights)
                jacobian.append(SQUEEZE)
            elif isinstance(step, Activation):
                activated = step(h)
                log_slopes += float((weights * np.log(activated.slope)).sum())
                slopes = activated.slope[0].astype(np.float32)  # as the fused kernel will have them
                jacobian.append(slopes)
                activations[index] = ActivationRecord(step, h, slopes, weights)
                h = activated.value
            else:
                h = run_chain(h, [step])
                jacobian.append(without_bias(step))
        z = unsqueezed(h, times=squeeze_count(self.steps))[0]
        return Linearisation(z, log_slopes, jacobian, activations)

    def gradient(self, point: Linearisation, z: np.ndarray) -> np.ndarray:
        """Return Jᵀz less the gradient of `point.log_slopes`, where J is the Jacobian at the point.

        With z = g(x) − e, that is the gradient of ½‖g(x) − e‖² − Σ weights · log ψ′ with respect to x.
        """
        gradient = squeezed(z[None], times=squeeze_count(self.steps))
        for index, step in reversed(list(enumerate(point.jacobian))):
            if index in point.activations:
                gradient = point.activations[index].backward(gradient)
            else:
                gradient = step_backward(step, gradient)
        return gradient[0]


class Tangent(LinearPrior):
    """The linear prior whose G is a flow's Jacobian J at a point.

    Its diagonal, which only the preconditioner reads, is exact for one layer and an estimate for more.
    """

    def __init__(self, flow: Flow, jacobian: Sequence[JacobianStep]) -> None:
        self.flow = flow
        self.steps = jacobian
        self.shape = flow.linear.shape
        self.innovations_shape = flow.linear.shape
        # How many times stiffer each cell is than it would be without the activations.
        self._strength = _rough_diagonal(jacobian, self.shape) / flow.linear_rough_diagonal
        self.diagonal = flow.linear.diagonal * self._strength

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return J x."""
        return forward(self.steps, x[None])[0]

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Jᵀ z."""
        return backward(self.steps, z[None])[0]

    def log_det(self) -> float:
        """Return log |det J|, which is that of the linear part plus Σ log ψ′."""
        slope_maps = [step for step in self.steps if isinstance(step, np.ndarray)]
        log_slopes = sum(float(np.log(slopes, dtype=float).sum()) for slopes in slope_maps)
        return self.flow.linear.log_det() + log_slopes

    def hint(self) -> Hint:
        """Describe the prior to the preconditioner, as the linear part with a strength in each cell."""
        linear_hint = self.flow.linear_hint
        border = linear_hint.border
        if border is not None:
            border = border._replace(stiffness=border.stiffness * self._strength)
        return Hint(self._strength[:, None], linear_hint.energies, border)

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with JᵀJ + diag(shift). It takes a single sweep if there is no squeeze."""
        if squeeze_count(self.steps) > 0:
            return super().shifted(shift)
        return fused_product(self.steps, shift)


def _rough_diagonal(steps: Sequence[JacobianStep], shape: tuple[int, ...]) -> np.ndarray:
    """Return diag(GᵀG) without the cross terms between different paths through the steps."""
    return backward([_squared(step) for step in steps], np.ones((1, *shape)))[0]


def _squared(step: JacobianStep) -> JacobianStep:
    """Return the step with every entry of its matrix squared."""
    if step is SQUEEZE:
        return SQUEEZE
    if isinstance(step, Stencil):
        return step._replace(weights=step.weights**2)
    return step**2
