"""A CSV file that holds a matrix, perhaps with labels along its top and down its side."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from dgmrf.io.field import Field, Request, in_memory, refuse_selection
from dgmrf.io.table.sheet import Sheet, is_blank
from dgmrf.io.text import clean, is_number, is_value


@dataclass(frozen=True)
class Matrix:
    sheet: Sheet
    decimal: str
    rows: list[int]  # where the grid lies in the sheet
    columns: list[int]


def read_matrix(sheet: Sheet, request: Request, heading: int | None, rows: list[int], width: int) -> Field:
    refuse_selection(sheet.path, request, "a matrix")
    warnings: list[str] = []
    rows, first = _unlabelled(sheet, heading, rows, width, warnings)
    columns = list(range(first, width))
    if len(columns) > 1 and is_blank(sheet.column(rows, width - 1)):
        columns.pop()
        warnings.append(
            f"The empty cell that ends each line of {sheet.path} was ignored. For gaps, write NA."
        )
    empty = [i for i, row in enumerate(sheet.rows) if len(row) >= max(2, width) and is_blank(row)]
    if empty:
        warnings.append(
            f"Line {sheet.line(empty[0])} of {sheet.path} has only empty cells. Such lines count as gaps "
            "between rows of numbers, and are ignored before and after them. For gaps, write NA."
        )
    rows = sorted({*rows, *(i for i in empty if rows[0] < i < rows[-1])})
    if len(columns) == 3 or (heading is not None and len(rows) > 4 * len(columns)):
        warnings.append(
            f"{sheet.path} was read as a matrix. If it lists points, head two columns x and y. "
            "If it lists nodes, give --edges."
        )
    numbers = sheet.numbers(rows, columns, width)
    field = in_memory(sheet.path, "CSV", xr.DataArray(numbers.values, name="value"), request.nodata)
    field.layout, field.warnings = Matrix(sheet, numbers.decimal, rows, columns), warnings + numbers.warnings
    return field


def _unlabelled(
    sheet: Sheet, heading: int | None, rows: list[int], width: int, warnings: list[str]
) -> tuple[list[int], int]:
    """The rows that hold values, and the first column that does."""
    top, side = sheet.rows[rows[0]], sheet.column(rows, 0)
    named = width > 1 and not any(map(is_value, side[1:] or side))
    cornered = heading is None and not is_number(top[0]) and _is_even(top[1:])
    if cornered and (_is_even(side[1:]) or (named and not top[0])):
        return rows[1:], 1
    if heading is None and len(rows) > 1 and width > 3 and any(_counts_from(n, top) for n in (0, 1)):
        warnings.append(f"The first row of {sheet.path} counts the columns, so it was taken for a heading.")
        return rows[1:], 0
    ruled = [_is_even(sheet.rows[i], tolerance=0.01) for i in rows[:2]]
    if heading is None and width > 7 and ruled == [True, False]:
        warnings.append(
            f"The first row of {sheet.path} rises or falls evenly, so it was taken for a heading."
        )
        return rows[1:], 0
    if named or (heading is not None and (not sheet.rows[heading][0] or len(sheet.rows[heading]) < width)):
        return rows, 1
    if heading is not None and len(rows) > 3 and _is_even(side):
        warnings.append(
            f"The first column of {sheet.path} rises or falls evenly, so it was taken for labels."
        )
        return rows, 1
    return rows, 0


def _counts_from(start: int, cells: list[str]) -> bool:
    return all(clean(cell) == str(number) for number, cell in enumerate(cells, start))


def _is_even(labels: list[str], tolerance: float = 0.3) -> bool:
    try:
        steps = np.diff([float(clean(label).replace(",", ".")) for label in labels])
    except ValueError:
        return False
    return bool(steps.size and steps[0] != 0 and np.allclose(steps, steps.mean(), rtol=tolerance, atol=0))
