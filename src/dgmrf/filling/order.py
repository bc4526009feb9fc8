"""Slices borrow only within their batch, so a long stack is put in an order where neighbours are alike."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dgmrf.engine.model import Model
from dgmrf.engine.scene import Scene
from dgmrf.filling import layout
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


def reordered(scene: Scene, order: np.ndarray) -> Scene:
    def take(stack: Any) -> Any:
        # One grid that is broadcast to all slices needs no copy.
        return stack if isinstance(stack, np.ndarray) and not stack.strides[0] else stack[order]

    return replace(
        scene,
        values=take(scene.values),
        domain=take(scene.domain),
        covariates=tuple(map(take, scene.covariates)),
        times=None if scene.times is None else scene.times[order],
    )


def reordered_model(model: Model | None, order: np.ndarray) -> Model | None:
    return model if model is None or len(model.slices) == 1 else Model(tuple(model.slices[k] for k in order))


def renumbered(summary: Summary, order: np.ndarray) -> Summary:
    """That of a reordered scene, with the slices in their own places and under their own numbers."""
    places = np.argsort(order)
    accounts = [summary.accounts[k] for k in places]
    accounts = [replace(each, borrowed_from=order[each.borrowed_from].tolist()) for each in accounts]
    return Summary(reordered_model(summary.model, places), accounts, summary.tiles)
