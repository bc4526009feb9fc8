"""The mean of each region, and its sd from joint samples."""

from typing import Any

import numpy as np
import pandas as pd

from dgmrf.errors import InputError
from dgmrf.filling.angles import nearest_turn
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import space_last


def region_means(grid: UserArray, regions: Any, layers: Any, period: float = 0) -> pd.DataFrame:
    """`layers` are as in a `Filled`. Labels that span the slices pool them; others give a row for each."""
    placed = aligned(regions if grid.nodes is None else np.asarray(regions)[None], grid, "regions", "nearest")
    labels = np.asarray(grid.stacked(placed))
    inside = ~np.isnan(np.asarray(layers[1])) & (np.nan_to_num(labels) != 0)
    names, which = np.unique(labels[inside], return_inverse=True)
    if not names.size or (names != np.rint(names)).any():
        raise InputError("regions must label some cells of the domain with whole numbers other than 0.")
    data = space_last(grid.data)
    apart = [dim for dim in data.dims[:-2] if dim not in placed.dims]
    group = np.zeros(data.shape[:-2], int)
    for dim in apart:
        group = group * data.sizes[dim] + np.indices(group.shape)[data.dims.index(dim)]
    which += len(names) * np.broadcast_to(group.reshape(-1, 1, 1), inside.shape)[inside]
    index = pd.MultiIndex.from_product(
        [*(data[dim].values for dim in apart), names.astype(int)], names=[*apart, "region"]
    )
    cells = np.bincount(which, minlength=len(index))

    def mean(layer: Any) -> np.ndarray:
        values = np.asarray(layer)[inside]
        if not period:
            return np.bincount(which, values, len(index)) / cells.clip(1)
        sums = (
            np.bincount(which, part(2 * np.pi / period * values), len(index)) for part in (np.sin, np.cos)
        )
        return nearest_turn(
            np.arctan2(*sums) * period / (2 * np.pi), period / 2 * (values.min() >= 0), period
        )

    means = np.array([mean(layer) for layer in layers])
    means = nearest_turn(means, means[0], period)
    table = {"mean": means[0], "sd": means[2:].std(0, ddof=1), "cells": cells}
    return pd.DataFrame(table, index if apart else index.get_level_values(0))[cells > 0]
