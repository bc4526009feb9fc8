"""The prior that `fill` uses: a weighted pool of seq filters, Q = Σₖ Gₖᵀ diag(wₖ) Gₖ.

A single seq filter streaks along its scan and pins the field to zero at two borders. Pooling a row scan with
a column scan removes the streaks. The weights, which carry the local roughness, are zero wherever a filter
would reach past the grid, and a membrane holds the frame together instead, so the border is free.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import sparse

from dgmrf.core import prior as contract
from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.prior import Hint, LinearPrior, Operator, sparse_log_det, stencil_matrix
from dgmrf.kernels.network import Network, Offsets, mirrored, taps_of
from dgmrf.kernels.pyramid import bumps, level_count

# Each filter's offsets, and which weight map it takes.
Terms = tuple[tuple[Offsets, int], ...]

_MEMBRANE: tuple[Offsets, ...] = (((0, 0), (0, 1)), ((0, 0), (1, 0)))
# Of the innovation precision. A stiffer one would carry values along the border, a weaker slow the solver.
_MEMBRANE_STRENGTH = 0.01


def _filter_terms(taps: np.ndarray, spacings: Sequence[int] = ()) -> tuple[Terms, list[int]]:
    """And how far each regime's reach."""
    size, spacings = math.isqrt(2 * taps.shape[-1]), spacings or [1] * len(taps)
    terms = tuple(
        (seq_offsets(size, scan, each), regime) for regime, each in enumerate(spacings) for scan in SCANS
    )
    return terms, [size // 2 * each for each in spacings]


@lru_cache(maxsize=64)
def _forward(terms: Terms) -> Network:
    network = Network(1)
    network.set_outputs([network.add(taps_of([0], offsets)) for offsets, _ in terms])
    return network


@lru_cache(maxsize=64)
def _backward(terms: Terms, shared_inputs: bool) -> Network:
    """Σₖ Gₖᵀ zₖ, with an input for each term or, if `shared_inputs`, for each weight map."""
    sources = [source if shared_inputs else term for term, (_, source) in enumerate(terms)]
    network = Network(sources[-1] + 1)
    pairs = zip(sources, terms, strict=True)
    network.set_outputs(
        [network.add([t for s, (offsets, _) in pairs for t in taps_of([s], mirrored(offsets))])]
    )
    return network


@lru_cache(maxsize=64)
def _operator(terms: Terms) -> Network:
    network = Network(1)
    planes = [(network.add(taps_of([0], offsets), scale=1 + weight), offsets) for offsets, weight in terms]
    contract.close_operator(
        network, [[tap for plane, offsets in planes for tap in taps_of([plane], mirrored(offsets))]]
    )
    return network


@lru_cache(maxsize=64)
def _autocorrelations(levels: int, reach: int) -> np.ndarray:
    return np.array([np.correlate(np.pad(p, (0, reach)), p, "valid") for p in bumps(levels)])


def _run(network: Network, weights: np.ndarray, inputs: np.ndarray, channels: int) -> np.ndarray:
    out = np.empty((1, channels, *inputs.shape[1:]), inputs.dtype)
    network.run(weights.astype(inputs.dtype), np.ascontiguousarray(inputs)[None], out)
    return out[0]


def squared_innovations(taps: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(regimes, rows, columns): (G x)², averaged over orientations; zero where a filter leaves the grid."""
    terms, (radius, *_) = _filter_terms(taps)
    squares = _run(_forward(terms), taps.ravel(), x[None], len(terms)) ** 2
    squares = squares.reshape(-1, len(SCANS), *x.shape).mean(1, dtype=np.float32)
    return squares * _interior(x.shape, radius)


def _interior(shape: tuple[int, ...], margin: int) -> np.ndarray:
    inside = np.zeros(shape, np.float32)
    inside[margin:-margin, margin:-margin] = 1
    return inside


class Pool(LinearPrior):
    """`taps` is (regimes, scans, taps), and `weights` is (regimes, rows, columns), in float32.

    With `spacings`, each regime's taps lie so many cells apart, the closest first.
    """

    def __init__(self, taps: np.ndarray, weights: np.ndarray, spacings: Sequence[int] = ()) -> None:
        regimes, rows, columns = weights.shape
        terms, radii = _filter_terms(taps, spacings)
        rim = (
            _MEMBRANE_STRENGTH
            * float(np.mean(taps[..., 0] ** 2))
            * (1 - _interior((rows, columns), radii[0] + 1))
        )
        self.maps = np.empty((regimes + 2, rows, columns), np.float32)
        inside = {radius: _interior((rows, columns), radius) / len(SCANS) for radius in set(radii)}
        for regime, radius in enumerate(radii):
            self.maps[regime] = weights[regime] * inside[radius]
        self.maps[regimes:] = rim * weights.sum(0)
        self.maps[-2, :, -1] = self.maps[-1, -1, :] = 0  # differences that would leave the grid
        self.terms = (
            *terms,
            *((offsets, regimes + k) for k, offsets in enumerate(_MEMBRANE)),
        )
        self.taps = [*taps.reshape(-1, taps.shape[-1]), *np.array([[1.0, -1.0]] * 2)]
        self._weights = np.concatenate(self.taps)
        self.shape, self.innovations_shape = (1, rows, columns), (len(self.terms), rows, columns)
        self.diagonal = _run(_backward(self.terms, True), self._weights**2, self.maps, 1)

    def _roots(self) -> np.ndarray:
        return np.sqrt(self.maps, dtype=float)[[weight for _, weight in self.terms]]

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _run(_forward(self.terms), self._weights, x, len(self.terms)) * self._roots()

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return _run(_backward(self.terms, False), self._weights, z * self._roots(), 1)

    def log_det(self) -> float:
        pairs = zip(self.taps, self.terms, strict=True)
        filters = sparse.vstack(
            [stencil_matrix(t[None, None], offsets, self.shape) for t, (offsets, _) in pairs]
        )
        precision = (filters.T @ (filters * self._roots().reshape(-1, 1) ** 2)).tocsc()
        if any(abs(taps.sum()) > 1e-9 * abs(taps[0]) for taps in self.taps):
            return sparse_log_det(precision) / 2
        # A constant is free, and the matrix-tree theorem gives the product of the other eigenvalues.
        return (sparse_log_det(precision[1:, 1:]) + math.log(self.diagonal.size)) / 2

    def shifted(self, shift: np.ndarray) -> Operator:
        weights = np.concatenate([self._weights, [1], self._weights, [1]])
        return contract.network_operator(
            _operator(self.terms), weights, np.concatenate([shift, self.maps], dtype="f4")
        )

    def hint(self) -> Hint:
        # ‖g ∗ φ‖² = Σ gₛ gₜ a(s − t), and a bump's autocorrelation a is a product along the two axes.
        reach = 2 * max(abs(step) for offsets, _ in self.terms for offset in offsets for step in offset)
        lagged = _autocorrelations(level_count(self.shape), reach)
        energies = np.zeros((len(self.maps), len(lagged)))
        for (offsets, weight), taps in zip(self.terms, self.taps, strict=True):
            lags = np.abs(np.array(offsets)[:, None] - np.array(offsets))
            energies[weight] += (lagged[:, lags[..., 0]] * lagged[:, lags[..., 1]]) @ taps @ taps
        return Hint(self.maps[None], np.maximum(energies, 1e-12 * energies.max())[None])
