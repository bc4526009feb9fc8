"""The prior: z = g(x) is standard normal, and g is a stack of layers (Section 3.1)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from dgmrf.errors import InputError
from dgmrf.kernels.energy import chain_energy
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.chain import column_norms
from dgmrf.prior.layers.activations import Elementwise
from dgmrf.prior.layers.channels import Squeeze
from dgmrf.prior.layers.layer import Layer, LinearLayer, Shape, StencilLayer


class Prior(nn.Module):
    """Fields have shape (batch, channels, rows, columns). For a linear prior, g(x) = Gx + b."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        super().__init__()
        self.layers: Sequence[Layer] = nn.ModuleList(layers)  # type: ignore[assignment]

    @property
    def is_linear(self) -> bool:
        return all(isinstance(layer, LinearLayer) for layer in self.layers)

    @property
    def period(self) -> int:
        """The prior repeats every so many cells, and a grid's sides must be multiples of that."""
        return 2 ** sum(isinstance(layer, Squeeze) for layer in self.layers)

    def forward(self, x: Tensor) -> Tensor:
        for layer in self.layers:
            x = layer(x)
        return x

    def log_density(self, x: Tensor) -> Tensor:
        """log p(x) by change of variables, averaged over the batch."""
        constant = x[0].numel() * math.log(2 * math.pi) / 2
        if self.is_linear:
            return self.log_det(x.shape[1:]) - self.energy(x) / (2 * len(x)) - constant
        log_jacobians = []
        for layer in self.layers:
            x, log_jacobian = layer.with_log_jacobian(x)
            log_jacobians.append(log_jacobian)
        return sum(log_jacobians) - x.square().sum() / (2 * len(x)) - constant

    def energy(self, x: Tensor) -> Tensor:
        """‖g(x)‖², summed over the batch."""
        stencils = self.stencils()
        return self(x).square().sum() if stencils is None else chain_energy(x, stencils)

    @torch.no_grad()
    def sample(self, count: int, shape: Shape, seed: int = 0) -> Tensor:
        """`count` exact draws x = g⁻¹(z) of shape (channels, rows, columns), as float64 on the CPU."""
        for layer in self.layers:
            shape = layer.output_shape(shape)
        x = torch.randn(count, *shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
        for layer in reversed(self.layers):
            x = layer.inverse(x)
        return x

    def stencils(self) -> list[Stencil] | None:
        """The layers as a chain for the fused kernels; None unless every layer is one convolution."""
        stencils = [layer.stencil() for layer in self.layers if isinstance(layer, StencilLayer)]
        return stencils if len(stencils) == len(self.layers) else None

    def linear(self, x: Tensor) -> Tensor:
        """Gx."""
        for layer in self._linear_layers():
            x = layer.linear(x)
        return x

    def adjoint(self, z: Tensor) -> Tensor:
        """Gᵀz."""
        for layer in reversed(self._linear_layers()):
            z = layer.adjoint(z)
        return z

    def log_det(self, shape: Shape) -> Tensor:
        """log |det G| for fields of shape (channels, rows, columns)."""
        terms = []
        for layer in self._linear_layers():
            terms.append(layer.log_det(shape))
            shape = layer.output_shape(shape)
        return sum(terms[1:], start=terms[0])

    def precision_diagonal(self, shape: Shape) -> Tensor:
        """The exact diag(GᵀG), of shape (channels, rows, columns); differentiable."""
        like, steps = next(iter(self.state_dict().values())), [_step(each) for each in self._linear_layers()]
        return column_norms(steps, shape, lambda x: self.linear(torch.from_numpy(x).to(like)))

    def steps(self) -> list[Any]:
        """The layers as a `Chain` or a `Flow` takes them, but in tensors."""
        return [_step(layer) for layer in self.layers]

    def linear_part(self) -> "Prior":
        """Without its activations. The two share their parameters."""
        return Prior([layer for layer in self.layers if not isinstance(layer, Elementwise)])

    @torch.no_grad()
    def suit_activations(self, x: Tensor) -> None:
        for layer in self.layers:
            if isinstance(layer, Elementwise):
                layer.suit(x)
            x = layer(x)

    def _linear_layers(self) -> list[LinearLayer]:
        layers = [layer for layer in self.layers if isinstance(layer, LinearLayer)]
        if len(layers) < len(self.layers):
            raise InputError("A non-linear prior has no matrix G; choose model.activation=none.")
        return layers


def _step(layer: Layer) -> Any:
    if isinstance(layer, Elementwise):
        return layer.curve()
    if isinstance(layer, StencilLayer):
        return layer.stencil()
    if isinstance(layer, Squeeze):
        return None
    raise InputError(
        f"The solver cannot take a {type(layer).__name__}; make it a StencilLayer or an Elementwise."
    )
