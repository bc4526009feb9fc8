"""An additive multilevel preconditioner for Q + diag(stiffness).

Level l spans B-spline bumps 2ˡ cells apart, and scales each by the inverse of its own energy:

    B_l = 1 / (E_l + w_l) + T_l P B_{l+1} Pᵀ T_l,    T_l = E_l / (E_l + w_l),

where E_l is a bump's energy under the prior and w_l is how stiffly the data hold it. The gate T_l keeps
coarser corrections off the cells that data already pin. Every scale of a gap gets a level of its own, so
the iteration count hardly depends on its size.
"""

import numpy as np

from dgmrf.kernels.pyramid import prolong, restrict

# A bump's ‖φ‖² over its sum, in two dimensions: turns the stiffness under a bump into an energy.
_SELF_OVERLAP = 0.3
# Neighbouring coarse levels overlap, so each is trusted by less than the finest.
_COARSE_GAIN = 0.5


def level_count(shape: tuple[int, ...]) -> int:
    """Halvings that take a grid down to a single cell."""
    return max(1, (max(shape[-2:]) - 1).bit_length())


def bumps(levels: int) -> list[np.ndarray]:
    """The one-dimensional profile of a bump on each level, from the coarsest but one cell (level 1) up."""
    profiles = [np.ones(1)]
    for _ in range(levels):
        spread = np.zeros(2 * len(profiles[-1]) - 1)
        spread[::2] = profiles[-1]
        profiles.append(np.convolve(spread, [0.25, 0.75, 0.75, 0.25]))
    return profiles[1:]


def coarsen(field: np.ndarray) -> np.ndarray:
    """Pᵀ field"""
    coarse = np.empty([(size + 1) // 2 for size in field.shape], field.dtype)
    restrict(field, np.ones_like(field), coarse)
    return coarse


class Multilevel:
    """The preconditioner of one channel.

    `growth[l]` is the energy of a bump on level l + 1 over that of a single cell, which is `diagonal`.
    """

    def __init__(self, diagonal: np.ndarray, stiffness: np.ndarray, growth: np.ndarray) -> None:
        diagonal, stiffness = diagonal.astype(np.float32), stiffness.astype(np.float32)
        energy, held, area = diagonal, stiffness, np.ones_like(diagonal)
        self.gains, self.gates = [1 / (energy + held)], []
        for ratio in growth:
            self.gates.append(energy / (energy + held))
            stiffness = coarsen(stiffness * self.gates[-1])  # data and prior act as springs in series
            diagonal, area = coarsen(diagonal), coarsen(area)
            energy, held = np.float32(ratio) * diagonal / area, _SELF_OVERLAP * stiffness
            self.gains.append(_COARSE_GAIN / (energy + held))

    def workspace(self) -> list[np.ndarray]:
        """Room for a residual and a correction on each coarse level. Every solve needs its own."""
        return [np.empty((2, *gain.shape), np.float32) for gain in self.gains[1:]]

    def apply(self, residual: np.ndarray, out: np.ndarray, workspace: list[np.ndarray]) -> float:
        """out = B residual; returns ⟨residual, out⟩."""
        levels = [(residual, out), *workspace]
        for level, gate in enumerate(self.gates):
            restrict(levels[level][0], gate, levels[level + 1][0])
        np.multiply(self.gains[-1], levels[-1][0], out=levels[-1][1])
        for level in reversed(range(len(self.gates))):
            product = prolong(levels[level + 1][1], self.gates[level], self.gains[level], *levels[level])
        return product
