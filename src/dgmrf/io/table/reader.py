"""CSV in: where its numbers are, and whether they are a matrix or rows of x, y and value."""

from collections import Counter
from itertools import dropwhile
from pathlib import Path

import numpy as np

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request
from dgmrf.io.table.matrix import read_matrix
from dgmrf.io.table.points import read_points
from dgmrf.io.table.sheet import Sheet, is_blank, read_sheet
from dgmrf.io.text import is_gap, is_number, is_value
from dgmrf.labels.headings import position_columns

FEW_ROWS = 12  # so few rows of three numbers are a small matrix sooner than scattered points


def read(path: Path, request: Request) -> Field:
    if request.bands:
        raise InputError(f"{path} has columns, not bands. Use --var in place of --band.")
    sheet = read_sheet(path)
    used = [i for i, row in enumerate(sheet.rows) if not is_blank(row)]
    rows = _body(sheet, used, _first_numbers(sheet, used))
    width = Counter(len(sheet.rows[i]) for i in rows).most_common(1)[0][0]

    for header in reversed([i for i in used[:100] if i < rows[0]]):
        if sheet.delimiter == " " and sheet.rows[header][0] == "#":  # as numpy.savetxt writes a heading
            del sheet.rows[header][0]
        columns = position_columns(sheet.rows[header])
        if columns and len(sheet.rows[header]) >= min(width, 3):
            rows = list(dropwhile(lambda i: not any(map(is_number, sheet.rows[i])), rows)) or rows  # units
            return read_points(sheet, request, header, rows, *columns)
    above = [i for i in used if i < rows[0]][-1:]
    heading = next((i for i in above if sum(map(bool, sheet.rows[i])) >= max(2, width - 1)), None)
    if _lists_points(sheet, rows, width):
        return read_points(sheet, request, heading, rows, 0, 1)
    return read_matrix(sheet, request, heading, rows, width)


def _first_numbers(sheet: Sheet, used: list[int]) -> int:
    """The first row of numbers, below any title and heading. Columns of text do not count."""
    last = used[len(used) // 2 :][-200:]
    width = max((len(sheet.rows[i]) for i in last), default=0)
    numeric = [j for j in range(width) if 2 * sum(map(is_value, sheet.column(last, j))) >= len(last)]
    for i in used:
        cells = [sheet.rows[i][j] for j in numeric if j < len(sheet.rows[i])]
        # One slip among numbers is an error to report, not a title to pass over.
        slip = 2 * sum(map(is_number, cells)) > len(cells)
        if (
            (slip or all(map(is_value, cells)))
            and sum(map(bool, cells))
            and len(cells) >= min(2, len(numeric))
        ):
            return i
    raise InputError(f"{sheet.path} has no rows of numbers. Give a matrix, or columns x, y and a value.")


def _body(sheet: Sheet, used: list[int], start: int) -> list[int]:
    """The rows from `start` on, less remarks, repeats of the heading, and notes at the foot."""
    rows = sheet.rows
    headings = [rows[i] for i in used if i < start][-1:]
    remarks = {i for i in used if rows[i][0].startswith("#") and not is_gap(rows[i][0])}
    body = [start, *(i for i in used if i > start and i not in remarks and rows[i] not in headings)]
    while len(body) > 1 and not any(cell.strip() and is_value(cell) for cell in rows[body[-1]]):
        body.pop()
    return body


def _lists_points(sheet: Sheet, rows: list[int], width: int) -> bool:
    """With no telling heading: are there three long columns, or do the first two step through a lattice?"""
    filled = max(j + 1 for j in range(width) if j == 0 or not is_blank(sheet.column(rows, j)))
    x, y = sheet.column(rows, 0), sheet.column(rows, 1)
    if filled < 3 or not all(map(is_number, {*x, *y})):
        return False
    counts = len(set(x)), len(set(y))
    distinct = len(set(zip(x, y, strict=True))) == len(rows)
    stepping = distinct and min(counts) > 1 and len(rows) >= max(1.5 * max(counts), np.prod(counts) / 2)
    return (filled == 3 or stepping) if len(rows) > FEW_ROWS else (filled == 3 and stepping)
