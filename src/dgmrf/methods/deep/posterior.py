"""The moments of the posterior under a trained prior: exactly if it is linear (Section 4.2 of the paper)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dgmrf.inference.cg import Solve
from dgmrf.inference.posterior import Draw
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.channels import Channels
from dgmrf.methods.deep.parameters import DeepParameters

# Where no source is given, a tuned number here was set by judgement.

# The error that a solve may leave, in posterior sds.
_DRAW_TOLERANCE = 3e-3
NONLINEAR_TOLERANCE = 1.5e-2
_DRAWS_AT_ONCE = 8  # so that memory does not grow with their number
# The draws that estimate the variance, and those that become samples, are separate streams.
_FOR_THE_VARIANCE = 0
_FOR_SAMPLES = 1


@dataclass(frozen=True)
class FieldPosterior:
    """Of u = x + F β, as (channels, rows, columns)."""

    mean: Solve
    variance: np.ndarray
    draw: Callable[[int], np.ndarray]  # a sample less the mean, by its number


def solve_posterior(
    parameters: DeepParameters, channels: Channels, sigma: np.ndarray, key: tuple[int, ...]
) -> FieldPosterior:
    """Solve for the mean, and estimate the variance from draws. `key` keys their random numbers."""
    if any(isinstance(step, Activation) for step in parameters.steps):
        return _nonlinear_posterior(parameters, channels, sigma, key)
    settings = parameters.posterior
    linear_steps = [step for step in parameters.steps if not isinstance(step, Activation)]
    posterior = channels.posterior(linear_steps, sigma)

    def draw(stream: int, index: int) -> Draw:
        return posterior.draw(
            (*key, stream, index), _DRAW_TOLERANCE, settings.max_iterations, channels.framing.noise
        )

    mean = posterior.mean(settings.tolerance, settings.max_iterations).require()
    variance = posterior.variance(settings.draws, partial(draw, _FOR_THE_VARIANCE), settings.variance)
    return FieldPosterior(mean, variance, lambda index: draw(_FOR_SAMPLES, index).solve.require().x)


def _nonlinear_posterior(
    parameters: DeepParameters, channels: Channels, sigma: np.ndarray, key: tuple[int, ...]
) -> FieldPosterior:
    """By randomised optimisation. The draws come in opposite pairs, so that their mean has little noise."""
    settings = parameters.posterior
    posterior = channels.gauss_newton(parameters.steps, sigma)
    optimum = partial(
        posterior.optimum, tolerance=NONLINEAR_TOLERANCE, max_iterations=settings.max_iterations
    )
    unperturbed = optimum(np.zeros((2, *channels.y.shape)), posterior.start())

    def departure(stream: int, index: int, sign: int = 1) -> np.ndarray:
        perturbation = posterior.perturbation((*key, stream, index), channels.framing.noise)
        return optimum(sign * perturbation, unperturbed).solve.require().x - unperturbed.solve.x

    def one_of_a_pair(number: int) -> np.ndarray:
        pair, is_second = divmod(number, 2)
        return departure(_FOR_THE_VARIANCE, pair, -1 if is_second else 1)

    count = settings.draws + settings.draws % 2
    total = np.zeros(channels.y.shape)
    squares = np.zeros(channels.y.shape)
    for first in range(0, count, _DRAWS_AT_ONCE):
        for field in thread_map(one_of_a_pair, range(first, min(first + _DRAWS_AT_ONCE, count))):
            total += field
            squares += field**2
    shift = total / count
    mean = replace(unperturbed.solve, x=unperturbed.solve.x + shift, converged=True)  # as every draw has
    return FieldPosterior(
        mean, squares / count - shift**2, lambda index: departure(_FOR_SAMPLES, index) - shift
    )
