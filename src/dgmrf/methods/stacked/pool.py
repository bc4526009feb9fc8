"""The prior that `fill` uses: a weighted pool of seq filters, Q = Σₖ Gₖᵀ diag(wₖ) Gₖ.

A single seq filter streaks along its scan and pins the field to zero at two borders. Pooling a row scan with
a column scan removes the streaks. The weights, which carry the local roughness, are zero wherever a filter
would reach past the grid, and a membrane holds the frame together instead, so the border is free.

The filters come in regimes. A regime is a pair of filters, one for each scan, that share a map of weights:
say, the pair that suits ridges in one direction, weighted by where the ridges run that way.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.prior import (
    Hint,
    LinearPrior,
    Operator,
    close_operator,
    network_operator,
    sparse_log_det,
    stencil_matrix,
)
from dgmrf.kernels.network import Network, Offsets, Tap, mirrored, taps_of
from dgmrf.kernels.pyramid import bumps, level_count

# The membrane is two more filters: each cell's difference from the next one to the right, and the next below.
_TO_THE_RIGHT: Offsets = ((0, 0), (0, 1))
_DOWNWARDS: Offsets = ((0, 0), (1, 0))
_DIFFERENCE = np.array([1.0, -1.0])
# The membrane's precision, as a share of the innovations'. A stiffer one would carry values along the border,
# and a weaker one would slow the solver. It was set by judgement.
_MEMBRANE_STRENGTH = 0.01
# Taps whose sum is under this share of the centre tap sum to zero but for rounding.
_ZERO_SUM_TOLERANCE = 1e-9
# A wide bump's energy is a sum that nearly cancels. This share of the largest energy keeps it positive.
_LEAST_ENERGY_SHARE = 1e-12
# The number of the plane that holds x, in a network with one input.
_INPUT_PLANE = 0


class PoolTerm(NamedTuple):
    """The layout of one term Gₖᵀ diag(wₖ) Gₖ. It holds no values, so that networks can be cached by it."""

    offsets: Offsets  # where the taps of Gₖ lie
    map_index: int  # which of the pool's weight maps is wₖ


class Pool(LinearPrior):
    """The pooled prior on fields of shape (1, rows, columns). G stacks √wₖ Gₖ over all the terms.

    `taps` is (regimes, scans, taps), and `weights` is (regimes, rows, columns), in float32. With `spacings`,
    each regime's taps lie so many cells apart; the closest spacing must come first.

    The attributes `terms` and `taps` have an entry for each filter, and `weight_maps` has one for each
    regime. In all three, the two parts of the membrane come last.
    """

    def __init__(self, taps: np.ndarray, weights: np.ndarray, spacings: Sequence[int] = ()) -> None:
        regimes, rows, columns = weights.shape
        size = _window_size(taps)
        spacings = spacings or [1] * len(taps)
        radii = [size // 2 * spacing for spacing in spacings]

        membrane_terms = (PoolTerm(_TO_THE_RIGHT, regimes), PoolTerm(_DOWNWARDS, regimes + 1))
        self.terms = _filter_terms(size, spacings) + membrane_terms
        self.taps = [*taps.reshape(-1, taps.shape[-1]), _DIFFERENCE, _DIFFERENCE]
        maps = [*_regime_maps(weights, radii), *_membrane_maps(taps, weights, radii[0])]
        self.weight_maps = np.array(maps, np.float32)
        self._flat_taps = np.concatenate(self.taps)

        self.shape = (1, rows, columns)
        self.innovations_shape = (len(self.terms), rows, columns)
        # diag(Q) is the adjoint of the squared filters, applied to their weights.
        network = _adjoint_network(self.terms, sources=tuple(term.map_index for term in self.terms))
        self.diagonal = _run(network, self._flat_taps**2, self.weight_maps, outputs=1)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x, which has a channel for each term."""
        filtered = _run(_forward_network(self.terms), self._flat_taps, x, outputs=len(self.terms))
        return filtered * self._root_weights()

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z, where z has a channel for each term."""
        network = _adjoint_network(self.terms, sources=tuple(range(len(self.terms))))
        return _run(network, self._flat_taps, z * self._root_weights(), outputs=1)

    def log_det(self) -> float:
        """Return ½ Σ log of Q's non-zero eigenvalues, by a factorisation that is slow on a large grid."""
        matrices = [
            stencil_matrix(taps[None, None], term.offsets, self.shape)
            for term, taps in zip(self.terms, self.taps, strict=True)
        ]
        filters = sparse.vstack(matrices)
        weighted_filters = filters * self._root_weights().reshape(-1, 1) ** 2
        precision = (filters.T @ weighted_filters).tocsc()
        if any(abs(taps.sum()) > _ZERO_SUM_TOLERANCE * abs(taps[0]) for taps in self.taps):
            return sparse_log_det(precision) / 2
        # A constant is free. By the matrix-tree theorem, the product of the other eigenvalues is the number
        # of cells times the determinant with one cell left out.
        return (sparse_log_det(precision[1:, 1:]) + math.log(self.diagonal.size)) / 2

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with Q + diag(shift), which takes a single sweep over memory."""
        # The taps on the way out, then the weights in the order that `close_operator` asks for.
        weights = np.concatenate([self._flat_taps, [1], self._flat_taps, [1]])
        scales = np.concatenate([shift, self.weight_maps], dtype=np.float32)
        return network_operator(_precision_network(self.terms), weights, scales)

    def hint(self) -> Hint:
        """Describe the prior to the preconditioner, with a part for each weight map and a free border.

        A bump φ has the energy ‖g ∗ φ‖² = Σ gₛ gₜ a(s − t) under a filter g, where a is its autocorrelation.
        As φ is a product of two profiles, a is the product of theirs.
        """
        longest_lag = 2 * max(int(np.abs(term.offsets).max()) for term in self.terms)
        by_lag = _bump_autocorrelations(level_count(self.shape), longest_lag)
        energies = np.zeros((len(self.weight_maps), len(by_lag)))
        for term, taps in zip(self.terms, self.taps, strict=True):
            offsets = np.array(term.offsets)
            lags = np.abs(offsets[:, None] - offsets)
            between_taps = by_lag[:, lags[..., 0]] * by_lag[:, lags[..., 1]]
            energies[term.map_index] += between_taps @ taps @ taps
        energies = np.maximum(energies, _LEAST_ENERGY_SHARE * energies.max())
        return Hint(self.weight_maps[None], energies[None])

    def _root_weights(self) -> np.ndarray:
        """Return √wₖ as (terms, rows, columns)."""
        map_indices = [term.map_index for term in self.terms]
        return np.sqrt(self.weight_maps, dtype=float)[map_indices]


def squared_innovations(taps: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return (Gₖ x)², averaged over the scans, as (regimes, rows, columns) in float32.

    `taps` is (regimes, scans, taps), and x is (rows, columns). The result is zero wherever a filter would
    reach past the grid.
    """
    size = _window_size(taps)
    terms = _filter_terms(size, spacings=[1] * len(taps))
    innovations = _run(_forward_network(terms), taps.ravel(), x[None], outputs=len(terms))
    squares = (innovations**2).reshape(-1, len(SCANS), *x.shape)
    return squares.mean(1, dtype=np.float32) * _interior(x.shape, size // 2)


def _window_size(taps: np.ndarray) -> int:
    """Return the side of the filters' square window, of which (side² + 1) / 2 cells have a tap."""
    return math.isqrt(2 * taps.shape[-1])


def _filter_terms(size: int, spacings: Sequence[int]) -> tuple[PoolTerm, ...]:
    """Return a term for each scan of each regime. `spacings` has an entry for each regime."""
    return tuple(
        PoolTerm(seq_offsets(size, scan, spacing), regime)
        for regime, spacing in enumerate(spacings)
        for scan in SCANS
    )


def _regime_maps(weights: np.ndarray, radii: Sequence[int]) -> list[np.ndarray]:
    """Share each regime's weights between its scans, and clear them where its filters leave the grid."""
    shares = {radius: _interior(weights.shape[1:], radius) / len(SCANS) for radius in set(radii)}
    return [weights[regime] * shares[radius] for regime, radius in enumerate(radii)]


def _membrane_maps(taps: np.ndarray, weights: np.ndarray, radius: int) -> list[np.ndarray]:
    """Return the weights of the differences to the right and downwards, which are zero off the frame.

    The frame is the cells within the filters' radius of the border, and one more to tie it to the interior.
    """
    innovation_precision = float(np.mean(taps[..., 0] ** 2))
    frame = 1 - _interior(weights.shape[1:], radius + 1)
    to_the_right = _MEMBRANE_STRENGTH * innovation_precision * frame * weights.sum(0)
    downwards = to_the_right.copy()
    # These differences would leave the grid.
    to_the_right[:, -1] = 0
    downwards[-1, :] = 0
    return [to_the_right, downwards]


def _interior(shape: tuple[int, ...], margin: int) -> np.ndarray:
    """Return ones, with zeros in that many cells along each border. The margin must be at least one."""
    inside = np.zeros(shape, np.float32)
    inside[margin:-margin, margin:-margin] = 1
    return inside


@lru_cache(maxsize=64)
def _bump_autocorrelations(levels: int, longest_lag: int) -> np.ndarray:
    """Return the autocorrelation of each level's bump profile, as (levels, lags) from lag zero."""
    return np.array(
        [np.correlate(np.pad(profile, (0, longest_lag)), profile, "valid") for profile in bumps(levels)]
    )


@lru_cache(maxsize=64)
def _forward_network(terms: tuple[PoolTerm, ...]) -> Network:
    """Lay out x ↦ Gₖ x, with an output for each term."""
    network = Network(1)
    network.set_outputs([network.add(taps_of([_INPUT_PLANE], term.offsets)) for term in terms])
    return network


@lru_cache(maxsize=64)
def _adjoint_network(terms: tuple[PoolTerm, ...], sources: tuple[int, ...]) -> Network:
    """Lay out Σₖ Gₖᵀ zₖ, where zₖ is the input channel `sources[k]`."""
    network = Network(max(sources) + 1)
    network.set_outputs([network.add(_adjoint_taps(terms, sources))])
    return network


@lru_cache(maxsize=64)
def _precision_network(terms: tuple[PoolTerm, ...]) -> Network:
    """Lay out Σₖ Gₖᵀ diag(wₖ) Gₖ x + shift · x. The scale maps are the shift and then the weight maps."""
    network = Network(1)
    planes = [network.add(taps_of([_INPUT_PLANE], term.offsets), scale=1 + term.map_index) for term in terms]
    close_operator(network, [_adjoint_taps(terms, planes)])
    return network


def _adjoint_taps(terms: Sequence[PoolTerm], planes: Sequence[int]) -> list[Tap]:
    """Return the taps of Σₖ Gₖᵀ zₖ, where zₖ is the plane `planes[k]`."""
    taps = []
    for term, plane in zip(terms, planes, strict=True):
        taps += taps_of([plane], mirrored(term.offsets))
    return taps


def _run(network: Network, weights: np.ndarray, inputs: np.ndarray, outputs: int) -> np.ndarray:
    """Run a network on one field (channels, rows, columns), and return its `outputs` channels."""
    result = np.empty((1, outputs, *inputs.shape[1:]), inputs.dtype)
    network.run(weights.astype(inputs.dtype), np.ascontiguousarray(inputs)[None], result)
    return result[0]
