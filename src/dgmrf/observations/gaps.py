"""Gaps made on purpose, to score a fill on known values; and even samples of cells."""

from typing import Any

import numpy as np
from scipy import ndimage

from dgmrf.core.gap_shapes import clouds
from dgmrf.core.thinning import evenly

_MOST_HIDDEN = 0.4  # of the observed cells
_LEAST_HIDDEN = 0.1
_LEAST_STRIP = 4  # cells


def hold_out(observed: np.ndarray, domain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Observed cells to hide: the real gaps shifted and mirrored, or clouds where there are none.

    Scattered cells would be far easier to fill than real gaps. At least one observed cell is always left.
    """
    hidden = np.zeros_like(domain)
    for box in ndimage.find_objects(domain.astype(np.uint8)):  # one, round the whole domain
        hidden[box] = _hidden(observed[box] & domain[box], domain[box], rng)
    return hidden


def blind(gaps: np.ndarray, others: np.ndarray, domains: np.ndarray) -> np.ndarray:
    """Whether each of the `others` shares a slice's gaps far more than by chance, as bands share a cloud.

    Rows are slices, and columns cells. Hold-outs would overrate such a helper, since it does see them.
    """
    in_gaps = gaps.astype(np.float32) @ others.T.astype(np.float32)
    return in_gaps < 0.75 * np.outer(gaps.sum(1), others.sum(1) / domains.sum(1).clip(1))


def leaders(observed: np.ndarray, gaps: np.ndarray, times: np.ndarray | None) -> np.ndarray:
    """For each slice, the first of those that share its clouds, and so must share its hidden cells."""
    cells = evenly(np.flatnonzero((observed | gaps).any(0)), 10_000)
    seen, lacking = (each.reshape(len(each), -1)[:, cells] for each in (observed, gaps))
    shared, itself = blind(lacking, seen, seen | lacking), np.eye(len(seen), dtype=bool)
    shared &= shared.T
    if times is not None:  # what the cloudy dates show of their bands holds for the clear ones
        same, cloudy = times[:, None] == times, np.asarray(seen.any(1) & lacking.any(1))
        evidence = shared[same & ~itself & cloudy & cloudy[:, None]]
        shared = same & (2 * evidence.sum() > evidence.size)
    first = (shared | itself).argmax(1)
    while (first[first] != first).any():
        first = first[first]
    return first


def borrowed_clouds(observed: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Cells of a series to hide: the clearest of every three dates gets the gaps of another."""
    hidden, sizes = np.zeros_like(observed), gaps.sum((1, 2))
    clearness = observed.sum((1, 2)) * rng.uniform(0.7, 1, len(observed))
    for date in (first + clearness[first : first + 3].argmax() for first in range(0, len(observed), 3)):
        shape = _moved(gaps[rng.choice(len(gaps), p=sizes / sizes.sum())], rng) if sizes.any() else False
        hidden[date] = shape & observed[date]
        if not 0.01 < hidden[date].sum() / max(observed[date].sum(), 1) < 0.97:
            hidden[date] = hold_out(observed[date], observed[date] | gaps[date], rng)
    return hidden


def hops(weights: Any, sources: np.ndarray) -> np.ndarray:
    """From each node of a graph to the nearest of some."""
    from scipy.sparse import csgraph

    return csgraph.dijkstra(weights, indices=np.flatnonzero(sources), unweighted=True, min_only=True)


def held_out_nodes(weights: Any, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A fifth of the observed nodes: at random, or in patches if the real gaps lie far from data."""
    depth, seen = hops(weights, observed)[~observed], np.flatnonzero(observed)
    radius = float(np.median(depth[np.isfinite(depth)])) if np.isfinite(depth).any() else 1
    centres, hidden = np.zeros_like(observed), np.zeros_like(observed)
    centres[rng.choice(seen, int(len(seen) / 5 / (1 + 30 * (radius - 1) ** 2)) + 1, replace=False)] = True
    nearest = np.argsort(hops(weights, centres)[seen] + rng.random(len(seen)) / 2)
    hidden[seen[nearest[: max(len(seen) // 5, 1)]]] = True
    return hidden


def _hidden(observed: np.ndarray, domain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    gaps, count = domain & ~observed, int(observed.sum())
    hidden = np.zeros_like(observed)
    if count < 2:
        return hidden
    if (strip := _open_side(observed, gaps, rng)) is not None:
        return strip
    # A few small gaps are laid down several times, for enough cells to score.
    for _ in range(32 if gaps.any() else 0):
        hidden |= _moved(gaps, rng) & observed
        if hidden.sum() >= _LEAST_HIDDEN * count:
            break
    if hidden.sum() < min(0.01 * count, 200) or not hidden.any():
        hidden |= clouds(observed.shape, 0.2, rng) & observed
    if hidden.sum() > _MOST_HIDDEN * count or not hidden.any():
        hidden = _thinned(hidden if hidden.any() else observed, max(1, int(_MOST_HIDDEN * count)), rng)
    return hidden


def _open_side(observed: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """A strip along a side of the data, as often as the real gaps are one: a moved one has two sides."""
    views = [gaps, gaps[::-1], gaps.T, gaps.T[::-1]]
    depths = [np.quantile(np.logical_and.accumulate(view).sum(0), 0.1) for view in views]
    area = sum(depth * view.shape[1] for depth, view in zip(depths, views, strict=True))
    if max(depths) < _LEAST_STRIP or rng.random() * gaps.sum() > area or observed.mean() < 0.1:
        return None
    place = rng.integers(4)
    axis, strip = int(place // 2), np.zeros_like(observed)
    lines = np.flatnonzero(observed.any(axis=1 - axis))[:: -1 if place % 2 else 1]
    np.moveaxis(strip, axis, 0)[lines[: int(min(max(depths), _MOST_HIDDEN * len(lines)))]] = True
    return strip & observed if strip.any() else None


def _moved(gaps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    mirrored = gaps[:: rng.choice([-1, 1]), :: rng.choice([-1, 1])]
    return np.roll(mirrored, rng.integers(gaps.shape), (0, 1))


def _thinned(hidden: np.ndarray, keep: int, rng: np.random.Generator) -> np.ndarray:
    """Keep that many hidden cells, in whole patches, which keep their shape. The last is cut across."""
    patches, count = ndimage.label(hidden)
    cells = np.flatnonzero(hidden)
    along = rng.standard_normal(2) @ np.unravel_index(cells, hidden.shape)
    order = np.lexsort((along, rng.permutation(count + 1)[patches.ravel()[cells]]))
    thinned = np.zeros(hidden.size, bool)
    thinned[cells[order[:keep]]] = True
    return thinned.reshape(hidden.shape)
