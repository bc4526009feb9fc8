"""Covariance as a function of the time lag: a mix of fixed shapes, with the most likely weights."""

import numpy as np

_CYCLES = (1, 365.25)  # days
_LEAST_WEIGHT = 1e-6  # of their sum; float32 can solve no stiffer


def shapes(times: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(shapes, times, times): noise, a constant, rough and smooth decays, and cycles that `seen` resolves."""
    lag, steps = np.abs(times[:, None] - times), np.diff(np.unique(seen))
    step = np.median(steps) if steps.size else 1.0
    found = [np.eye(len(times)), np.ones_like(lag)]
    for scaled in (lag / (step * 3**k) for k in range(4)):
        found += [np.exp(-scaled), (1 + 3**0.5 * scaled) * np.exp(-(3**0.5) * scaled)]
    for cycle in _CYCLES:
        if 2.5 * step < cycle < steps.sum() / 1.3:
            turn = 2 * np.sin(np.pi * lag / cycle) ** 2
            found += [np.exp(-turn / width**2 - lag / (cycle * life)) for width, life in ((1, 10), (0.4, 2))]
    return np.array(found)


def improved(weights: np.ndarray | None, shapes: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """A few multiplicative steps up the likelihood of a sample covariance. None starts afresh."""
    flat, steps = shapes.reshape(len(shapes), -1), 12 if weights is None else 5
    weights = (
        np.full(len(shapes), scatter.diagonal().mean() / len(shapes) + 1e-30) if weights is None else weights
    )
    for _ in range(steps):
        precision = np.linalg.inv((weights @ flat).reshape(scatter.shape))
        pull = np.maximum(flat @ (precision @ scatter @ precision).ravel(), 0) / (flat @ precision.ravel())
        weights = weights * pull**0.9 + 1e-14
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.sum())
    return weights
