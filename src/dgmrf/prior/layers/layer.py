"""The contract of a layer: a bijection of fields of shape (batch, channels, rows, columns)."""

import torch
from torch import Tensor, nn

from dgmrf.core.prior import factorised, stencil_matrix
from dgmrf.kernels.autograd import apply_stencil
from dgmrf.kernels.stencil import Stencil

Shape = tuple[int, ...]  # (channels, rows, columns)


class Layer(nn.Module):
    def log_jacobian(self, x: Tensor) -> Tensor:
        """log |det ∂layer/∂x|, averaged over the batch."""
        raise NotImplementedError

    def with_log_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The output too. Override it where the two share their work."""
        return self(x), self.log_jacobian(x)

    def inverse(self, z: Tensor) -> Tensor:
        """The x that the layer maps to z. Not differentiable."""
        raise NotImplementedError

    def output_shape(self, shape: Shape) -> Shape:
        return shape


class LinearLayer(Layer):
    """An affine layer, z = Gx + b."""

    def linear(self, x: Tensor) -> Tensor:
        """Gx."""
        raise NotImplementedError

    def adjoint(self, z: Tensor) -> Tensor:
        """Gᵀz."""
        raise NotImplementedError

    def log_det(self, shape: Shape) -> Tensor:
        """log |det G| for inputs of this shape."""
        raise NotImplementedError

    def log_jacobian(self, x: Tensor) -> Tensor:
        return self.log_det(x.shape[1:])


class StencilLayer(LinearLayer):
    """A linear layer that is one convolution. It gives its stencil and determinant; the rest follows."""

    def stencil(self) -> Stencil:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return apply_stencil(x, self.stencil())

    def linear(self, x: Tensor) -> Tensor:
        return apply_stencil(x, self.stencil()._replace(bias=None))

    def adjoint(self, z: Tensor) -> Tensor:
        return apply_stencil(z, self.stencil().adjoint())

    def inverse(self, z: Tensor) -> Tensor:
        weights, offsets, bias = self.stencil()
        matrix = stencil_matrix(weights.detach().cpu().double().numpy(), offsets, z.shape)
        target = (z if bias is None else z - bias[:, None, None]).detach().cpu().double().flatten(1)
        return torch.from_numpy(factorised(matrix).solve(target.numpy().T).T.copy()).reshape(z.shape).to(z)
