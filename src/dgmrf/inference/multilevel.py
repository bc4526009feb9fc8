"""An additive multilevel preconditioner for Q + diag(stiffness).

Level l spans B-spline bumps 2ˡ cells apart, and scales each by the inverse of its own energy:

    B_l = 1 / (E_l + w_l) + T_l P B_{l+1} Pᵀ T_l,    T_l = E_l / (E_l + w_l),

where E_l is a bump's energy under the prior and w_l is how stiffly the data hold it. The gate T_l keeps
coarser corrections off the cells that data already pin. Every scale of a gap gets a level of its own, so
the iteration count hardly depends on its size.
"""

import numpy as np

from dgmrf.kernels.pyramid import coarsen, down_and_up

# Turns the stiffness summed under a bump into an energy. Iteration counts are flat from 0.3 to 1.
_SELF_OVERLAP = 0.5
# Neighbouring coarse levels overlap, so each is trusted by less than the finest.
_COARSE_GAIN = 0.7


class Multilevel:
    """The preconditioner of one channel. All but the first two arguments come from a prior's `Hint`."""

    def __init__(
        self,
        diagonal: np.ndarray,
        stiffness: np.ndarray,
        strengths: np.ndarray,
        energies: np.ndarray,
        border_profile: np.ndarray | None = None,
        border_stiffness: np.ndarray | None = None,
    ) -> None:
        energy, stiffness = (each.astype(np.float32, copy=False) for each in (diagonal, stiffness))
        maps = [np.ones_like(energy), *strengths.astype(np.float32, copy=False)]
        gains, gates = [1 / (energy + stiffness)], []
        if border_stiffness is not None:
            stiffness = stiffness + border_stiffness
        for costs in energies.T.astype(np.float32):
            gates.append(energy * gains[-1])
            stiffness = coarsen(stiffness * gates[-1])  # data and prior act as springs in series
            area, *parts = maps = [coarsen(each) for each in maps]
            energy = np.einsum("k,kij->ij", costs, parts) / area
            gains.append(1 / (energy + _SELF_OVERLAP * stiffness))
        if border_profile is not None:
            gates[0] *= border_profile.astype(np.float32)
        starts = np.cumsum([0, *(gain.size for gain in gains[:-1])])
        self._levels = np.column_stack([starts, [gain.shape for gain in gains]])
        self._gains, self._gates = (np.concatenate(each, axis=None) for each in (gains, gates))
        self._gains[starts[1] :] *= _COARSE_GAIN

    def workspace(self) -> np.ndarray:
        """Every solve needs its own."""
        return np.empty((2, len(self._gains)), np.float32)

    def apply(self, residual: np.ndarray, out: np.ndarray, workspace: np.ndarray) -> float:
        """out = B residual; returns ⟨residual, out⟩."""
        return down_and_up(self._levels, self._gains, self._gates, workspace, residual, out)


class Jacobi:
    """The finest level alone."""

    def __init__(self, diagonal: np.ndarray) -> None:
        self._gains = (1 / diagonal).astype(np.float32)

    def workspace(self) -> None:
        return None

    def apply(self, residual: np.ndarray, out: np.ndarray, workspace: None) -> float:
        return float(np.vdot(residual, np.multiply(self._gains, residual, out=out)))
