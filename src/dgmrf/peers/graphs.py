"""Peers for values on a graph.

Each takes a value for each node, with NaN in the gaps, and the symmetric sparse matrix of the edges' weights.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy import sparse

# These were set by judgement, and docs/benchmarks.md was measured with them.
# The stiffnesses to try, from 0.001 to 10, and the share of the known values that is held out to judge them.
_STIFFNESSES = 10 ** np.arange(-3, 1.1, 0.5)
_HELD_OUT_SHARE = 0.2
# So slack a prior leaves the observed values as they are.
_INTERPOLATING_STIFFNESS = 1e-6
# Added to the Laplacian's diagonal, so that a part of the graph with no observed node gets the overall mean.
_RIDGE = 1e-6
# The rows of hidden nodes are smaller than the rest by the stiffness, so the residual must be smaller still.
_CG_TOLERANCE = 1e-11


def intrinsic_gmrf(values: np.ndarray, graph: sparse.sparray, stiffness: float | None = None) -> np.ndarray:
    """Fill by the posterior mean of a first-order intrinsic GMRF, observed with noise.

    It solves (stiffness · L + M) x = M y, where L is the graph's Laplacian, the diagonal M is one at the
    observed nodes, and y holds the values less their mean. With no `stiffness`, held-out values choose it.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import cg

    if stiffness is None:
        stiffness = _best_stiffness(values, graph)
    centre = np.nanmean(values)
    y = np.nan_to_num(values - centre).ravel()
    laplacian = diags_array(graph.sum(axis=1) + _RIDGE) - graph
    observed = diags_array(np.isfinite(values).ravel().astype(float))
    precision = stiffness * laplacian + observed
    x, _ = cg(precision, y, rtol=_CG_TOLERANCE, M=diags_array(1 / precision.diagonal()))
    return np.where(np.isnan(values), centre + x.reshape(values.shape), values)


def label_propagation(values: np.ndarray, graph: sparse.sparray) -> np.ndarray:
    """Make each hidden node the weighted mean of its neighbours (Zhu and Ghahramani, 2002)."""
    return intrinsic_gmrf(values, graph, _INTERPOLATING_STIFFNESS)


def _best_stiffness(values: np.ndarray, graph: sparse.sparray) -> float:
    """Return the stiffness with the least squared error on known values that are held out at random."""
    drawn = np.random.default_rng(0).random(values.shape) < _HELD_OUT_SHARE
    held_out = drawn & np.isfinite(values)
    remaining = np.where(held_out, np.nan, values)

    def squared_error(stiffness: float) -> float:
        filled = intrinsic_gmrf(remaining, graph, stiffness)
        return np.square(filled - values)[held_out].sum()

    return min(_STIFFNESSES, key=squared_error)
