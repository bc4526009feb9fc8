"""Likely warps, from pairs of nearby observations.

The difference of a pair is the simplest innovation. A warp that evens out its size between low and high
values raises the likelihood, Jacobian included. Fitting the histogram instead does not lower the error.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.thinning import evenly
from dgmrf.errors import InputError
from dgmrf.kernels.threads import thread_map
from dgmrf.model.warp import Warp

POWERS = {"log": 0.0, "sqrt": 0.5}
TRANSFORMS = ("auto", "none", "boxcox", *POWERS)
LEAST_VALUES = 30
_MOST_PAIRS = 4000
_LEAST_GAIN = 0.15  # nats a pair
_BENT = 0.96  # the share of the values before a long tail goes straight
_PILED_POWER = 0.4
_PILE = 0.02  # the least share of the values at a bound


class Pairs(NamedTuple):
    first: np.ndarray
    second: np.ndarray
    kind: np.ndarray  # pairs of one kind, such as a band of distances, are expected to differ alike

    @classmethod
    def nearby(cls, places: np.ndarray, values: np.ndarray) -> "Pairs":
        """Each of some points with its third nearest: the nearest shows more of the noise than the field."""
        some = evenly(np.arange(len(values)), _MOST_PAIRS)
        tree = KDTree(places, balanced_tree=False, compact_nodes=False)
        distance, other = (each[:, 0] for each in tree.query(places[some], [min(4, len(values))]))
        typical = np.median(distance) or 1
        return cls(values[some], values[other], np.log2(distance / typical + 0.25).round().clip(-2, 2) + 2)


def likely_warps(values: np.ndarray, pairs: Pairs, transform: str) -> list[Warp | None]:
    """Those worth a trial on the observed `values`, the most likely first. None is no warp at all."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < (LEAST_VALUES if transform == "auto" else 3):
        return [None]
    low, high = float(distinct[0]), float(distinct[-1])
    if transform in POWERS and low < 0:
        raise InputError(f"The {transform} transform needs values of 0 or more, not {low:g}; choose boxcox.")
    floor, ceiling = (
        end if times[0] >= max(_PILE * len(values), 3 * np.median(times[1:6]), 5) else None
        for end, times in ((low, counts), (high, counts[::-1]))
    )
    inner = values[(values != floor) & (values != ceiling)]
    centre = float(np.clip(np.median(inner), distinct[1], distinct[-2]))
    straight = Warp(1.0, 2 * low - high, centre, low, high, floor, ceiling)
    ends = np.quantile(inner, [1 - _BENT, _BENT]).tolist()
    free = np.all([(each != floor) & (each != ceiling) for each in pairs[:2]], axis=0)
    pairs = Pairs(*(each[free if free.sum() >= 10 else ...] for each in pairs))
    if transform in POWERS:
        origins, powers = [min(0.0, low - 0.03 * (centre - low))], [POWERS[transform]]
    else:
        origins = [end + share * (end - centre) for end in (low, high) for share in (0.03, 0.1, 0.3, 1)]
        powers = [-0.5, -0.25, 0.0, 0.25, 0.5, 0.75]
    candidates = [replace(straight, power=power, origin=origin) for power in powers for origin in origins]
    best = max(candidates, key=lambda warp: _log_likelihood(warp, pairs))
    gain = _log_likelihood(best, pairs) - _log_likelihood(straight, pairs)
    best = (
        replace(best, high=max(ends[1], centre))
        if best.origin < low
        else replace(best, low=min(ends[0], centre))
    )
    if best.origin < low and low >= 0 and floor is None:  # the linear part must not make an amount negative
        best = replace(best, floor=0.0)
    if floor is not None or ceiling is not None:  # nothing is seen of the bend beyond a pile
        best = replace(best, power=max(best.power, _PILED_POWER) if transform not in POWERS else best.power)
    warps: list[Warp | None] = [best]
    if transform == "auto":
        piled = floor is not None or ceiling is not None
        bent = [best, replace(best, power=(1 + best.power) / 2)] if gain > _LEAST_GAIN else []
        warps = [*bent, straight if piled else None]
    # A censored value is expected about one step beyond its bound.
    return [
        w and replace(w, depth=float(np.abs(w.bend(pairs.first) - w.bend(pairs.second)).mean()))
        for w in warps
    ]


def _log_likelihood(warp: Warp, pairs: Pairs) -> float:
    """Of Laplace differences, with a scale for each kind of pair: squares would let outliers decide."""
    steps, kinds = np.abs(warp.bend(pairs.first) - warp.bend(pairs.second)), pairs.kind.astype(int)
    scales = (np.bincount(kinds, steps) + steps.mean()) / (np.bincount(kinds) + 1) + 1e-300
    return float(
        np.mean(np.log(warp.slope(pairs.first) * warp.slope(pairs.second)) / 2 - np.log(scales[kinds]))
    )


def best_warp(warps: list[Warp | None], crps: Callable[[Warp | None], float]) -> Warp | None:
    """By the CRPS on held-out values. That is noisy under a long tail, so the likelier get a small start."""
    if len(warps) == 1:
        return warps[0]
    return warps[int(np.argmin(np.array(thread_map(crps, warps)) * 1.015 ** np.arange(len(warps))))]
