"""The toy data of Section 6.1: a draw from a Matérn GMRF, with or without edges."""

from functools import partial

import numpy as np

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.prior import MaternFilter, build_prior

KAPPA2 = 8 / 50**2  # a correlation range of 50 cells
# Positions are given on the paper's 120×160 grid, and stretch with any other.
GRID = (120, 160)
ROW_EDGES = (32, 86)
COLUMN_EDGES = (42, 84, 126)
GAPS = ((18, 46, 26, 58), (70, 104, 72, 98), (22, 44, 108, 146), (74, 98, 14, 34))  # top, bottom, left, right
# The field is drawn on a wider grid, so that the zero padding does not pin its border.
MARGIN = 10


def toy(edges: bool = False, seed: int = 0, rows: int = GRID[0], columns: int = GRID[1]) -> Dataset:
    """Four rectangles are hidden. Edges are steps of one to two sd along lines that the rectangles cross."""
    if min(rows, columns) < 12:
        raise InputError(f"The toy grid must be at least 12×12, not {rows}×{columns}.")
    prior = build_prior(partial(MaternFilter, kappa2=KAPPA2), bias=False)
    wide = prior.sample(1, (1, rows + 2 * MARGIN, columns + 2 * MARGIN), seed)
    truth = wide[0, 0, MARGIN:-MARGIN, MARGIN:-MARGIN].numpy().copy()
    row, column = np.indices(truth.shape) * np.divide(GRID, truth.shape)[:, None, None]
    if edges:
        sides = [row >= edge for edge in ROW_EDGES] + [column >= edge for edge in COLUMN_EDGES]
        heights = truth.std() * np.random.default_rng(seed).uniform(1, 2, len(sides))
        steps = np.tensordot(heights * (-1) ** np.arange(len(sides)), sides, axes=1)
        truth += steps - steps.mean()
    observed = truth.copy()
    for top, bottom, left, right in GAPS:
        observed[(top <= row) & (row < bottom) & (left <= column) & (column < right)] = np.nan
    return Dataset(observed, truth)
