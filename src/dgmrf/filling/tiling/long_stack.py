"""Slices borrow only within their batch, so a long stack is put in an order where neighbours are alike."""

import math
from dataclasses import replace

import numpy as np

from dgmrf.filling.likeness import SIGNATURE_CELLS, likeness, moments
from dgmrf.filling.reports import Summary
from dgmrf.filling.tiling import partition
from dgmrf.model.file import model_for
from dgmrf.observations.scene import Scene


def slice_order(scene: Scene, may_read: bool) -> np.ndarray:
    """By date, or else by likeness."""
    slices, rows, columns = scene.values.shape
    runs = partition.runs(slices, rows * columns)
    if scene.times is not None and (np.diff(scene.times) > 0).any():  # falling dates are in order too
        return np.concatenate([run.start + np.argsort(scene.times[run], kind="stable") for run in runs])
    if scene.times is not None or not may_read:
        return np.arange(slices)
    step = math.ceil(math.sqrt(rows * columns / SIGNATURE_CELLS))
    thinned = np.where(scene.domain[:, ::step, ::step], scene.values[:, ::step, ::step], np.nan)
    return np.concatenate([run.start + _by_likeness(np.asarray(thinned[run], float)) for run in runs])


def _by_likeness(planes: np.ndarray) -> np.ndarray:
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import, and seldom needed

    if len(planes) < 3:
        return np.arange(len(planes))
    details = np.hstack([np.diff(planes, axis=axis).reshape(len(planes), -1) for axis in (1, 2)])
    distances = (1 - likeness(moments(details)) ** 2).clip(0)
    return leaves_list(linkage(distances[np.triu_indices(len(planes), 1)], "average"))


def renumbered(summary: Summary, order: np.ndarray) -> Summary:
    """That of a reordered scene, with the slices in their own places and under their own numbers."""
    places = np.argsort(order)
    accounts = [summary.accounts[k] for k in places]
    accounts = [replace(each, borrowed_from=order[each.borrowed_from].tolist()) for each in accounts]
    return Summary(model_for(summary.model, places.tolist()), accounts, summary.tiles)
