"""The covariance of the layers in one band of spatial frequencies, as a function of their time lag.

It is a linear model of coregionalisation: Cov(layer i, layer j) = Σₛ Wₛ[band of i, band of j] · shapeₛ(lag).
The shapes are fixed (noise, a constant, decays and cycles), and each Wₛ is a small positive definite matrix
over the data's bands and the covariates. So a covariate informs the data from whatever dates it has.
"""

import numpy as np

from dgmrf.methods.series import lags
from dgmrf.methods.series.cube import Layers

# Where no source is given, a tuned number here was set by judgement.

# Multiplicative steps up the likelihood: from an even start, and from the last round's weights.
_FIRST_STEPS = 12
_LATER_STEPS = 5
_STEP_POWER = 0.9  # one would be Fisher scoring, which can oscillate
_LEAST_WEIGHT = 1e-6  # of their sum; float32 can solve no stiffer
_LEAST_VARIANCE = 1e-14  # of the data's; it keeps equal dates apart
_TINY = 1e-30
_NOISE_SHAPE = 0
_CONSTANT_SHAPE = 1
# Each pair of bands has about this many weights that are free to fit noise, and each of those lowers the
# deviance by one on average. Of 4, 10 and 25, it did best across useful and useless covariates.
_CHANCE_GAIN_A_PAIR = 4


class LagModel:
    """The weights of the shapes in every band of frequencies, for some `layers`."""

    def __init__(self, layers: Layers) -> None:
        self.layers = layers
        self._membership = np.eye(layers.bands.max() + 1)[layers.bands]  # (layers, bands)
        self._shapes = self._shapes_of(layers)
        self._weights: dict[int, np.ndarray] = {}  # (shapes, bands, bands), by the band of frequencies
        self._trust: dict[int, float] = {}

    def improve(self, frequency_band: int, scatter: np.ndarray, frequencies: float) -> None:
        """Make the weights likelier, given the layers' mean products over that many `frequencies`."""
        weights = self._weights.get(frequency_band)
        steps = _FIRST_STEPS if weights is None else _LATER_STEPS
        if weights is None:
            variances = scatter.diagonal() @ self._membership / self._membership.sum(axis=0)
            even = np.diag(variances / len(self._shapes) + _TINY)
            weights = np.array([even] * len(self._shapes))
        for _ in range(steps):
            weights = self._step(weights, scatter)
        self._weights[frequency_band] = weights
        self._trust[frequency_band] = self._trust_in_relations(weights, scatter, frequencies)

    def covariance(self, frequency_band: int) -> np.ndarray:
        """Return the covariance of the layers."""
        return _mixed(self._shrunk_weights(frequency_band), self._shapes, self.layers)

    def covariances_with(self, more: Layers) -> np.ndarray:
        """Return it in every band of frequencies, for the layers followed by `more`."""
        layers = Layers.join(self.layers, more)
        shapes = self._shapes_of(layers)
        return np.array(
            [_mixed(self._shrunk_weights(band), shapes, layers) for band in sorted(self._weights)]
        )

    def _shapes_of(self, layers: Layers) -> np.ndarray:
        """(shapes, layers, layers). A static layer has a part in the constant shape alone."""
        is_dated = np.isfinite(layers.times)
        times = np.where(is_dated, layers.times, 0)
        shapes = lags.correlation_shapes(times, self.layers.times[self.layers.is_data])
        shapes[_NOISE_SHAPE] = _same_scene(layers)
        shapes *= np.outer(is_dated, is_dated)
        shapes[_CONSTANT_SHAPE] = 1
        return shapes

    def _trust_in_relations(self, weights: np.ndarray, scatter: np.ndarray, frequencies: float) -> float:
        """The share of what the relations between the bands add to the likelihood that chance would not."""
        bands = weights.shape[-1]
        if bands == 1:
            return 1.0
        unrelated = weights * np.eye(bands)
        gain = frequencies * (self._deviance(unrelated, scatter) - self._deviance(weights, scatter))
        by_chance = _CHANCE_GAIN_A_PAIR * bands * (bands - 1) / 2
        return 1 - by_chance / max(gain, by_chance)

    def _deviance(self, weights: np.ndarray, scatter: np.ndarray) -> float:
        """Twice the negative log likelihood of one frequency, but for a constant."""
        covariance = _mixed(weights, self._shapes, self.layers)
        return float(np.linalg.slogdet(covariance).logabsdet + np.linalg.solve(covariance, scatter).trace())

    def _shrunk_weights(self, frequency_band: int) -> np.ndarray:
        """With the relations between the bands kept only as far as they are trusted."""
        weights = self._weights[frequency_band]
        trust = self._trust[frequency_band]
        is_own = np.eye(weights.shape[-1], dtype=bool)
        return np.where(is_own, weights, trust * weights)

    def _step(self, weights: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """The gradient for Wₛ is found − expected, and Wₛ is multiplied by a power of their ratio."""
        precision = np.linalg.inv(_mixed(weights, self._shapes, self.layers))
        expected = self._summed_by_bands(precision)
        found = self._summed_by_bands(precision @ scatter @ precision)
        # A weight that no layer has a part in is left as it is.
        is_unused = expected.diagonal(axis1=1, axis2=2) == 0
        unused = is_unused[:, :, None] * np.eye(weights.shape[-1])

        root = _power(weights, 0.5)
        whitener = _power(root @ (expected + unused) @ root, -0.5)
        ratio = whitener @ root @ (found + unused) @ root @ whitener
        return _floored(root @ _power(ratio, _STEP_POWER) @ root)

    def _summed_by_bands(self, matrix: np.ndarray) -> np.ndarray:
        """(shapes, bands, bands): Σ shape · matrix over the layers of each pair of bands."""
        return self._membership.T @ (self._shapes * matrix) @ self._membership


def _mixed(weights: np.ndarray, shapes: np.ndarray, layers: Layers) -> np.ndarray:
    if weights.shape[-1] == 1:  # the same, and several times as fast
        return np.tensordot(weights.ravel(), shapes, 1)
    return np.einsum("sij,sij->ij", weights[:, layers.bands[:, None], layers.bands], shapes)


def _same_scene(layers: Layers) -> np.ndarray:
    """Which layers were taken at one time. Where a band repeats a time, each repeat is a scene of its own."""
    same_time = layers.times[:, None] == layers.times
    repeat = np.tril(same_time & (layers.bands[:, None] == layers.bands)).sum(axis=1)
    return same_time & (repeat[:, None] == repeat)


def _power(matrices: np.ndarray, exponent: float, least: float = _TINY) -> np.ndarray:
    """Of symmetric matrices, whose eigenvalues are first raised to `least`."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.maximum(values, least)[:, None, :] ** exponent @ vectors.swapaxes(1, 2)


def _floored(weights: np.ndarray) -> np.ndarray:
    weights = weights + _LEAST_VARIANCE * np.eye(weights.shape[-1])
    sds = np.sqrt(weights.sum(axis=0).diagonal())
    units = np.outer(sds, sds)
    return units * _power(weights / units, 1, least=_LEAST_WEIGHT)
