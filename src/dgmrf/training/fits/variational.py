"""The variational distribution q(x) q(β) of Section 4.1, and a correlated one that goes past the paper."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dgmrf.core.geometry import seq_offsets
from dgmrf.errors import InputError
from dgmrf.kernels.autograd import apply_stencil
from dgmrf.kernels.energy import sampled_energy
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.channels import TREND_PRECISION, Channels
from dgmrf.prior.layers import Prior
from dgmrf.prior.layers.layer import StencilLayer
from dgmrf.training.fits.problem import Problem

# Each layer of the correlated q scans the opposite way to the one before, then the axes swap.
Q_SCANS = (0, 3, 4, 7)
# The paper gives no initial values. ν starts at the data; these choose its gaps, and β:
# the observed mean and β = 0; zero and β = 0; or zero and β by least squares.
STARTS = ("mean", "zero", "ols")


class Variational(nn.Module):
    """x = ν + diag(sd) · Lε, and independent Gaussian trend coefficients.

    L is a stack of `depth` 5×5 seq layers that act among the missing cells. Their diagonals are one, so
    det L = 1 and the entropy is that of the mean-field q, which is the case `depth` = 0.
    """

    y: Tensor
    mask: Tensor
    basis: Tensor
    basis_power: Tensor

    def __init__(
        self,
        problem: Problem,
        sd: float,
        depth: int = 0,
        start: str = "mean",
        beta_sd: float | None = None,
        coordinates: Sequence[float] | None = None,
        beta_shift: float = 0.0,
    ) -> None:
        super().__init__()
        y, mask, basis = problem.y, problem.mask, problem.regressors
        if coordinates is not None and len(basis):
            basis = _in_coordinates(problem, coordinates)
        beta = y.new_zeros(len(basis))
        if start == "ols" and len(basis):
            beta = torch.linalg.pinv(basis[:, mask].T) @ y[mask]
        residual = (y - torch.tensordot(beta, basis, dims=1)) * mask
        level = residual.sum(dim=(1, 2), keepdim=True) / mask.sum(dim=(1, 2), keepdim=True)
        mean = torch.where(mask, residual, level * (start == "mean"))
        # ν + Fβ stays. But the two pin each other, so x keeps this trend, which the filters must ignore.
        shift = torch.full_like(beta, beta_shift)
        beta, mean = beta + shift, mean - torch.tensordot(shift, basis, dims=1)
        self.mean = nn.Parameter(mean.float()[None])
        self.log_sd = nn.Parameter(torch.full_like(self.mean, math.log(sd)))
        self.beta = nn.Parameter(beta.float())
        self.beta_log_sd = nn.Parameter(torch.full_like(self.beta, math.log(beta_sd or sd)))
        self.offsets = [seq_offsets(5, Q_SCANS[i % len(Q_SCANS)])[1:] for i in range(depth)]
        self.taps = nn.ParameterList(torch.zeros(len(y), len(y), len(offsets)) for offsets in self.offsets)
        basis_power = (basis.square() * mask).sum(dim=(1, 2, 3))
        for name, value in {"y": y, "mask": mask, "basis": basis, "basis_power": basis_power}.items():
            self.register_buffer(name, value.float(), persistent=False)

    def deviations(self, count: int, seed: int) -> Tensor:
        """Draws of x − ν."""
        generator = torch.Generator(self.y.device).manual_seed(seed)
        return self.spread(torch.randn(count, *self.y.shape, generator=generator, device=self.y.device))

    def spread(self, noise: Tensor) -> Tensor:
        """diag(sd) · Lε: the square root of the covariance."""
        gap = 1 - self.mask
        for taps, offsets in zip(self.taps, self.offsets, strict=True):
            noise = torch.addcmul(noise, gap, apply_stencil(gap * noise, Stencil(taps, offsets)))
        return self.log_sd.exp() * noise

    def is_fused(self, prior: Prior) -> bool:
        """Whether one kernel draws the samples and takes them through the whole prior."""
        return not self.offsets and all(isinstance(layer, StencilLayer) for layer in prior.layers)

    def expected_log_prior(self, prior: Prior, samples: int, seed: int) -> Tensor:
        """E log p(x), by the reparameterisation trick."""
        stencils = prior.stencils() if self.is_fused(prior) else None
        if stencils is None:
            return prior.log_density(self.mean + self.deviations(samples, seed))
        energy = sampled_energy(self.mean, self.log_sd.exp(), stencils, samples, seed)
        return prior.log_det(self.y.shape) - (energy + self.y.numel() * math.log(2 * math.pi)) / 2

    def expected_squared_error(self) -> Tensor:
        """E ‖m (y − x − Fβ)‖², which has a closed form because q is independent at the observed cells."""
        spread = (self.y - self.predictive_mean()).square() + torch.exp(2 * self.log_sd[0])
        return (self.mask * spread).sum() + self.basis_power @ torch.exp(2 * self.beta_log_sd)

    def sampled_squared_error(self, samples: int, seed: int) -> Tensor:
        """The same from draws of x and β, as the paper's Eq. 10 has it."""
        generator = torch.Generator(self.y.device).manual_seed(seed)
        noise = torch.randn(samples, len(self.beta), generator=generator, device=self.y.device)
        trend = torch.tensordot(self.beta + self.beta_log_sd.exp() * noise, self.basis, dims=1)
        errors = self.y - self.mean - trend - self.deviations(samples, seed + 1)
        return (self.mask * errors.square().mean(0)).sum()

    def entropy(self) -> Tensor:
        """The entropy of q(x)."""
        return self.log_sd.sum() + self.y.numel() * math.log(2 * math.pi * math.e) / 2

    def trend_divergence(self) -> Tensor:
        """KL(q(β) ‖ p(β))."""
        second_moment = TREND_PRECISION**2 * (self.beta.square() + torch.exp(2 * self.beta_log_sd))
        return ((second_moment - 1) / 2 - self.beta_log_sd - math.log(TREND_PRECISION)).sum()

    def predictive_mean(self) -> Tensor:
        """E (x + Fβ)."""
        return self.mean[0] + torch.tensordot(self.beta, self.basis, dims=1)

    @torch.no_grad()
    def predictive_variance(self, draws: int, seed: int) -> Tensor:
        """Var (x + Fβ); exact for the mean-field q, and from draws for the correlated one."""
        field = (
            self.deviations(draws, seed).square().mean(0) if self.offsets else torch.exp(2 * self.log_sd[0])
        )
        return field + torch.tensordot(torch.exp(2 * self.beta_log_sd), self.basis.square(), dims=1)


def _in_coordinates(problem: Problem, sides: Sequence[float]) -> Tensor:
    """F with the data's top, bottom, left and right at `sides`. It spans the same trends, but q differs."""
    if not isinstance(problem.channels, Channels) or any(problem.channels.raster.wrap):
        raise InputError("fit.coordinates needs a grid with four sides; set it to null.")
    basis = problem.regressors.clone().unflatten(0, (len(problem.y), -1))
    for axis, (before, after) in enumerate(problem.channels.framing.margins):
        first, last = sides[2 * axis : 2 * axis + 2]
        cells = torch.arange(-before, problem.y.shape[1 + axis] - before)
        ramp = first + (last - first) * cells / max(len(cells) - before - after - 1, 1)
        basis[:, 1 + axis] = basis[:, 0] * (ramp if axis else ramp[:, None])
    return basis.flatten(0, 1)
