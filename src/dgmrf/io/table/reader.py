"""Reading a CSV file as a grid: is it a matrix, or a listing of x, y and a value?"""

from itertools import dropwhile
from pathlib import Path

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request
from dgmrf.io.table.heading import Heading, find_heading
from dgmrf.io.table.matrix import read_matrix
from dgmrf.io.table.points import read_listing
from dgmrf.io.table.sheet import Sheet, commonest, count_filled, is_blank, read_sheet
from dgmrf.io.text import is_number, is_value
from dgmrf.labels.headings import position_columns

# These tell a listing from a matrix where no heading does. All were set by judgement.
_FEW_ROWS = 12  # so few rows of three numbers are a small matrix sooner than scattered points
_LEAST_REPEATS = 1.5  # how often, on average, each x and each y of a lattice must be listed
_LEAST_COVERAGE = 0.5  # the share of all pairs of an x and a y that must be listed


def read(path: Path, request: Request) -> Field:
    """Read a grid into memory."""
    if request.bands:
        raise InputError(f"{path} has columns, not bands. Use --var in place of --band.")
    sheet = read_sheet(path)
    heading = find_heading(sheet)
    if heading.first_numbers is None:
        raise InputError(f"{path} has no rows of numbers. Give a matrix, or columns x, y and a value.")
    rows = _body(sheet, heading, heading.first_numbers)
    width = commonest(len(sheet.rows[row]) for row in rows)

    positions = position_columns(heading.labels)
    if positions and len(heading.labels) >= min(width, 3):  # a shorter one is a title that mentions x and y
        x_column, y_column = positions
        rows = _without_units(sheet, [row for row in rows if row != heading.row])
        return read_listing(sheet, request, heading, rows, x_column, y_column)

    # Numbers along the top are left to the matrix, which tells labels from values by their steps.
    # And where most cells are blank, a mere title is as full as the rows, so ask for more.
    if heading.row in rows[:1] or count_filled(heading.labels) < max(2, width - 1):
        heading = heading._replace(row=None, labels=[])
    if _lists_points(sheet, rows, width):
        return read_listing(sheet, request, heading, rows, x_column=0, y_column=1)
    return read_matrix(sheet, request, heading.labels, rows, width)


def _body(sheet: Sheet, heading: Heading, start: int) -> list[int]:
    """Return the rows from `start` on, without remarks, repeats of the heading, and notes at the foot."""
    used = sheet.used_rows()
    above = [row for row in used if row < start]
    # Files that were joined end to end repeat their heading, and any units below it.
    repeated = [sheet.rows[row] for row in (heading.row, *above[-1:]) if row is not None]
    body = [start]
    for row in used:
        if row > start and not sheet.is_remark(row) and sheet.rows[row] not in repeated:
            body.append(row)
    while len(body) > 1 and not any(cell.strip() and is_value(cell) for cell in sheet.rows[body[-1]]):
        body.pop()
    return body


def _without_units(sheet: Sheet, rows: list[int]) -> list[int]:
    """Drop the rows at the top that hold no number, unless that is all of them."""
    return list(dropwhile(lambda row: not any(map(is_number, sheet.rows[row])), rows)) or rows


def _lists_points(sheet: Sheet, rows: list[int], width: int) -> bool:
    """Return whether there are three long columns, or the first two step through a lattice."""
    used_width = width
    while used_width and is_blank(sheet.column(rows, used_width - 1)):
        used_width -= 1
    x = sheet.column(rows, 0)
    y = sheet.column(rows, 1)
    if used_width < 3 or not all(map(is_number, {*x, *y})):
        return False
    if len(rows) > _FEW_ROWS:
        return used_width == 3 or _steps_through_lattice(x, y)
    return used_width == 3 and _steps_through_lattice(x, y)


def _steps_through_lattice(x: list[str], y: list[str]) -> bool:
    points = len(x)
    columns = len(set(x))
    rows = len(set(y))
    if min(rows, columns) == 1 or len(set(zip(x, y, strict=True))) < points:
        return False
    return points >= _LEAST_REPEATS * max(rows, columns) and points >= _LEAST_COVERAGE * rows * columns
