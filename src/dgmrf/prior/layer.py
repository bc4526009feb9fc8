"""The contract of a layer: a bijection of fields of shape (batch, channels, rows, columns)."""

from torch import Tensor, nn

from dgmrf.kernels.stencil import Stencil, apply_stencil
from dgmrf.prior.sparse import solve_stencil

Shape = tuple[int, ...]  # (channels, rows, columns)


class Layer(nn.Module):
    def log_jacobian(self, x: Tensor) -> Tensor:
        """log |det ∂layer/∂x|, averaged over the batch."""
        raise NotImplementedError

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
        return solve_stencil(self.stencil(), z)
