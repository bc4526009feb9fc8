"""A Matérn prior, a trend and a warp for scattered points, by Vecchia's likelihood."""

from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.spatial import KDTree

from dgmrf.core.thinning import evenly
from dgmrf.errors import InputError
from dgmrf.fits.warp import Pairs, likely_warps
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.neighbours import earlier_neighbours
from dgmrf.model.points.surface import Nearby, PointModel, warped
from dgmrf.model.predictive_sd import tails_of
from dgmrf.model.warp import Warp, quantile
from dgmrf.observations.points import Points
from dgmrf.scores import Z95, quantile_crps

LEAST_POINTS = 5
_NEIGHBOURS, _TARGETS_A_LEVEL, _MOST_POINTS = 20, 256, 500_000
# Of log variance, log range, log smoothness, log nugget, stretch and shear, over the data's variance and
# extent. A hundred points cannot tell them all, so each is drawn towards a usual value.
_USUAL = np.array([0, -1.2, -0.4, -3, 0, 0])
_DOUBT = np.array([3, 2, 0.5, 3, 0.25, 0.25])
_BOUNDS = [(-9, 6), (-9, 1.2), (-1.9, 0.9), (-11, 1), (-1, 1), (-1, 1)]


def learn_points(points: Points, transform: str = "auto", seed: int = 0, support: float = 0.0) -> PointModel:
    """Warps compete by their CRPS on points left out. With a `support`, the values are area means."""
    if len(points.values) < LEAST_POINTS or not np.ptp(points.places, axis=0).any():
        raise InputError(f"At least {LEAST_POINTS} points with a value, in different places, are needed.")
    if not np.ptp(points.values):
        raise InputError(f"Every point has the value {points.values[0]:g}. Check the column of values.")
    count = len(points.values)
    points = points[np.random.default_rng(seed).choice(count, min(count, _MOST_POINTS), replace=False)]
    likelihood, warps = _Likelihood(points.places, support), [None]
    if transform != "none":
        warps = likely_warps(points.values, Pairs.nearby(points.places, points.values), transform)  # type: ignore[assignment]
    some = points[: 4 * _TARGETS_A_LEVEL * 4]

    def trial(warp: Warp | None) -> tuple[float, PointModel]:
        model = likelihood.maximised(warped(points, warp), warp)
        error, sd = Nearby(model, model.residuals(some)).left_out()
        doubt = 50 / (len(sd) + 50)  # the likelihood has set the scale already, and few errors say little
        widening = (max(np.quantile(np.abs(error / sd), 0.95), 0.1) / Z95) ** (1 - doubt) * (1 + 3 / len(sd))
        model = replace(model, widening=float(widening), tails=tails_of(error / sd))
        mean = warped(some, warp).values - error
        return quantile_crps(
            some.values, lambda q: quantile(mean, widening * sd, q, warp, model.tails)
        ), model

    trials = thread_map(trial, warps)
    return trials[int(np.argmin([crps * 1.015**k for k, (crps, _) in enumerate(trials)]))][1]


class _Likelihood:
    """Each point given its nearest among those before it, in a random order.

    Of many points, only some in each doubling of their number count. So every scale has the same say, and
    the cost hardly grows.
    """

    def __init__(self, places: np.ndarray, support: float) -> None:
        self.extent, self.support = float(np.hypot(*np.ptp(places, axis=0))), support
        levels = earlier_neighbours(places, _NEIGHBOURS, _TARGETS_A_LEVEL)
        self.targets, self.neighbours = map(np.concatenate, zip(*levels, strict=True))

    def maximised(self, points: Points, warp: Warp | None) -> PointModel:
        variance, spreads = points.values.var(), np.r_[1, points.features.std(0) + 1e-300]
        centres = np.r_[0, points.features.mean(0), points.values.mean()]
        table = np.c_[np.ones(len(points.values)), points.features, points.values] - centres
        table[:, :-1] /= spreads
        own, near, sites = table[self.targets], table[self.neighbours], points.places[self.targets]
        ridge = np.eye(len(spreads)) / (25 * variance)

        def solved(p: np.ndarray) -> tuple[float, Matern, np.ndarray, np.ndarray]:
            sill, length, smoothness, nugget = (np.exp(p[:4]) * [variance, self.extent, 1, variance]).tolist()
            shape = (1e-4 * sill, 0, 0, self.support) if self.support else (nugget, *p[4:].tolist())
            field = Matern(sill, length, smoothness, *shape)
            noise = points.noise + field.nugget
            weights, left = field.weights(sites, points.places, noise, self.neighbours)
            sd = np.sqrt(left + noise[self.targets])
            white = (own - np.einsum("sn,snf->sf", weights, near)) / sd[:, None]
            gram = white.T @ white
            covariance = np.linalg.inv(gram[:-1, :-1] + ridge)
            trend = covariance @ gram[:-1, -1]
            misfit = gram[-1, -1] - trend @ gram[:-1, -1] - np.linalg.slogdet(covariance)[1]
            return (
                np.log(sd).sum() + (misfit + np.square((p - _USUAL) / _DOUBT).sum()) / 2,
                field,
                trend,
                covariance,
            )

        settings = {"ftol": 3e-6, "maxiter": 40, "eps": 1e-5}
        best = optimize.minimize(
            lambda p: solved(p)[0] / len(sites) * 10,
            _USUAL,
            method="L-BFGS-B",
            bounds=_BOUNDS,
            options=settings,
        )
        _, field, trend, covariance = solved(best.x)
        back = np.diag(1 / spreads)  # to the features as they were given
        back[0, 1:] = -centres[1:-1] / spreads[1:]
        return PointModel(
            field, warp, back @ trend + centres[-1] * np.eye(len(back))[0], back @ covariance @ back.T
        )


def usual_step(places: np.ndarray) -> float:
    """A third of the points' spacing, within 150 to 600 cells a side; or a cell for each of very many."""
    some, extent = evenly(np.arange(len(places)), 2000), np.ptp(places, axis=0)
    side = max(np.sqrt(extent.prod()), extent.max() / 4)
    if len(places) > 1e6:
        return float(side / min(np.sqrt(len(places)), 2000))
    spacing = np.median(KDTree(places, balanced_tree=False).query(places[some], [2])[0])
    return float(np.clip(spacing / 3, side / max(600, np.sqrt(len(places))), side / 150))
