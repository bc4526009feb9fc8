"""Some stations stray from their neighbours on most dates, and are then given less weight on all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dgmrf.methods.matern.direct import DirectKriging, Snapshot

# These were set on the two benchmark networks together.
_POWER = 0.5  # of a station's mean squared error, some of which is its neighbours' fault
_DATES_OF_DOUBT = 20
_MOST_SQUARED_ERROR = 25


def with_station_noise(snapshots: Sequence[Snapshot], sample: DirectKriging) -> list[Snapshot]:
    """Scale each station's nugget by its errors when it is left out of a `sample` of the dates."""
    kriged = sample.left_out()
    squares = np.square((kriged.mean - sample.values) / kriged.sd).clip(max=_MOST_SQUARED_ERROR)
    total = np.nansum(squares, axis=0) + _DATES_OF_DOUBT
    factors = (total / (np.isfinite(squares).sum(axis=0) + _DATES_OF_DOUBT)) ** _POWER
    tree = KDTree(sample.coordinates)
    weighted = []
    for snapshot in snapshots:
        points = snapshot.measurements
        distance, station = tree.query(sample.field.coordinates(points.places, points.features))
        weighted.append(replace(snapshot, relative_nugget=np.where(distance == 0, factors[station], 1)))
    return weighted
