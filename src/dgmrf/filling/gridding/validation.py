"""Cross-validation of points: at random, and in blocks, which is like predicting away from them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dgmrf import peers
from dgmrf.errors import InputError
from dgmrf.filling.options import Options
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner
from dgmrf.observations.points import Points
from dgmrf.observations.scene import Scene
from dgmrf.scores import score, score_quantiles

FOLDS, _BLOCKS_A_SIDE, _MOST_POINTS = 5, 5, 20_000
_LEVELS = (*((np.arange(20) + 0.5) / 20).tolist(), 0.025, 0.975)


@dataclass(frozen=True)
class CrossValidation:
    points: Points
    scores: dict[str, dict[str, dict[str, float]]]  # by the kind of fold, and by method
    errors: dict[str, np.ndarray]


def cross_validate(points: Points, options: Options) -> CrossValidation:
    """Everything is learned anew in each fold."""
    rng, count = np.random.default_rng([options.seed, 0x7E57]), len(points.values)
    if count < 3 * FOLDS:
        raise InputError(f"Cross-validation needs at least {3 * FOLDS} points with a value.")
    points = points[np.sort(rng.permutation(count)[:_MOST_POINTS])]
    truth, places = points.values, points.places
    ranks = np.argsort(np.argsort(places, 0), 0) * _BLOCKS_A_SIDE // len(truth)
    kinds = {"random": rng.permutation(len(truth)) % FOLDS, "blocks": (ranks[:, 0] + 2 * ranks[:, 1]) % FOLDS}
    scene = replace(
        Scene.of(truth[None, None], list(points.features.T)), places=places, noise=np.sqrt(points.noise)
    )
    scores, errors = {}, {}
    for kind, folds in kinds.items():
        guesses = {name: np.empty(len(truth)) for name in ("dgmrf", *peers.AT_POINTS)}
        quantiles = {round(level, 6): np.empty(len(truth)) for level in _LEVELS}
        for hidden in (folds == fold for fold in np.unique(folds)):
            left = np.where(hidden, np.nan, truth)
            forecast = fill_any(
                replace(scene, values=left[None, None]),
                replace(options, noise=1.0),
                Runner(lambda share: None),
            )
            guesses["dgmrf"][hidden] = forecast.layers()[0].ravel()[hidden]
            for level, found in quantiles.items():
                found[hidden] = forecast.quantile(level, forecast.summary.model).ravel()[hidden]
            for name, peer in peers.AT_POINTS.items():
                guesses[name][hidden] = peer(left, places)[hidden]
        scores[kind] = {name: score(truth, guess) for name, guess in guesses.items()}
        scores[kind]["dgmrf"] = score_quantiles(truth, guesses["dgmrf"], partial(_looked_up, quantiles))
        errors[kind] = guesses["dgmrf"] - truth
    return CrossValidation(points, scores, errors)


def _looked_up(quantiles: dict[float, np.ndarray], level: float) -> np.ndarray:
    return quantiles[round(level, 6)]
