"""Inverting one stencil exactly, which is how a prior is sampled."""

import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from dgmrf.kernels.stencil import Stencil


def solve_stencil(stencil: Stencil, z: Tensor) -> Tensor:
    """The x for which `apply_stencil(x, stencil)` is z, by sparse LU."""
    rows, columns = z.shape[-2:]
    weights = stencil.weights.detach().cpu().double().numpy()
    matrix = sparse.csc_array((z[0].numel(), z[0].numel()))
    for tap, (dy, dx) in enumerate(stencil.offsets):
        if abs(dy) < rows and abs(dx) < columns:
            shift = sparse.kron(sparse.eye_array(rows, k=dy), sparse.eye_array(columns, k=dx), format="csc")
            matrix += sparse.kron(sparse.csc_array(weights[..., tap]), shift, format="csc")
    target = z if stencil.bias is None else z - stencil.bias[:, None, None]
    solution = splu(matrix).solve(target.detach().cpu().double().flatten(1).numpy().T)
    return torch.from_numpy(solution.T.copy()).reshape(z.shape).to(z)
