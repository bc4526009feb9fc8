"""The contract of a linear prior, z = G x + b with z standard normal, and what its implementations share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dgmrf.kernels.network import CENTRE, Network, Offsets, taps_of

# Writes its result for the first array into the second, and returns the inner product of the two.
Operator = Callable[[np.ndarray, np.ndarray], float]


class Border(NamedTuple):
    profile: np.ndarray  # the cheapest way for a field of ones to meet the border
    stiffness: np.ndarray  # what that still costs, in each cell


class Hint(NamedTuple):
    """For the preconditioner: the prior as a sum of parts, and what a smooth bump costs under each."""

    strengths: np.ndarray  # (channels, parts, rows, columns): how strong each part is in each cell
    energies: np.ndarray  # (channels, parts, levels): a bump's energy at unit strength
    border: Border | None = None  # None where it is free


class LinearPrior(ABC):
    """Q = GᵀG on fields of `shape` (channels, rows, columns). G may have more rows than columns."""

    shape: tuple[int, ...]
    innovations_shape: tuple[int, ...]
    diagonal: np.ndarray  # of Q
    bias: np.ndarray | None = None

    @abstractmethod
    def apply(self, x: np.ndarray) -> np.ndarray:
        """G x"""

    @abstractmethod
    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Gᵀ z"""

    @abstractmethod
    def log_det(self) -> float:
        """½ Σ log of Q's eigenvalues that are not zero, which for a square G is log |det G|."""

    @abstractmethod
    def hint(self) -> Hint | None:
        """None where there is no grid to coarsen, so that the diagonal must do."""

    def shifted(self, shift: np.ndarray) -> Operator:
        """The product with Q + diag(shift), in float32 and float64. Override it to do that in one pass."""

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            out[...] = self.adjoint(self.apply(x)) + shift * x
            return float((x * out).sum(dtype=float))

        return multiply


def stencil_matrix(weights: np.ndarray, offsets: Offsets, shape: tuple[int, ...]) -> sparse.csc_array:
    """The matrix of a stencil, on a grid whose rows and columns end `shape`."""
    rows, columns = shape[-2:]
    matrix = sparse.csc_array((len(weights) * rows * columns, weights.shape[1] * rows * columns))
    for tap, (dy, dx) in enumerate(offsets):
        if abs(dy) < rows and abs(dx) < columns:
            shift = sparse.kron(sparse.eye_array(rows, k=dy), sparse.eye_array(columns, k=dx), format="csc")
            matrix += sparse.kron(sparse.csc_array(weights[..., tap]), shift, format="csc")
    return matrix


def factorised(matrix: sparse.sparray) -> Any:
    return sparse.linalg.splu(matrix.tocsc())


def sparse_log_det(matrix: sparse.sparray) -> float:
    """log |det|, exact but slow on a large grid. The fits use each filter's closed form instead."""
    return float(np.log(np.abs(factorised(matrix).U.diagonal())).sum())


def close_operator(network: Network, returning: Sequence[Sequence[tuple[int, int, int]]]) -> None:
    """End a network with Σ returning taps + shift · x for each channel, probed against x.

    The shifts are the first scale maps. The weights are a one for each channel, then for each channel those
    of its returning taps and a one.
    """
    shifted = [network.add(taps_of([x], CENTRE), scale=x) for x in network.inputs]
    outputs = [network.add([*taps, (plane, 0, 0)]) for taps, plane in zip(returning, shifted, strict=True)]
    network.set_outputs(outputs)
    for x, plane in zip(network.inputs, outputs, strict=True):
        network.planes[plane].probes = taps_of([x], CENTRE)


def network_operator(network: Network, weights: np.ndarray, scales: np.ndarray) -> Operator:
    scales = scales.astype(np.float32, copy=False)
    typed: dict[int, np.ndarray] = {4: weights.astype(np.float32), 8: weights.astype(np.float64)}

    def multiply(x: np.ndarray, out: np.ndarray) -> float:
        return float(network.run(typed[x.itemsize], x[None], out[None], scales=scales).sum())

    return multiply
