"""Cutting many places into small groups that lie close together."""

import numpy as np


def compact_groups(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve the (places, dimensions) across their longest side, until no group has more than `most`.

    Each group holds indices into the places, in rising order.
    """
    waiting = [np.arange(len(places))]
    groups = []
    while waiting:
        members = waiting.pop()
        if len(members) <= most:
            groups.append(np.sort(members))
            continue
        longest_side = np.ptp(places[members], axis=0).argmax()
        half = len(members) // 2
        ordered = members[np.argpartition(places[members, longest_side], half)]
        waiting += [ordered[half:], ordered[:half]]
    return groups
