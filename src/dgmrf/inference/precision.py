"""What the solver needs to know of a prior."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from dgmrf.inference.border import Border
from dgmrf.inference.cg import Operator
from dgmrf.kernels.network import Network, taps_of
from dgmrf.kernels.offsets import CENTRE


class Precision(Protocol):
    """Q = GᵀG on fields of `shape` (channels, rows, columns). G may have more rows than columns."""

    shape: tuple[int, ...]
    innovations_shape: tuple[int, ...]
    diagonal: np.ndarray
    border: Border | None  # None where it is free

    def adjoint(self, innovations: np.ndarray) -> np.ndarray:
        """Gᵀz"""

    def shifted(self, shift: np.ndarray) -> Operator:
        """The product with Q + diag(shift), for fields in float32 and in float64. `shift` is float32."""

    def bump_energies(self, levels: int) -> tuple[np.ndarray, np.ndarray]:
        """The `strengths` and `energies` of `Multilevel`, each with the channels in front."""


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
