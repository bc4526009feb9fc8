"""CSV out. A table that was read goes back cell for cell, with only its gaps changed."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Product, Target
from dgmrf.io.table.matrix import Matrix
from dgmrf.io.table.points import Points
from dgmrf.io.table.sheet import Sheet, write_sheet

MAX_CELLS = 20_000_000  # text is held in memory
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".xyz": " "}


def _is_matrix(field: Field) -> bool:
    return field.data.ndim == 2 and not field.data.coords


def check(field: Field, target: Target) -> list[Path]:
    if field.format != "CSV" and field.data.size > MAX_CELLS:
        raise InputError(f"Text is limited to {MAX_CELLS:,} cells. Write .tif or .nc.")
    if isinstance(field.layout, Points) and field.layout.header is not None:
        labels = {label.strip() for label in field.layout.sheet.rows[field.layout.header]}
        for name in labels & {f"{field.data.name}{suffix}" for suffix in target.suffixes[1:]}:
            raise InputError(
                f"{field.path} already has a column {name}, which would be lost. Rename or remove it."
            )
    return target.siblings if _is_matrix(field) else [target.path]


def write(field: Field, target: Target, product: Product) -> None:
    layout = field.layout
    dialect = layout.sheet if isinstance(layout, Matrix | Points) else Sheet(target.path)
    decimal = layout.decimal if isinstance(layout, Matrix | Points) else "."
    extension = target.path.suffix.lower()
    if field.format != "CSV" or extension != field.path.suffix.lower():
        dialect = replace(dialect, delimiter=_DELIMITERS.get(extension, ","), declared=False)
    texts = [
        _texts(layer.values, field, target, suffix, decimal)
        for suffix, layer in zip(target.suffixes, product.layers, strict=True)
    ]
    # Observed cells, and gaps that stay gaps, keep their spelling.
    given = field.data.values
    same = [(layer.values == given) | (np.isnan(given) & np.isnan(layer.values)) for layer in product.layers]
    if _is_matrix(field):
        for suffix, path, text, kept in zip(target.suffixes, target.siblings, texts, same, strict=True):
            rows = (
                _matrix(layout, text, kept & (suffix not in target.derived))
                if isinstance(layout, Matrix)
                else text.tolist()
            )
            write_sheet(path, replace(dialect, rows=rows))
        return
    names = [f"{field.data.name}{suffix}" for suffix in target.suffixes]
    rows = (
        _points(layout, names, texts, same[0])
        if isinstance(layout, Points)
        else _listing(field, names, texts)
    )
    write_sheet(target.path, replace(dialect, rows=rows))


def _spell(number: np.generic, decimal: str) -> str:
    """The shortest text that reads back as the same number."""
    return str(number).replace(".", decimal)


def _texts(values: np.ndarray, field: Field, target: Target, suffix: str, decimal: str) -> np.ndarray:
    storage = target.storage(field.storage, suffix)
    gaps = np.isnan(values)
    stored = storage.encode(np.where(gaps, 0, values))
    numbers = storage.decode(stored) if storage.packed else stored  # text has nowhere to declare a packing
    texts = np.array([_spell(number, decimal) for number in numbers.ravel()], object).reshape(values.shape)
    texts[gaps] = "NaN"
    return texts


def _matrix(layout: Matrix, text: np.ndarray, kept: np.ndarray) -> list[list[str]]:
    rows = [row.copy() for row in layout.sheet.rows]
    for i, j in zip(*np.nonzero(~kept), strict=True):
        rows[layout.rows[i]][layout.columns[j]] = text[i, j]
    return rows


def _points(layout: Points, names: list[str], texts: list[np.ndarray], kept: np.ndarray) -> list[list[str]]:
    rows = [row.copy() for row in layout.sheet.rows]
    value = layout.value
    width = len(rows[layout.rows[0] if layout.header is None else layout.header])
    if layout.header is not None:
        rows[layout.header] += names[1:]
    listed = np.zeros(kept.shape, bool)
    spelling: dict[tuple[int, int], str] = {}  # of each line of the lattice, as the file has it
    places = zip(*(axis.index.tolist() for axis in layout.axes.values()), strict=True)
    for row, place in zip(layout.rows, places, strict=True):
        cells = (rows[row] + [""] * width)[:width]
        cells[value] = cells[value] if kept[place] else texts[0][place]
        rows[row] = cells + [text[place] for text in texts[1:]]
        listed[place] = True
        spelling |= {(column, index): cells[column] for column, index in zip(layout.axes, place, strict=True)}
    added = []  # cells that the file left out, and that now have a value
    for place in map(tuple, np.argwhere(~listed & ~kept).tolist()):
        cells = [""] * width
        for (column, axis), index in zip(layout.axes.items(), place, strict=True):
            cells[column] = spelling.get((column, index)) or _spell(
                np.float64(f"{axis.centres[index]:.12g}"), layout.decimal
            )
        cells[value] = texts[0][place]
        added.append(cells + [text[place] for text in texts[1:]])
    end = layout.rows[-1] + 1
    return rows[:end] + added + rows[end:]


def _listing(field: Field, names: list[str], texts: list[np.ndarray]) -> list[list[str]]:
    """A row for each cell, led by its coordinates, the fastest first."""
    data = field.data
    keys = [*data.dims[::-1], *(name for name, coord in data.coords.items() if coord.ndim > 1)]
    columns = [
        data[key].variable.set_dims(dict(data.sizes)).transpose(*data.dims).values.astype(str) for key in keys
    ]
    table = np.stack([column.astype(object) for column in (*columns, *texts)], axis=-1)
    return [[*map(str, keys), *names], *table.reshape(math.prod(data.shape), -1).tolist()]
