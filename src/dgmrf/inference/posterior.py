"""The exact posterior under a linear DGMRF, in tensors. Solves run on the CPU, whatever the device."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from dgmrf.errors import InputError
from dgmrf.inference.border import Border, padded_border
from dgmrf.inference.cg import MAX_ITERATIONS, Operator, Solve
from dgmrf.inference.multilevel import bumps
from dgmrf.inference.precision import close_operator, network_operator
from dgmrf.inference.system import Draw, System
from dgmrf.kernels.network import Network, taps_of
from dgmrf.kernels.stencil import Stencil, flatten
from dgmrf.kernels.threads import thread_map


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), np.float64)


class _PriorPrecision:
    """A snapshot of a linear prior, as the solver's `Precision`."""

    @torch.no_grad()
    def __init__(self, prior: Any, shape: tuple[int, ...]) -> None:
        self.prior, self.shape = deepcopy(prior).to("cpu", torch.float64), shape
        self.bias = _array(self.prior(torch.zeros(1, *shape, dtype=torch.float64))[0])
        self.innovations_shape = self.bias.shape
        self.diagonal = _array(self.prior.precision_diagonal(shape))
        self.border: Border | None = padded_border(self._multiply, shape)

    @torch.no_grad()
    def _multiply(self, fields: np.ndarray) -> np.ndarray:
        return self.prior.adjoint(self.prior.linear(torch.from_numpy(fields))).numpy()

    @torch.no_grad()
    def _linear(self, x: np.ndarray) -> np.ndarray:
        return self.prior.linear(torch.from_numpy(x)[None])[0].numpy()

    @torch.no_grad()
    def adjoint(self, innovations: np.ndarray) -> np.ndarray:
        return self.prior.adjoint(torch.from_numpy(innovations).double()[None])[0].numpy()

    @cached_property
    @torch.no_grad()
    def _fused(self) -> tuple[Network, np.ndarray] | None:
        stencils = self.prior.stencils()
        if not stencils:
            return None
        body: list[Stencil] = stencils + [stencil.adjoint() for stencil in reversed(stencils)]
        last = body.pop()
        network = Network(self.shape[0])
        planes = network.inputs
        for stencil in body:
            planes = network.add_layer(planes, stencil.offsets, len(stencil.weights))
        close_operator(network, [taps_of(planes, last.offsets)] * self.shape[0])
        ones = torch.ones(self.shape[0], 1, dtype=torch.float64)
        closing = torch.cat([last.weights.flatten(1), ones], dim=1)
        return network, flatten([*(stencil.weights for stencil in body), ones, closing], np.dtype(float))

    def shifted(self, shift: np.ndarray) -> Operator:
        if self._fused:
            return network_operator(*self._fused, shift)

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            out[...] = self._multiply(x.astype(float)[None])[0] + shift * x
            return float((x * out).sum(dtype=float))

        return multiply

    def bump_energies(self, levels: int) -> tuple[np.ndarray, np.ndarray]:
        energies = np.empty((self.shape[0], levels))
        for level, profile in enumerate(bumps(levels)):
            bump = np.outer(*(_centred(profile, size) for size in self.shape[1:]))
            for channel, unit in enumerate(np.eye(self.shape[0])):
                field = unit[:, None, None] * bump
                energies[channel, level] = np.square(self._linear(field)).sum()
        return np.ones((self.shape[0], 1, *self.shape[1:])), energies[:, None]


def _centred(profile: np.ndarray, size: int) -> np.ndarray:
    start = (len(profile) + size) // 2
    return np.pad(profile, size)[start : start + size]


@dataclass(frozen=True)
class Draws:
    """Zero-mean posterior draws, (draws, channels, rows, columns)."""

    x: Tensor
    _draws: list[Draw]

    @property
    def solves(self) -> list[Solve[np.ndarray]]:
        return [draw.solve for draw in self._draws]

    def require(self) -> Self:
        for solve in self.solves:
            solve.require()
        return self


class Posterior:
    """The posterior of u = x + F β, for z = G x + b standard normal and y = u + σ ε on the mask.

    `y` and `mask` are (channels, rows, columns); `covariates` has one more axis in front. β has the prior
    N(0, 1 / trend_precision²). Results come back in the dtype and on the device of `y`.
    """

    def __init__(
        self,
        prior: Any,
        y: Tensor,
        mask: Tensor,
        sigma: float,
        covariates: Tensor | None = None,
        trend_precision: float = 1e-4,
    ) -> None:
        self._like, observed = y, _array(mask) > 0
        self._y = np.where(observed, _array(y), 0)
        precision = _PriorPrecision(prior, tuple(y.shape))
        trend = None if covariates is None else _array(covariates)
        self.system = System(precision, observed / float(sigma) ** 2, trend, trend_precision)
        self._bias_force = precision.adjoint(precision.bias)

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._like)

    @property
    def diagonal(self) -> Tensor:
        return self._tensor(self.system.diagonal)

    def mean(
        self, start: Tensor | None = None, tolerance: float = 1e-4, max_iterations: int = MAX_ITERATIONS
    ) -> Solve[Tensor]:
        system = self.system
        rhs = system.data_precision * self._y - system.trend.project(self._bias_force)
        solve: Any = system.solve(rhs, self._y if start is None else _array(start), tolerance, max_iterations)
        return replace(solve, x=self._tensor(solve.x))

    def draws(
        self, n: int, seed: int, tolerance: float = 3e-3, max_iterations: int = MAX_ITERATIONS
    ) -> Draws:
        draws = thread_map(lambda index: self.system.draw((seed, index), tolerance, max_iterations), range(n))
        return Draws(self._tensor(np.stack([draw.solve.x for draw in draws])), draws)

    def variance(self, draws: Draws, method: str = "rbmc") -> Tensor:
        """Marginal variances by simple RBMC (Sidén et al., 2018) or by plain Monte Carlo."""
        if method == "mc":
            return draws.x.square().mean(0)
        if method != "rbmc":
            raise InputError(f"Unknown variance method {method!r}: choose rbmc or mc.")
        spread = sum(self.system.unexplained(draw) ** 2 for draw in draws._draws) / len(draws.x)
        return self._tensor(1 / self.system.diagonal + spread)

    def coefficients(self, u: Tensor) -> Tensor:
        """The most likely β given u."""
        return self._tensor(self.system.trend.coefficients(_array(u), self._bias_force))

    def detrend(self, u: Tensor) -> Tensor:
        """x = u − F β"""
        trend = self.system.trend
        return u - self._tensor(trend.field(trend.coefficients(_array(u), self._bias_force), tuple(u.shape)))
