"""A CSV file that lists x, y and a value for the cells of a regular lattice."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from dgmrf.axes import role_of_name
from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request, check_size, in_memory
from dgmrf.io.lattice import Axis, fit_lattice
from dgmrf.io.sheet import Sheet
from dgmrf.io.text import clean, is_number


@dataclass(frozen=True)
class Points:
    sheet: Sheet
    decimal: str
    header: int | None
    rows: list[int]
    columns: tuple[int, int, int]  # of x, y and the value
    lattice: tuple[Axis, Axis]


def role_of_label(label: str) -> str | None:
    """The role of a heading such as "Lon", "x_m" or "Latitude (°N)", but not "x_1"."""
    word = re.match(r"[#%/ ]*([a-z]+)(?![a-z0-9]|[_ .]\d)", clean(label))
    return role_of_name(word[1]) if word else None


def read_points(sheet: Sheet, request: Request, header: int | None, rows: list[int], x: int, y: int) -> Field:
    labels = [str(j + 1) for j in range(len(sheet.rows[rows[0]]))]
    if header is not None:
        labels = [cell.strip() for cell in sheet.rows[header]]
    value = _value_column(sheet, labels, rows, (x, y), request.var)
    for i in rows[:-1]:  # some writers drop a last empty cell; on the last line, that may be a cut
        sheet.rows[i] += [""] * (len(sheet.rows[i]) == value == len(labels) - 1)
    numbers = sheet.numbers(rows, [x, y, value], len(labels))
    xs, ys, values = numbers.values.T
    down, across = lattice = _lattice(sheet, xs, ys, rows, header is not None)
    check_size(sheet.path, (down.centres.size, across.centres.size))
    grid = np.full((down.centres.size, across.centres.size), np.nan)
    grid[down.index, across.index] = values

    dims = ("lat", "lon") if clean(labels[x]).lstrip("# ").startswith("lon") else ("y", "x")
    coords = {dims[0]: down.centres, dims[1]: across.centres}
    stored = xr.DataArray(grid, coords, dims, "value" if header is None else labels[value])
    field = in_memory(sheet.path, "CSV", stored, request.nodata)
    field.layout = Points(sheet, numbers.decimal, header, rows, (x, y, value), lattice)
    field.warnings = numbers.warnings
    return field


def _value_column(
    sheet: Sheet, labels: list[str], rows: list[int], taken: tuple[int, int], wanted: str | None
) -> int:
    others = [j for j, label in enumerate(labels) if label and j not in taken]
    if wanted is not None:
        matches = [j for j in others if labels[j] == wanted]
    else:
        numeric = [j for j in others if any(map(is_number, sheet.column(rows, j)))] or others
        added = tuple(f"{label}{ending}" for label in labels for ending in ("_sd", "_sample_"))
        matches = [j for j in numeric if not labels[j].startswith(added)]
    if len(matches) != 1:
        listing = ", ".join(labels[j] for j in others) or "none"
        raise InputError(f"Choose the column of values in {sheet.path} with --var NAME. It has: {listing}.")
    return matches[0]


def _lattice(
    sheet: Sheet, xs: np.ndarray, ys: np.ndarray, rows: list[int], headed: bool
) -> tuple[Axis, Axis]:
    if np.isnan(xs + ys).any():
        line = sheet.line(rows[int(np.argmax(np.isnan(xs + ys)))])
        raise InputError(f"Line {line} of {sheet.path} lacks a coordinate. Complete it or remove it.")
    lattice = fit_lattice(xs, ys)
    if lattice is None:
        hint = "" if headed else " If it is a matrix of three columns, save it as .npy."
        raise InputError(
            f"The points in {sheet.path} lie on no regular lattice, and dgmrf fills grids only. "
            f"Bin them to a grid first.{hint}"
        )
    seen: dict[tuple[int, int], int] = {}
    for row, i, j in zip(rows, *(axis.index.tolist() for axis in lattice), strict=True):
        if seen.setdefault((i, j), row) != row:
            raise InputError(
                f"Lines {sheet.line(seen[i, j])} and {sheet.line(row)} of {sheet.path} fall in one cell of "
                "the lattice. Give each cell once, with enough decimals, and one date a file."
            )
    return lattice
