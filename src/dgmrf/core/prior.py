"""The contract of a linear prior, z = G x + b with z standard normal, and what its implementations share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dgmrf.kernels.network import CENTRE, Network, Offsets, taps_of
from dgmrf.kernels.tables import Tap

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

# A symmetric matrix A as a function of (x, out): it sets `out` to A x, and returns ⟨x, out⟩.
Operator = Callable[[np.ndarray, np.ndarray], float]


class Border(NamedTuple):
    """How a prior that pads with zeros pulls a field down near the border. Both are fields of its shape."""

    profile: np.ndarray  # the cheapest way for a field of ones to meet the border
    stiffness: np.ndarray  # what that still costs, in each cell


class Hint(NamedTuple):
    """What the preconditioner needs to know of a prior: its parts, and what a smooth bump costs under each.

    The bumps are those of `kernels.pyramid.bumps`, one for each level.
    """

    strengths: np.ndarray  # (channels, parts, rows, columns): how strong each part is in each cell
    energies: np.ndarray  # (channels, parts, levels): a bump's energy at unit strength
    border: Border | None = None  # None if the border is free


class LinearPrior(ABC):
    """A Gaussian prior with the precision Q = GᵀG. G may have more rows than columns."""

    shape: tuple[int, ...]  # of x: (channels, rows, columns)
    innovations_shape: tuple[int, ...]  # of z
    diagonal: np.ndarray  # of Q, as a field
    bias: np.ndarray | None = None  # b

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x."""

    @abstractmethod
    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z."""

    @abstractmethod
    def log_det(self) -> float:
        """Return ½ Σ log λ over Q's eigenvalues λ that are not zero, which for a square G is log |det G|."""

    @abstractmethod
    def hint(self) -> Hint | None:
        """Describe the prior to the preconditioner, or return None if there is no grid to coarsen."""

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with Q + diag(shift), for fields in both float32 and float64.

        The solver spends most of its time in this, so override it if it can be done in one pass.
        """

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            out[...] = self.adjoint(self.apply(x)) + shift * x
            return float((x * out).sum(dtype=float))

        return multiply


def stencil_matrix(weights: np.ndarray, offsets: Offsets, shape: tuple[int, ...]) -> sparse.csc_array:
    """Return the matrix of a zero-padded stencil, on the grid of the last two axes of `shape`.

    `weights` is (output channels, input channels, taps). The matrix acts on fields flattened in C order.
    """
    rows, columns = shape[-2:]
    output_channels, input_channels, _ = weights.shape
    matrix = sparse.csc_array((output_channels * rows * columns, input_channels * rows * columns))
    for tap, (dy, dx) in enumerate(offsets):
        if abs(dy) < rows and abs(dx) < columns:
            shift = sparse.kron(sparse.eye_array(rows, k=dy), sparse.eye_array(columns, k=dx), format="csc")
            matrix += sparse.kron(sparse.csc_array(weights[..., tap]), shift, format="csc")
    return matrix


def factorised(matrix: sparse.sparray) -> "SuperLU":
    """Return the LU factors of a square sparse matrix."""
    return sparse.linalg.splu(matrix.tocsc())


def sparse_log_det(matrix: sparse.sparray) -> float:
    """Return log |det|, exactly. This is slow on a large grid, so the fits use each filter's closed form."""
    pivots = factorised(matrix).U.diagonal()
    return float(np.log(np.abs(pivots)).sum())


def close_operator(network: Network, returning: Sequence[Sequence[Tap]]) -> None:
    """Finish a network, so that it computes (Q + diag(shift)) x and probes that against its input x.

    `returning` has, for each channel, the taps that add up to Q x. The first scale maps must be the shift,
    one for each channel. The new planes take these weights: a one for each channel, and then, for each
    channel in turn, the weights of its returning taps and another one.
    """
    shift_terms = [network.add(taps_of([channel], CENTRE), scale=channel) for channel in network.inputs]
    outputs = []
    for channel, taps, shift_term in zip(network.inputs, returning, shift_terms, strict=True):
        output = network.add([*taps, *taps_of([shift_term], CENTRE)])
        network.planes[output].probes = taps_of([channel], CENTRE)
        outputs.append(output)
    network.set_outputs(outputs)


def network_operator(network: Network, weights: np.ndarray, scales: np.ndarray) -> Operator:
    """Return the operator of a network that `close_operator` finished, with these weights and scale maps."""
    scales = scales.astype(np.float32, copy=False)
    shape = scales.shape[1:]
    bound = {
        dtype: network.bind(weights.astype(dtype), shape, scales=scales) for dtype in (np.float32, np.float64)
    }

    def multiply(x: np.ndarray, out: np.ndarray) -> float:
        channel_products = bound[x.dtype.type].run(x[None], out[None])
        return float(channel_products.sum())

    return multiply
