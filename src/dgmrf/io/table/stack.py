"""The columns of a CSV file, such as a date, that tell the rows of one cell apart and so make a stack."""

import math
import re
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

from dgmrf.io.table.lattice import SPARSEST, Axis
from dgmrf.io.text import clean

_DATE_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def stack_axes(cells: np.ndarray, candidates: dict[int, list[str]], most: int) -> dict[int, Axis]:
    """The fewest columns that tell rows with equal `cells` apart; none if no `most` of them do."""
    axes = {column: _axis(labels) for column, labels in candidates.items() if all(map(clean, labels))}
    # The shortest first: a column "T" of temperatures tells rows apart too.
    columns = sorted(axes, key=lambda column: axes[column].centres.size)
    for count in range(min(most, len(columns)) + 1):
        for chosen in map(sorted, combinations(columns, count)):
            per_slice = cells.size / math.prod(axes[j].centres.size for j in chosen)
            keys = pd.MultiIndex.from_arrays([cells, *(axes[j].index for j in chosen)])
            if per_slice >= max(2, SPARSEST * np.unique(cells).size) and keys.is_unique:
                return {column: axes[column] for column in chosen}
    return {}


def _axis(labels: list[str]) -> Axis:
    """Dates and numbers are sorted. Other text, such as 01/02/2020, keeps the order of the file."""
    index, words = pd.factorize(np.array([label.strip() for label in labels], object))
    values = _dates(words)
    if values is None:
        try:
            values = pd.to_numeric([clean(word).replace(",", ".") for word in words])
        except ValueError:
            return Axis(index, words)
    centres, ranks = np.unique(values, return_inverse=True)
    return Axis(ranks[index], centres)


def _dates(words: np.ndarray) -> np.ndarray | None:
    """None unless all are dates, and can be read in one way only."""
    readings = {}
    forms = {order: [re.sub(r"[-/., ]+", " ", word) for word in words] for order in _DATE_ORDERS}
    if all(re.fullmatch(r"\d{4}-\d\d.*|\d{8}", word) for word in words):
        forms = {"ISO8601": list(words)}
    for form, texts in forms.items():
        with suppress(ValueError):  # such as 30 February, in a model's calendar
            dates = pd.to_datetime(texts, format=form, utc=True).tz_localize(None).to_numpy()
            readings[dates.tobytes()] = dates
    found = [dates for dates in readings.values() if not np.isnat(dates).any()]
    return found[0] if len(found) == 1 else None
