"""The posterior mean as a layer of a network: it is solved by CG, and differentiated implicitly.

The mean u is the root of R(u) = Gᵀ(G u + b) + M (u − y) / σ², whose Jacobian is the posterior precision A. So
du = −A⁻¹ dR, and a backward pass is one more solve with A. No iteration is stored.
"""

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.core.observations import Mask
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.autograd import AutogradContext, to_array
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.deep.chain import Chain
from dgmrf.prior.layers.stack import Prior


def posterior_mean(
    prior: Prior, values: Tensor, sigma: Tensor | float = 0.01, tolerance: float = 1e-4
) -> Tensor:
    """Fill the gaps of a batch of grids with their posterior mean, in a way that gradients pass through.

    The result has gradients in the prior's parameters, in `values` and in `sigma`. There is no trend and no
    frame, and the field is taken as zero beyond the grid, so standardise the values first.

    Parameters
    ----------
    prior : Prior
        A linear one.
    values : Tensor
        (batch, bands, rows, columns), with NaN in the gaps.
    sigma : Tensor or float
        The sd of the noise: one number, or anything that broadcasts to the values.
    tolerance : float
        The error that a solve may leave, in posterior sds.
    """
    _check(prior, values, sigma)
    observed = ~values.isnan()
    y = torch.where(observed, values, 0).double()
    sd = torch.as_tensor(sigma, dtype=torch.float64, device=y.device).expand_as(y)

    chain = Chain(prior.plain_linear_steps(), tuple(y.shape[1:]))
    grids = zip(to_array(y), observed.cpu().numpy(), to_array(sd), strict=True)
    posteriors = [Posterior(chain, Mask(*grid)) for grid in grids]
    means = thread_map(lambda posterior: posterior.mean(tolerance).require().x, posteriors)
    mean = torch.from_numpy(np.stack(means)).to(y)

    residual = prior.adjoint(prior(mean)) + observed * (mean - y) / sd**2
    return (mean - _SolveBackwards.apply(residual, posteriors, tolerance)).to(values.dtype)


class _SolveBackwards(torch.autograd.Function):
    """A⁻¹ R at the root, where that is zero. Only its gradient takes a solve."""

    @staticmethod
    def forward(
        ctx: AutogradContext, residual: Tensor, posteriors: list[Posterior], tolerance: float
    ) -> Tensor:
        ctx.posteriors = posteriors
        ctx.tolerance = tolerance
        return torch.zeros_like(residual)

    @staticmethod
    @once_differentiable
    def backward(ctx: AutogradContext, gradient: Tensor) -> tuple[Tensor, None, None]:
        pairs = zip(ctx.posteriors, to_array(gradient), strict=True)
        solutions = thread_map(lambda pair: _solve(pair[0], pair[1], ctx.tolerance), pairs)
        return torch.from_numpy(np.stack(solutions)).to(gradient), None, None


def _solve(posterior: Posterior, rhs: np.ndarray, tolerance: float) -> np.ndarray:
    """Return A⁻¹ rhs. A gradient may have any size, so it is scaled to that of a draw's right-hand side."""
    size = float(np.sqrt(np.mean(rhs**2 / posterior.diagonal)))
    if size == 0 or not np.isfinite(size):
        return rhs
    return size * posterior.solve(rhs / size, np.zeros_like(rhs), tolerance).require().x


def _check(prior: Prior, values: Tensor, sigma: Tensor | float) -> None:
    if not prior.is_linear:
        raise InputError('Only a linear prior has an exact posterior mean; build it with activation="none".')
    if not (isinstance(values, Tensor) and values.is_floating_point() and values.ndim == 4):
        raise InputError("Give the values as a tensor of floats, (batch, bands, rows, columns).")
    bands, rows, columns = values.shape[1:]
    if bands != prior.bands:
        raise InputError(f"The prior is not for {bands} bands; pass bands={bands} to build_prior.")
    if rows % prior.period or columns % prior.period:
        raise InputError(f"This prior needs sides that {prior.period} divides; pad the values with NaN.")
    if values.isinf().any() or not (torch.as_tensor(sigma) > 0).all():
        raise InputError("The values must be finite or NaN, and sigma above zero.")
