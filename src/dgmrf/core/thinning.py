"""An even sample of many cells, so that the cost of an estimate does not grow with the data."""

import numpy as np

_GOLDEN_RATIO = 0.618033988749895


def evenly(cells: np.ndarray, most: int) -> np.ndarray:
    """Return at most `most` of the entries of `cells`, each once, spread evenly and in their order.

    The entries are cut into `most` equal runs, and one is taken from each. Its place in the run advances by
    the golden ratio, so that the sample cannot fall into step with rows or stripes.
    """
    if len(cells) <= most:
        return cells
    runs = np.arange(most)
    place_in_run = runs * _GOLDEN_RATIO % 1
    run_length = len(cells) / most
    positions = ((runs + place_in_run) * run_length).astype(int)
    return cells[np.unique(positions)]  # two runs may share the entry on their border
