"""The columns of a listing, such as a date, that tell the rows of one cell apart and so make a stack."""

import math
import re
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

from dgmrf.io.table.lattice import LEAST_SHARE_OF_CELLS, GridAxis
from dgmrf.io.text import clean

_ISO_DATE = re.compile(r"\d{4}-\d\d.*|\d{8}")
# Other dates are tried in each of these forms, with a space for whatever separates their parts.
_DATE_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def stack_axes(cell_ids: np.ndarray, candidates: dict[int, list[str]], most_axes: int) -> dict[int, GridAxis]:
    """Return, by column, the fewest axes that tell the rows of each cell apart.

    `cell_ids` has a number for each row, which is the same for the same x and y. `candidates` has the
    texts of the columns that may be used. The result is empty if no choice of up to `most_axes` will do.
    """
    axes = {column: _axis(labels) for column, labels in candidates.items() if all(map(clean, labels))}
    # The shortest are tried first, since a column "T" of temperatures tells the rows apart too.
    columns = sorted(axes, key=lambda column: axes[column].centres.size)
    for count in range(min(most_axes, len(columns)) + 1):
        for chosen in combinations(columns, count):
            stack = {column: axes[column] for column in sorted(chosen)}
            if _makes_stack(cell_ids, list(stack.values())):
                return stack
    return {}


def _makes_stack(cell_ids: np.ndarray, axes: list[GridAxis]) -> bool:
    """Return whether these axes give each row a place of its own, in slices that are not nearly empty."""
    rows_per_slice = cell_ids.size / math.prod(axis.centres.size for axis in axes)
    if rows_per_slice < max(2, LEAST_SHARE_OF_CELLS * np.unique(cell_ids).size):
        return False
    return pd.MultiIndex.from_arrays([cell_ids, *(axis.index for axis in axes)]).is_unique


def _axis(labels: list[str]) -> GridAxis:
    """Sort dates and numbers. Other text, such as the unclear 01/02/2020, keeps the order of the file."""
    word_index, words = pd.factorize(np.array([label.strip() for label in labels], object))
    values = _as_dates(list(words))
    if values is None:
        try:
            values = pd.to_numeric([clean(word).replace(",", ".") for word in words])
        except ValueError:
            return GridAxis(word_index, words)
    centres, ranks = np.unique(values, return_inverse=True)
    return GridAxis(ranks[word_index], centres)


def _as_dates(words: list[str]) -> np.ndarray | None:
    """Return the words as dates, or None unless all are dates and can be read in one way only."""
    formats: tuple[str, ...] = ("ISO8601",)
    if not all(_ISO_DATE.fullmatch(word) for word in words):
        formats = _DATE_FORMATS
        words = [re.sub(r"[-/., ]+", " ", word) for word in words]

    readings: list[np.ndarray] = []
    for date_format in formats:
        with suppress(ValueError):  # another format, or a date such as 30 February in a model's calendar
            dates = pd.to_datetime(words, format=date_format, utc=True).tz_localize(None).to_numpy()
            if not np.isnat(dates).any():
                readings.append(dates)
    if readings and all(np.array_equal(reading, readings[0]) for reading in readings):
        return readings[0]
    return None
