"""An additive multilevel preconditioner for Q + diag(stiffness).

Level l spans B-spline bumps 2ˡ cells apart, and scales each by the inverse of its own energy:

    B_l = 1 / (E_l + w_l) + T_l P B_{l+1} Pᵀ T_l,    T_l = E_l / (E_l + w_l),

where E_l is a bump's energy under the prior and w_l is how stiffly the data hold it. The first term is the
level's gain. The gate T_l keeps coarser corrections off the cells that data already pin. Every scale of a gap
gets a level of its own, so the iteration count hardly depends on its size.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dgmrf.core.prior import Border, Hint, Operator
from dgmrf.kernels.pyramid import Cycle, coarsen

# Turns the stiffness summed under a bump into an energy. Iteration counts are flat from 0.3 to 1.
_SELF_OVERLAP = 0.5
# Neighbouring coarse levels overlap, so each is trusted by less than the finest; set by judgement.
_COARSE_GAIN = 0.7


class Multilevel:
    """The preconditioner of one channel.

    `diagonal`, that of Q, and `stiffness` are (rows, columns). The rest is that channel's part of a `Hint`.
    """

    def __init__(
        self,
        diagonal: np.ndarray,
        stiffness: np.ndarray,
        strengths: np.ndarray,
        energies: np.ndarray,
        border: Border | None = None,
    ) -> None:
        energy = diagonal.astype(np.float32, copy=False)
        stiffness = stiffness.astype(np.float32, copy=False)
        gain = 1 / (energy + stiffness)
        gains = [gain]
        gates = []
        if border is not None:
            stiffness = stiffness + border.stiffness  # on the finest level, the diagonal has this already

        # Summed under each bump of the current level: a field of ones, and the strength of each part.
        area = np.ones_like(energy)
        part_strengths = list(strengths.astype(np.float32, copy=False))
        for part_energies in energies.T.astype(np.float32):
            gate = energy * gain
            gates.append(gate)

            stiffness = coarsen(stiffness * gate)  # data and prior act as springs in series
            area = coarsen(area)
            part_strengths = [coarsen(strength) for strength in part_strengths]
            energy = np.einsum("k,kij->ij", part_energies, part_strengths) / area
            gain = 1 / (energy + _SELF_OVERLAP * stiffness)
            gains.append(_COARSE_GAIN * gain)

        if border is not None:
            gates[0] *= border.profile.astype(np.float32)  # coarse corrections bend to meet the border
        self._cycle = Cycle(gains, gates)

    def operator(self) -> Operator:
        """Return B₀, with scratch space of its own, so that solves may run side by side."""
        return partial(self._cycle.apply, scratch=self._cycle.scratch())


class Jacobi:
    """The finest level alone, 1 / diagonal, for a prior that has no grid to coarsen."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self._gain = (1 / diagonal).astype(np.float32)

    def operator(self) -> Operator:
        """Return the product with the gain. It needs no scratch space."""
        return self._apply

    def _apply(self, residual: np.ndarray, out: np.ndarray) -> float:
        np.multiply(self._gain, residual, out=out)
        return float(np.vdot(residual, out))


def channel_preconditioners(
    diagonal: np.ndarray, stiffness: np.ndarray, hint: Hint | None
) -> Sequence[Multilevel | Jacobi]:
    """Build the preconditioner of each channel, from Q's diagonal, the stiffness and Q's hint."""
    if hint is None:
        return [Jacobi(channel_diagonal) for channel_diagonal in diagonal + stiffness]
    preconditioners = []
    for channel in range(len(diagonal)):
        border = None
        if hint.border is not None:
            border = Border(hint.border.profile[channel], hint.border.stiffness[channel])
        preconditioners.append(
            Multilevel(
                diagonal[channel], stiffness[channel], hint.strengths[channel], hint.energies[channel], border
            )
        )
    return preconditioners
