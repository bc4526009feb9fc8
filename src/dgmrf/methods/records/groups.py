"""Which stations are solved for together. The cost of a group grows with the square of its size."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import svds

from dgmrf.core.clusters import compact_groups
from dgmrf.core.data import Records
from dgmrf.core.likeness import unit_changes

# These were set by judgement.
_MOST_STATIONS = 64  # of a network that stays whole
_MOST_OWN = 40
_LENDERS = 24
_LEADING_PATTERNS = 12  # stations with no places are grouped by their parts in so many common signals
_BONUS_OF_AN_EDGE = 0.2  # added to the correlation of two stations


class Group(NamedTuple):
    """The numbers of some stations.

    The group answers for the first `own` of them, and the others only lend.
    """

    stations: list[int]
    own: int


def group_stations(records: Records, independent: bool) -> list[Group]:
    """Return groups that answer for each station with a reading once."""
    seen = np.flatnonzero(records.observed[0].any(axis=0))
    if independent:
        return [Group([station], 1) for station in seen.tolist()]
    if len(seen) <= _MOST_STATIONS:
        return [Group(seen.tolist(), len(seen))]

    signals = unit_changes(records.known_values[0])[seen]
    places = None if records.places is None else records.places[seen]
    if places is None or not np.isfinite(places).all():
        places = _leading_parts(signals)
    groups = []
    for own in compact_groups(places, _MOST_OWN):
        likeness = np.abs(signals[own] @ signals.T)
        if records.weights is not None:
            likeness += _BONUS_OF_AN_EDGE * (records.weights[seen[own]][:, seen].toarray() > 0)
        best = likeness.max(axis=0)
        best[own] = -1
        lenders = np.sort(np.argsort(-best, kind="stable")[:_LENDERS])
        groups.append(Group(seen[np.concatenate([own, lenders])].tolist(), len(own)))
    return groups


def _leading_parts(signals: np.ndarray) -> np.ndarray:
    if not signals.any():
        return signals[:, :1]
    count = min(_LEADING_PATTERNS, min(signals.shape) - 1)
    parts, sizes, _ = svds(signals, count, rng=np.random.default_rng(0))
    return parts * sizes
