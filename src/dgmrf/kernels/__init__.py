"""Stencils and the other inner loops."""

from dgmrf.kernels.energy import chain_energy, sampled_energy
from dgmrf.kernels.stencil import Stencil, apply_chain, apply_stencil, torch_backend
from dgmrf.kernels.threads import set_threads

__all__ = [
    "Stencil",
    "apply_chain",
    "apply_stencil",
    "chain_energy",
    "sampled_energy",
    "set_threads",
    "torch_backend",
]
