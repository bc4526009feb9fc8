"""How alike slices are: the correlation of their fine detail, over the cells that both observe."""

import numpy as np

SIGNATURE_CELLS = 4096  # of each slice, to judge likeness by
_CELLS_OF_DOUBT = 100  # a correlation from this many cells is halved


def moments(details: np.ndarray) -> np.ndarray:
    """For each pair of rows, where neither is NaN: the count, the first's sum of squares, and Σ products.

    Those of the parts of a raster add up to those of the whole.
    """
    known, details = 1.0 * ~np.isnan(details), np.nan_to_num(details)
    return np.stack([known @ known.T, details**2 @ known.T, details @ details.T])


def likeness(summed_moments: np.ndarray) -> np.ndarray:
    counts, squares, products = summed_moments
    norms = np.sqrt(squares) * np.sqrt(squares.T)
    return products / np.where(norms > 0, norms, np.inf) * counts / (counts + _CELLS_OF_DOUBT)
