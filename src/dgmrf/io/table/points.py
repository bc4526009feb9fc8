"""A CSV file that lists x, y, perhaps a date, and a value for the cells of a regular lattice."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Request, check_size, in_memory
from dgmrf.io.table.lattice import Axis, fit_lattice
from dgmrf.io.table.sheet import Sheet
from dgmrf.io.table.stack import stack_axes
from dgmrf.io.text import clean, is_number
from dgmrf.labels.axes import role_of_name
from dgmrf.labels.headings import first_word

_SLICE_WORDS = {"timestamp", "year", "month", "doy", "hour", "lev", "zlev"}


class ScatteredError(InputError):
    pass


@dataclass(frozen=True)
class Points:
    sheet: Sheet
    decimal: str
    header: int | None
    rows: list[int]
    value: int  # its column
    axes: dict[int, Axis]  # by column, in the order of the grid's axes


def _names_a_slice(label: str) -> bool:
    roles = {role_of_name(first_word(label)), role_of_name(clean(label))}
    return bool(roles & {"T", "other"}) or first_word(label) in _SLICE_WORDS


def read_points(sheet: Sheet, request: Request, header: int | None, rows: list[int], x: int, y: int) -> Field:
    labels = [str(j + 1) for j in range(len(sheet.rows[rows[0]]))]
    if header is not None:
        labels = [cell.strip() for cell in sheet.rows[header]]
    added = tuple(
        f"{label}{ending}"
        for label in labels
        for ending in ("_sd", "_sample_", "_exceeds_", *(f"_q{d}" for d in range(10)))
    )
    others = [j for j, label in enumerate(labels) if label and j not in (x, y)]
    others = [j for j in others if labels[j] == request.var or not labels[j].startswith(added)]
    cells = pd.MultiIndex.from_arrays([sheet.column(rows, x), sheet.column(rows, y)]).factorize()[0]
    slicing = [j for j in others if _names_a_slice(labels[j]) and labels[j] != request.var]
    axes = stack_axes(cells, {j: sheet.column(rows, j) for j in slicing}, most=len(others) - 1)
    value = _value_column(sheet, labels, rows, [j for j in others if j not in axes], request.var)
    for i in rows[:-1]:  # some writers drop a last empty cell; on the last line, that may be a cut
        sheet.rows[i] += [""] * (len(sheet.rows[i]) == value == len(labels) - 1)
    numbers = sheet.numbers(rows, [x, y, value], len(labels))
    xs, ys, values = numbers.values.T
    down, across = _lattice(sheet, xs, ys, rows, header is not None)

    space = ("lat", "lon") if first_word(labels[x]).startswith("lon") else ("y", "x")
    dims = (*(labels[j] for j in axes), *space)
    axes |= {
        y: down.reversed() if first_word(labels[y]) == "row" else down,
        x: across,
    }  # rows count downwards
    shape = tuple(axis.centres.size for axis in axes.values())
    check_size(sheet.path, shape)
    places = np.ravel_multi_index([axis.index for axis in axes.values()], shape)
    _refuse_repeats(sheet, rows, places)
    grid = np.full(shape, np.nan)
    grid.flat[places] = values

    coords = {dim: axis.centres for dim, axis in zip(dims, axes.values(), strict=True)}
    stored = xr.DataArray(grid, coords, dims, "value" if header is None else labels[value])
    field = in_memory(sheet.path, "CSV", stored, request.nodata)
    field.layout = Points(sheet, numbers.decimal, header, rows, value, axes)
    field.warnings = numbers.warnings
    return field


def _value_column(
    sheet: Sheet, labels: list[str], rows: list[int], others: list[int], wanted: str | None
) -> int:
    if wanted is not None:
        matches = [j for j in others if labels[j] == wanted]
    else:
        numeric = [j for j in others if any(map(is_number, sheet.column(rows, j)))] or others
        # xarray lists a scalar coordinate in every row.
        named = [j for j in numeric if _names_a_slice(labels[j]) or labels[j] == "spatial_ref"]
        matches = [j for j in numeric if j not in named or len(set(sheet.column(rows, j))) > 1] or numeric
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
        raise ScatteredError(f"The points in {sheet.path} lie on no regular lattice. Use `dgmrf grid`.{hint}")
    return lattice


def _refuse_repeats(sheet: Sheet, rows: list[int], places: np.ndarray) -> None:
    seen: dict[int, int] = {}
    for row, place in zip(rows, places.tolist(), strict=True):
        if seen.setdefault(place, row) != row:
            raise InputError(
                f"Lines {sheet.line(seen[place])} and {sheet.line(row)} of {sheet.path} fall in one cell of "
                "the lattice. Give each cell once for each date, with enough decimals; head the dates `time`."
            )
