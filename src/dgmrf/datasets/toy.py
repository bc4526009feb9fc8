"""The toy data of the paper's Section 6.1: a draw from a Matérn GMRF, with or without sharp edges."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.prior import MaternFilter, build_prior


class _Rectangle(NamedTuple):
    top: int
    bottom: int
    left: int
    right: int


KAPPA2 = 8 / 50**2  # κ² = 8 / range², for the paper's correlation range of 50 cells

# The edges and the gaps are placed on the paper's 120×160 grid, and stretch with any other.
ROWS = 120
COLUMNS = 160
ROW_EDGES = (32, 86)
COLUMN_EDGES = (42, 84, 126)
_GAPS = (
    _Rectangle(top=18, bottom=46, left=26, right=58),
    _Rectangle(top=70, bottom=104, left=72, right=98),
    _Rectangle(top=22, bottom=44, left=108, right=146),
    _Rectangle(top=74, bottom=98, left=14, right=34),
)

# These two were set by judgement.
# The field is drawn on a grid that is wider by so many cells, so that zero padding does not pin its border.
_MARGIN = 10
# On a smaller grid, the gaps would shrink to a cell or to nothing.
_LEAST_SIDE = 12


def toy(edges: bool = False, seed: int = 0, rows: int = ROWS, columns: int = COLUMNS) -> Dataset:
    """Draw a field, and hide four rectangles of it.

    With `edges`, it also steps up or down by one to two sd along five lines, which cross the rectangles.
    """
    if min(rows, columns) < _LEAST_SIDE:
        raise InputError(f"The toy grid must be at least {_LEAST_SIDE}×{_LEAST_SIDE}, not {rows}×{columns}.")
    truth = _matern_field(rows, columns, seed)

    # Where each cell lies on the paper's grid.
    indices = np.indices(truth.shape)
    row = indices[0] * (ROWS / rows)
    column = indices[1] * (COLUMNS / columns)

    if edges:
        truth += _steps(row, column, truth.std(), seed)
    observed = truth.copy()
    for gap in _GAPS:
        inside = (gap.top <= row) & (row < gap.bottom) & (gap.left <= column) & (column < gap.right)
        observed[inside] = np.nan
    return Dataset(observed, truth)


def _matern_field(rows: int, columns: int, seed: int) -> np.ndarray:
    prior = build_prior(partial(MaternFilter, kappa2=KAPPA2), bias=False)
    wide = prior.sample(1, (1, rows + 2 * _MARGIN, columns + 2 * _MARGIN), seed)
    return wide[0, 0, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].numpy().copy()


def _steps(row: np.ndarray, column: np.ndarray, sd: float, seed: int) -> np.ndarray:
    """Return a field with mean zero that steps at each edge, by turns up and down."""
    beyond_edges = [row >= edge for edge in ROW_EDGES] + [column >= edge for edge in COLUMN_EDGES]
    heights = sd * np.random.default_rng(seed).uniform(1, 2, len(beyond_edges))
    signs = (-1) ** np.arange(len(beyond_edges))
    steps = np.tensordot(heights * signs, beyond_edges, axes=1)
    return steps - steps.mean()
