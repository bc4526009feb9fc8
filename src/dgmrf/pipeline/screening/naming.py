"""Telling the user how many values are suspect, and where they lie."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dgmrf.core.prediction import Json
from dgmrf.pipeline.screening.found import Tally

# How many places a line names. The report has more.
_NAMED_VALUES = 5
_NAMED_SLICES = 12
_IN_A_FILE = re.compile(r"(?P<place>(line|row) \S+) of ")


@dataclass(frozen=True)
class Names:
    """What the user calls the parts of the data, and the option that overrules the search."""

    of_slice: Callable[[int], str] = "slice {}".format
    of_value: Callable[[int], str] | None = None  # by its flat index, where each has a line of a table
    trusting: str = 'suspects="trust"'


def suspects_report(tally: Tally | None, shape: tuple[int, ...], names: Names) -> Json:
    """Return the count of the suspects, the slices that have any, and the first of them."""
    if tally is None:
        return {"count": 0, "slices": {}, "values": []}
    counts = {names.of_slice(index): count for index, count in enumerate(tally.counts.tolist()) if count}
    first = tally.first
    values = [
        {"at": _place(cell, shape, names), "value": value, "chance": round(chance, 3)}
        for cell, value, chance in zip(
            first.cells.tolist(), first.values.tolist(), first.chances.tolist(), strict=True
        )
    ]
    return {"count": tally.total, "slices": counts if shape[0] > 1 else {}, "values": values}


def suspects_warning(report: Json, names: Names) -> str:
    """Return the warning for a report that has suspects."""
    count = report["count"]
    values = "One value looks wrong, and was" if count == 1 else f"{count:,} values look wrong, and were"
    they_are = "it is" if count == 1 else "they are"
    return f"{values} not relied on: {suspects_places(report)}. If {they_are} right, give {names.trusting}."


def suspects_places(report: Json) -> str:
    """Name a few suspects, or the slices that have the most."""
    counts = report["slices"]
    if counts and report["count"] > _NAMED_VALUES:
        fullest = sorted(counts, key=counts.get, reverse=True)[:_NAMED_SLICES]
        places = [f"{count:,} in {name}" for name, count in counts.items() if name in fullest]
        others = report["count"] - sum(counts[name] for name in fullest)
    else:
        places = [f"{each['value']:.7g} in {each['at']}" for each in report["values"][:_NAMED_VALUES]]
        others = report["count"] - len(places)
    return "; ".join([*places, f"and {others:,} more"] if others else places)


def _place(cell: int, shape: tuple[int, ...], names: Names) -> str:
    if names.of_value is not None:
        name = names.of_value(cell)
        in_a_file = _IN_A_FILE.match(name)
        return in_a_file["place"] if in_a_file else name  # the name of the file would only repeat
    index, row, column = np.unravel_index(cell, shape)
    in_its_slice = f"row {row}, column {column}"
    return in_its_slice if shape[0] == 1 else f"{in_its_slice} of {names.of_slice(int(index))}"
