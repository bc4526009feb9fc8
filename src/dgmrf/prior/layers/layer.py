"""The contract of a layer: a bijection of fields of shape (batch, channels, rows, columns)."""

import torch
from torch import Tensor, nn

from dgmrf.core.prior import factorised, stencil_matrix
from dgmrf.kernels.autograd import apply_stencil
from dgmrf.kernels.stencil import Stencil

Shape = tuple[int, ...]  # of one field: (channels, rows, columns)


class Layer(nn.Module):
    """One invertible step of a prior. A subclass implements `forward`, `log_jacobian` and `inverse`."""

    def log_jacobian(self, x: Tensor) -> Tensor:
        """Return log |det ∂layer/∂x|, averaged over the batch."""
        raise NotImplementedError

    def with_log_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the output and the log-Jacobian. Override this where the two share their work."""
        return self(x), self.log_jacobian(x)

    def inverse(self, z: Tensor) -> Tensor:
        """Return the x that the layer maps to z. It need not be differentiable."""
        raise NotImplementedError

    def output_shape(self, shape: Shape) -> Shape:
        """Return the shape of the output for an input of this shape. By default, they are the same."""
        return shape


class LinearLayer(Layer):
    """An affine layer, z = G x + b."""

    def linear(self, x: Tensor) -> Tensor:
        """Return G x."""
        raise NotImplementedError

    def adjoint(self, z: Tensor) -> Tensor:
        """Return Gᵀ z."""
        raise NotImplementedError

    def log_det(self, shape: Shape) -> Tensor:
        """Return log |det G| for inputs of this shape."""
        raise NotImplementedError

    def log_jacobian(self, x: Tensor) -> Tensor:
        """Return log |det G|, which depends only on the shape of x."""
        return self.log_det(x.shape[1:])


class StencilLayer(LinearLayer):
    """A linear layer that is one convolution. A subclass gives `stencil` and `log_det`; the rest follows."""

    def stencil(self) -> Stencil:
        """Return the convolution, with tensors that carry gradients as its weights and bias."""
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        """Return G x + b."""
        return apply_stencil(x, self.stencil())

    def linear(self, x: Tensor) -> Tensor:
        """Return G x."""
        return apply_stencil(x, self.stencil()._replace(bias=None))

    def adjoint(self, z: Tensor) -> Tensor:
        """Return Gᵀ z."""
        return apply_stencil(z, self.stencil().adjoint())

    def inverse(self, z: Tensor) -> Tensor:
        """Return G⁻¹ (z − b), by a sparse factorisation in float64 on the CPU."""
        stencil = self.stencil()
        weights = stencil.weights.detach().cpu().double().numpy()
        matrix = stencil_matrix(weights, stencil.offsets, z.shape)
        unbiased = z if stencil.bias is None else z - stencil.bias[:, None, None]
        columns = unbiased.detach().cpu().double().flatten(1).numpy().T
        solutions = factorised(matrix).solve(columns)
        return torch.from_numpy(solutions.T.copy()).reshape(z.shape).to(z)
