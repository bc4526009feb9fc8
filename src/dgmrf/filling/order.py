"""Slices borrow only within their batch, so a long stack is put in an order where neighbours are alike."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from dgmrf.engine.scene import Scene
from dgmrf.filling import layout
from dgmrf.filling.pieces import model_for
from dgmrf.filling.reports import Summary

SIGNATURE_CELLS = 4096  # of each slice, to judge likeness by


def slice_order(scene: Scene, may_read: bool) -> np.ndarray:
    """By date, or else by likeness."""
    slices, rows, columns = scene.values.shape
    runs = layout.runs(slices, rows * columns)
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
    correlations = pd.DataFrame(planes.reshape(len(planes), -1).T).corr(min_periods=30).to_numpy()
    distances = (1 - np.nan_to_num(correlations) ** 2).clip(0)
    return leaves_list(linkage(distances[np.triu_indices(len(planes), 1)], "average"))


def renumbered(summary: Summary, order: np.ndarray) -> Summary:
    """That of a reordered scene, with the slices in their own places and under their own numbers."""
    places = np.argsort(order)
    accounts = [summary.accounts[k] for k in places]
    accounts = [replace(each, borrowed_from=order[each.borrowed_from].tolist()) for each in accounts]
    return Summary(model_for(summary.model, places.tolist()), accounts, summary.tiles)
